"""Stage 1: the float model, its accuracy, and the plan of its layers."""

from dataclasses import asdict, replace

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import Settings
from cbp_compress.cli.run.torch_models import best_classes, save_weights
from cbp_compress.data.classes import imagenet_ids
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import Score, score
from cbp_compress.errors import InputError, some
from cbp_compress.exporters.c_support import check_supported
from cbp_compress.files import write_arrays
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.models import catalogue
from cbp_compress.models.loading import load_model
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.ranks import is_leader
from cbp_compress.training.hardware import example_input, logits_of


def _overridden(view: Preprocessing, settings: Settings) -> Preprocessing:
    """A new size keeps the share that is cropped, except that small images are not cropped at all."""
    size = settings.size or view.size
    resize = view.resize if size == view.size else size if size <= 64 else round(size * view.resize / view.size)
    mean, std = settings.mean or view.mean, settings.std or view.std
    channels = max(view.channels, len(mean), len(std))
    mean, std = (values * channels if len(values) == 1 else values for values in (mean, std))
    return replace(view, size=size, resize=settings.resize or resize, mean=mean, std=std)


def _shown_names(context: Context, names: tuple[str, ...], outputs: int) -> list[str]:
    if outputs != 1000 or names not in ((), tuple(imagenet_ids())):
        return list(names)
    if not names:
        context.report("Naming the 1000 outputs as ImageNet's classes. --classes gives other names.")
    return list(catalogue.published("resnet18")[0].meta["categories"])


def perform(context: Context) -> Record:
    settings, report = context.run.settings, context.report
    model = load_model(settings.checkpoint, settings.arch, settings.key, settings.trust_pickle, report)
    view = _overridden(model.preprocessing, settings)
    report(f"Architecture: {model.arch}")
    report(f"Preprocessing: {view}")
    example = example_input(view)
    outputs = logits_of(try_model(model.module, example)).shape[1]
    if outputs < 2:
        raise InputError("The network has one output, so it has no classes to rank. Use the Python API for it.")
    plan = plan_layers(model.module, example, settings.scheme, settings.keep, settings.layer_schemes)
    kept = [layer_name(layer.key) for layer in plan if layer.scheme is None]
    report(
        f"Constraining {len(plan) - len(kept)} of {len(plan)} layers" + (f", all but {some(kept)}." if kept else ".")
    )
    trial = try_export(model.module, example, [layer.key for layer in plan])
    if "c" in settings.format:
        check_supported(trial, report)
    size = save_weights(context, model.module, "float.pt")

    names, baseline = context.given_classes(outputs), Score(None, None, 0, 0)
    if settings.data is not None:
        splits = context.data().for_training(outputs, names, settings.seed, report)
        best = best_classes(context, {"float": model.module}, splits.val, view)
        names, baseline = splits.classes, score(best["float"], splits.val.labels)
        if is_leader():
            write_arrays(context.path("float-classes.npz"), **best)
        if baseline.top1 is not None:
            report(f"Float model: {baseline.top1:.2f}% top-1, {baseline.top5:.2f}% top-5 on {baseline.images} images.")
    layers = [
        {
            "name": layer_name(x.key),
            "weights": x.weights,
            "scheme": x.scheme and x.scheme.name,
            "kept": x.kept_because or None,
        }
        for x in plan
    ]
    return asdict(baseline) | {
        "arch": model.arch,
        "bytes": size,
        "outputs": outputs,
        "preprocessing": asdict(view),
        "label_names": list(names),
        "classes": _shown_names(context, names, outputs),
        "layers": layers,
    }
