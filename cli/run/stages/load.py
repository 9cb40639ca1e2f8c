"""Stage 1: the float model, its accuracy, and the plan of its layers."""

from dataclasses import asdict
from pathlib import Path

from torch import nn

from cbp_compress.cli.run.context import Context, check_kind
from cbp_compress.cli.run.folder import Record, write_json
from cbp_compress.cli.run.settings import NEED_C, Settings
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
from cbp_compress.data.outputs import CLASS_KINDS, EMBEDDING, SCORE, class_count
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.readers import ImageReader, Items, Reader, TextReader
from cbp_compress.data.scoring import Score
from cbp_compress.data.texts import TOKENIZER, Tokenizer
from cbp_compress.errors import InputError, some
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.hub_folder import check_hub_export
from cbp_compress.exporters.mcu.folder import check_firmware
from cbp_compress.exporters.web.folder import check_tools
from cbp_compress.files import read_bytes, write_arrays, write_whole
from cbp_compress.hardware import example_input
from cbp_compress.method.layer_plan import PlannedLayer, check_onnx_size
from cbp_compress.models import catalogue
from cbp_compress.models.hub import fetch, is_hub_id
from cbp_compress.models.hub_tasks import IMAGE_CLASSES, IMAGE_EMBEDDING, TEXT_EMBEDDING
from cbp_compress.models.loading import FloatModel, load_model
from cbp_compress.models.output import find_output, take_output
from cbp_compress.models.recognise import NeedsFactory
from cbp_compress.packing.evaluation import tensors_in, try_model
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import Metadata, layer_name
from cbp_compress.packing.sizes import Sizes, measure_sizes
from cbp_compress.ranks import is_leader
from cbp_compress.tasks.heads import head_for

_FOR_IMAGES = ("size", "crop", "resize", "bgr", "mean", "std", "flip")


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


def _reader(context: Context, loaded: FloatModel) -> Reader:
    settings = context.run.settings
    if not loaded.text:
        view = _with_its_channels(_overridden(loaded.preprocessing, settings), loaded.module, settings)
        context.report(f"Preprocessing: {view}")
        return ImageReader(view)
    if given := [f"--{name}" for name in _FOR_IMAGES if getattr(settings, name) is not None]:
        raise InputError(f"This model takes text, and {some(given)} is for images. Leave it out.")
    if settings.recipe == "paper":
        raise InputError("The paper's recipe is for image classifiers. Leave --recipe out.")
    files, form = loaded.text.files, loaded.text.form
    if is_leader():
        write_whole(context.path(TOKENIZER), files[TOKENIZER].encode())
        write_json(
            context.path("library-files.json"), {name: text for name, text in files.items() if name != TOKENIZER}
        )
    prompts = f", with the prompts {some(map(repr, form.prompts.values()))}" if form.prompts else ""
    context.report(f"Texts of up to {form.max_length} tokens{prompts}.")
    if not settings.data:
        context.report(
            "Without --data, it is fitted to sentences that are made up from its vocabulary. Real ones do better."
        )
    return TextReader(Tokenizer(files[TOKENIZER], form, loaded.text.inputs))


def _output(context: Context, loaded: FloatModel, reader: Reader) -> tuple[nn.Module, str | None, str, int]:
    """The model that gives it alone, its name, its kind, and the number of classes: 0 for an embedding."""
    settings = context.run.settings
    if loaded.task in (IMAGE_EMBEDDING, TEXT_EMBEDDING):
        name, kind, outputs, model = None, EMBEDDING, 0, loaded.module
        context.report(
            f"Output: an embedding of {tensors_in(try_model(model, example_for(reader)))[0].shape[1]} values"
        )
    else:
        name, kind, width = find_output(loaded.module, example_for(reader), settings.output, context.report)
        kind, outputs = (SCORE, 1) if loaded.text and width == 1 else (kind, class_count(width))
        model = take_output(loaded.module, name)
    if kind not in CLASS_KINDS and settings.target_drop:
        raise InputError("--target-drop counts points of top-1, and this model has no classes. Give --max-download.")
    if kind == EMBEDDING and not loaded.text and not settings.data:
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
        check_tools(bool(metadata.text))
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
    settings, report, (loaded, commit) = context.run.settings, context.report, _read(context)
    report(f"Architecture: {loaded.arch}" + f", for {loaded.task}" * (loaded.task != IMAGE_CLASSES))
    reader = _reader(context, loaded)
    if "hub" in settings.format:
        check_hub_export(loaded.text.files if loaded.text else {})
    model, output_name, kind, outputs = _output(context, loaded, reader)
    names, splits = context.given_classes(outputs) or (loaded.classes if len(loaded.classes) == outputs else ()), None
    if settings.data is not None:
        check_kind(reader, context.data())
        splits = context.data().for_training(outputs, names, settings.seed, report)
        names = splits.classes
    classes = list(names) if loaded.text else _shown_names(context, names, outputs)
    plan, unread, sizes = _tried_plan(context, model, reader, metadata_for(reader, kind, classes))
    size = save_weights(context, model, "float.pt")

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
        given = [name for name in _FOR_IMAGES if getattr(settings, name) is not None]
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
        "label_names": list(names),
        "classes": classes,
        "layers": layers,
        "unread": unread,
        "sizes": asdict(sizes),
    }
