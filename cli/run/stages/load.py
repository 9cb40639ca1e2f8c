"""Stage 1: the float model, its accuracy, and the plan of its layers."""

from dataclasses import asdict
from pathlib import Path

from torch import nn

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import NEED_C, Settings
from cbp_compress.cli.run.torch_models import best_classes, layer_plan, limits_for, predictor, save_weights
from cbp_compress.cli.show.command_lines import quoted
from cbp_compress.data.classes import imagenet_ids
from cbp_compress.data.conventions import better_convention
from cbp_compress.data.outputs import class_count
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import Score, score
from cbp_compress.errors import InputError, some
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.web.folder import check_compiler
from cbp_compress.files import read_bytes, write_arrays, write_whole
from cbp_compress.hardware import example_input
from cbp_compress.method.layer_plan import check_onnx_size
from cbp_compress.models import catalogue
from cbp_compress.models.loading import FloatModel, load_model
from cbp_compress.models.output import find_output, take_output
from cbp_compress.models.recognise import NeedsFactory
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import Metadata, layer_name
from cbp_compress.packing.sizes import measure_sizes
from cbp_compress.ranks import is_leader


def _read(context: Context) -> FloatModel:
    settings = context.run.settings
    try:
        return load_model(settings.checkpoint, settings.arch, settings.key, settings.trust_pickle, context.report)
    except NeedsFactory as error:
        path, text = context.path("arch.py"), error.draft.encode()
        while path.exists() and read_bytes(path) != text:  # one that the user has edited stays
            path = path.with_stem(f"{path.stem}_new")
        if is_leader():
            write_whole(path, text)
        raise InputError(
            f"{error} A factory for it is drafted: check its lines marked CHECK, "
            f"and then add --arch {quoted(Path(f'{path}:Net'))}"
        ) from None


def _overridden(view: Preprocessing, settings: Settings) -> Preprocessing:
    """A new size keeps the share that is cropped, except that small images are not cropped at all."""
    size, width = (
        settings.size if isinstance(settings.size, tuple) else (settings.size, 0) if settings.size else view.shape[1:]
    )
    squash = view.squash and not settings.resize if settings.crop is None else not settings.crop
    resize = view.resize if size == view.size else size if size <= 64 else round(size * view.resize / view.size)
    mean, std = settings.mean or view.mean, settings.std or view.std
    channels = max(view.channels, len(mean), len(std))
    mean, std = (values * channels if len(values) == 1 else values for values in (mean, std))
    resize, bgr = size if squash else settings.resize or resize, view.bgr if settings.bgr is None else settings.bgr
    stretch = view.stretch and settings.crop is None
    return Preprocessing(size, resize, mean, std, view.interpolation, width, squash, bgr, stretch)


def _with_its_channels(view: Preprocessing, model: nn.Module, settings: Settings) -> Preprocessing:
    """Grey, if the model runs on that and not on colour."""
    try:
        try_model(model, example_input(view))
    except InputError as error:
        if len(settings.mean or ()) == 3 or view.bgr:
            raise
        try:
            try_model(model, example_input(view.grey()))
        except InputError:
            raise InputError(f"{error} --size takes N or HEIGHTxWIDTH.") from error
        return view.grey()
    return view


def _shown_names(context: Context, names: tuple[str, ...], outputs: int) -> list[str]:
    if outputs != 1000 or names not in ((), tuple(imagenet_ids())):
        return list(names)
    if not names:
        context.report("Naming the 1000 outputs as ImageNet's classes. --classes gives other names.")
    return list(catalogue.published("resnet18")[0].meta["categories"])


def perform(context: Context) -> Record:
    settings, report, loaded = context.run.settings, context.report, _read(context)
    view = _with_its_channels(_overridden(loaded.preprocessing, settings), loaded.module, settings)
    report(f"Architecture: {loaded.arch}")
    report(f"Preprocessing: {view}")
    example = example_input(view)
    output_name, kind, width = find_output(loaded.module, example, settings.output, report)
    model, outputs = take_output(loaded.module, output_name), class_count(width)
    plan = layer_plan(context, model, view)
    kept = [layer_name(layer.key) for layer in plan if layer.scheme is None]
    if settings.has_limit:
        limit = settings.max_download or settings.max_bytes
        report(
            f"Each of {len(plan)} layers gets its bits before training{f', within {limit:,} bytes' if limit else ''}."
        )
    else:
        report(
            f"Constraining {len(plan) - len(kept)} of {len(plan)} layers"
            + (f", all but {some(kept)}." if kept else ".")
        )

    names, splits = context.given_classes(outputs) or (loaded.classes if len(loaded.classes) == outputs else ()), None
    if settings.data is not None:
        splits = context.data().for_training(outputs, names, settings.seed, report)
        names = splits.classes
    classes = _shown_names(context, names, outputs)
    check_onnx_size(model, plan, settings.storage)
    trial = try_export(
        model, (example,), [layer.key for layer in plan], (), Metadata(view, tuple(classes), output=kind), report
    )
    if NEED_C & set(settings.format) or settings.activations == "int8":
        check_supported(trial, report)
    if "web" in settings.format:
        check_compiler()
    sizes = measure_sizes(trial, [example.numpy()] if settings.has_limit else None)
    limits_for(context, model, plan, sizes)
    size = save_weights(context, model, "float.pt")

    baseline, hint = Score(None, None, 0, 0), None
    if splits:
        best = best_classes(context, {"float": model}, splits.val, view, kind)
        baseline = score(best["float"], splits.val.labels)
        if is_leader():
            write_arrays(context.path("float-classes.npz"), **best)
        if baseline.top1 is not None:
            report(f"Float model: {baseline.top1:.2f}% top-1, {baseline.top5:.2f}% top-5 on {baseline.images} images.")
        if loaded.guessed and splits.train.labels is not None and is_leader():
            given = [name for name in ("crop", "resize", "bgr", "mean", "std") if getattr(settings, name) is not None]
            if hint := better_convention(predictor(context, model, view, kind), splits.train, view, given):
                report(hint)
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
        "arch": loaded.arch,
        "config": loaded.config,
        "bytes": size,
        "outputs": outputs,
        "output": kind,
        "output_name": output_name,
        "preprocessing": view.to_json(),
        "preprocessing_hint": hint,
        "label_names": list(names),
        "classes": classes,
        "layers": layers,
        "sizes": asdict(sizes),
    }
