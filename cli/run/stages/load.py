"""Stage 1: the float model, its accuracy, and the plan of its layers."""

from dataclasses import asdict
from pathlib import Path

from torch import nn

from cbp_compress.cli.run.context import NETWORK, Context, check_kind
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.input_kinds import FOR_IMAGES, reader_for, reader_for_onnx
from cbp_compress.cli.run.settings import NEED_C
from cbp_compress.cli.run.torch_models import (
    answers_of,
    example_for,
    layer_plan,
    limits_for,
    metadata_for,
    predictor,
    save_weights,
)
from cbp_compress.cli.show.command_lines import quoted
from cbp_compress.cli.show.figures import in_words
from cbp_compress.data.classes import imagenet_ids
from cbp_compress.data.conventions import better_convention
from cbp_compress.data.images import Images
from cbp_compress.data.outputs import CLASS_KINDS, EMBEDDING, SCORE, VALUES, class_count
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.readers import ArrayReader, ImageReader, Items, Reader
from cbp_compress.data.scoring import Score
from cbp_compress.errors import InputError, some
from cbp_compress.exporters import save_cbp
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.hub_folder import check_hub_export
from cbp_compress.exporters.mcu.folder import check_firmware
from cbp_compress.exporters.web.folder import check_web
from cbp_compress.files import read_bytes, write_arrays, write_whole
from cbp_compress.method.layer_plan import PlannedLayer, check_onnx_size
from cbp_compress.models import catalogue
from cbp_compress.models.from_onnx.convert import convert
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.from_onnx.reading import is_onnx, read_onnx_file
from cbp_compress.models.hub import fetch, is_hub_id
from cbp_compress.models.hub_tasks import IMAGE_CLASSES, IMAGE_EMBEDDING, TEXT_EMBEDDING
from cbp_compress.models.loading import ONNX, FloatModel, load_model
from cbp_compress.models.output import find_output, take_output
from cbp_compress.models.recognise import NeedsFactory
from cbp_compress.packing.evaluation import tensors_in, try_model
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import Metadata, layer_name
from cbp_compress.packing.sizes import Sizes, measure_sizes
from cbp_compress.progress import silent
from cbp_compress.ranks import is_leader
from cbp_compress.tasks.heads import head_for

_EVERY_OUTPUT = "all"  # of --output


def _read(context: Context) -> tuple[FloatModel, str | None]:
    """With the commit of a hub model."""
    settings, source, commit = context.run.settings, context.run.settings.checkpoint, None
    if is_hub_id(source):
        folder = fetch(source, settings.revision, context.report)
        source, commit = str(folder), folder.name
    elif settings.revision:
        raise InputError(f"--revision is for a hub id, and {source} is none. Leave it out.")
    try:
        return load_model(source, settings.arch, settings.key, settings.trust_pickle, context.report), commit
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


def _shown_names(context: Context, names: tuple[str, ...], outputs: int) -> list[str]:
    if outputs != 1000 or names not in ((), tuple(imagenet_ids())):
        return list(names)
    if not names:
        context.report("Naming the 1000 outputs as ImageNet's classes. --classes gives other names.")
    return list(catalogue.published("resnet18")[0].meta["categories"])


def _from_onnx(context: Context) -> tuple[FloatModel, Reader]:
    settings = context.run.settings
    if given := [f"--{name}" for name in ("arch", "key", "revision") if getattr(settings, name)]:
        raise InputError(f"An ONNX file holds its own graph and weights, so {some(given)} has no part. Leave it out.")
    context.report(f"Architecture: {ONNX}")
    reader, channels_last = reader_for_onnx(context, file := read_onnx_file(Path(settings.checkpoint)))
    network = convert(file, example_for(reader), context.report, channels_last)
    if is_leader():
        save_cbp(network, context.path(NETWORK))
    return FloatModel(OnnxNetwork(network).eval(), ONNX, Preprocessing()), reader


def _is_no_classifier(context: Context, loaded: FloatModel, reader: Reader) -> bool:
    """An ONNX file's or an array's one vector is taken for class scores only on evidence."""
    settings = context.run.settings
    if settings.output or loaded.text:
        return settings.output == _EVERY_OUTPUT and not loaded.text
    outputs = tensors_in(try_model(loaded.module, example_for(reader)))
    if loaded.arch != ONNX and isinstance(reader, ImageReader):
        return bool(settings.data) and all(x.shape[2:].numel() > 1 for x in outputs)
    if len(outputs) > 1 or outputs[0].ndim != 2:
        return True
    is_labelled = bool(settings.classes) or context.data().has_labels
    return not is_labelled and find_output(loaded.module, example_for(reader), None, silent)[1] != "probabilities"


def _output(context: Context, loaded: FloatModel, reader: Reader) -> tuple[nn.Module, str | None, str, int]:
    """The model that gives it alone, its name, its kind, and the number of classes: 0 if it has none."""
    settings, name, outputs, model = context.run.settings, None, 0, loaded.module
    if loaded.task in (IMAGE_EMBEDDING, TEXT_EMBEDDING):
        kind, width = EMBEDDING, tensors_in(try_model(model, example_for(reader)))[0].shape[1]
        context.report(f"Output: an embedding of {width} values")
    elif _is_no_classifier(context, loaded, reader):
        kind, shapes = VALUES, [str(tuple(x.shape[1:])) for x in tensors_in(try_model(model, example_for(reader)))]
        context.report(f"Output: {some(shapes, 6)} for each item, scored by the error against the float model's")
    else:
        if loaded.arch == ONNX and len(tensors_in(try_model(model, example_for(reader)))) > 1:
            raise InputError("Every output of an ONNX file is kept, so --output has none to choose. Leave it out.")
        name, kind, width = find_output(model, example_for(reader), settings.output, context.report)
        kind, outputs = (SCORE, 1) if loaded.text and width == 1 else (kind, class_count(width))
        model = model if loaded.arch == ONNX else take_output(model, name)
    if kind not in CLASS_KINDS and settings.target_drop:
        raise InputError("--target-drop counts points of top-1, and this model has no classes. Give --max-download.")
    if kind not in CLASS_KINDS and settings.recipe == "paper":
        raise InputError("The paper's recipe is for image classifiers. Leave --recipe out.")
    if kind not in CLASS_KINDS and not loaded.text and not settings.data:
        raise InputError("This model has no classifier to steer synthetic images. Give some images with --data.")
    return model, name, kind, outputs


def _tried_plan(
    context: Context, model: nn.Module, reader: Reader, metadata: Metadata
) -> tuple[list[PlannedLayer], list[str], Sizes]:
    """Once the export is known to work: the plan, the weights that no output depends on, and the file's sizes."""
    settings, example, plan = context.run.settings, example_for(reader), layer_plan(context, model, reader)
    check_onnx_size(model, plan, settings.storage)
    trial = try_export(model, example, [layer.key for layer in plan], reader.free_axes, metadata, context.report)
    if unread := [layer.key for layer in plan if layer.key not in trial.metadata.layers]:
        plan = layer_plan(context, model, reader, unread)
    if settings.has_limit:
        limit = settings.max_download or settings.max_bytes
        within = f", within {limit:,} bytes" if limit else ""
        context.report(f"Each of {len(plan)} layers gets its bits before training{within}.")
    else:
        kept = [layer_name(layer.key) for layer in plan if layer.scheme is None]
        context.report(
            f"Constraining {len(plan) - len(kept)} of {len(plan)} layers"
            + (f", all but {some(kept)}." if kept else ".")
        )
    if NEED_C & set(settings.format) or settings.activations == "int8":
        check_supported(trial, context.report)
    if "web" in settings.format:
        check_web(trial)
    if "mcu" in settings.format:
        check_firmware(trial)
    sizes = measure_sizes(trial, [x.numpy() for x in example] if settings.has_limit else None)
    limits_for(context, model, plan, sizes)
    return plan, unread, sizes


def _baseline(context: Context, model: nn.Module, reader: Reader, items: Items, kind: str) -> Record:
    kept = answers_of(context, {"float": model}, reader, items, kind)
    if is_leader():
        write_arrays(context.path("float-classes.npz"), **kept)
    figures = head_for(kind).figures(kept["float"], items)
    if measured := in_words(figures):
        context.report(f"Float model: {measured} on {figures['images']} {reader.noun}.")
    return figures


def perform(context: Context) -> Record:
    settings, report, commit = context.run.settings, context.report, None
    if is_onnx(Path(settings.checkpoint)):
        loaded, reader = _from_onnx(context)
    else:
        loaded, commit = _read(context)
        report(f"Architecture: {loaded.arch}" + f", for {loaded.task}" * (loaded.task != IMAGE_CLASSES))
        reader = reader_for(context, loaded)
    if settings.data is not None:
        check_kind(reader, context.data())
    if "hub" in settings.format:
        check_hub_export(loaded.text.files if loaded.text else {})
    model, output_name, kind, outputs = _output(context, loaded, reader)
    names, splits = context.given_classes(outputs) or (loaded.classes if len(loaded.classes) == outputs else ()), None
    if settings.data is not None:
        splits = context.data().for_training(outputs, names, settings.seed, report)
        names = splits.classes
    classes = list(names) if loaded.text else _shown_names(context, names, outputs)
    plan, unread, sizes = _tried_plan(context, model, reader, metadata_for(model, reader, kind, classes))
    size = Path(settings.checkpoint).stat().st_size if loaded.arch == ONNX else save_weights(context, model, "float.pt")

    baseline, hint = (
        _baseline(context, model, reader, splits.val, kind) if splits else asdict(Score(None, None, 0, 0)),
        None,
    )
    if (
        splits
        and isinstance(splits.train, Images)
        and splits.train.labels is not None
        and loaded.guessed
        and is_leader()
    ):
        assert isinstance(reader, ImageReader)
        given = [name for name in FOR_IMAGES if getattr(settings, name) is not None]
        if hint := better_convention(predictor(context, model, reader, kind), splits.train, reader.view, given):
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
    return baseline | {
        "arch": loaded.arch,
        "task": loaded.task,
        "commit": commit,
        "config": loaded.config,
        "bytes": size,
        "outputs": outputs,
        "output": kind,
        "output_name": output_name,
        "preprocessing": reader.view.to_json() if isinstance(reader, ImageReader) else None,
        "preprocessing_hint": hint,
        "text": loaded.text and asdict(loaded.text.form),
        "inputs": loaded.text and loaded.text.inputs,
        "arrays": reader.to_json() if isinstance(reader, ArrayReader) else None,
        "label_names": list(names),
        "classes": classes,
        "layers": layers,
        "unread": unread,
        "sizes": asdict(sizes),
    }
