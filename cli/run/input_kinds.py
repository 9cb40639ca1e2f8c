"""The load stage's choice of a reader: for images, texts or arrays."""

import inspect
from collections.abc import Mapping
from dataclasses import replace

from torch import nn

from cbp_compress.cli.run.context import EXAMPLE, Context
from cbp_compress.cli.run.folder import write_json
from cbp_compress.cli.run.settings import Settings
from cbp_compress.data.folders.array_files import ArrayData
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.readers import ArrayReader, ImageReader, Reader, TextReader
from cbp_compress.data.texts import TOKENIZER, Tokenizer
from cbp_compress.errors import InputError, some
from cbp_compress.files import write_arrays, write_whole
from cbp_compress.hardware import example_input
from cbp_compress.models.from_onnx.reading import OnnxFile, type_of
from cbp_compress.models.hub_tasks import TextSide
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.packed_model import FREE, Input
from cbp_compress.ranks import is_leader

FOR_IMAGES = ("size", "crop", "resize", "bgr", "mean", "std", "flip")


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


def _refuse_image_flags(settings: Settings, noun: str) -> None:
    if given := [f"--{name}" for name in FOR_IMAGES if getattr(settings, name) is not None]:
        raise InputError(f"This model takes {noun}, and {some(given)} is for images. Leave it out.")
    if settings.recipe == "paper":
        raise InputError("The paper's recipe is for image classifiers. Leave --recipe out.")


def _text_reader(context: Context, text: TextSide) -> TextReader:
    settings, files, form = context.run.settings, text.files, text.form
    _refuse_image_flags(settings, "text")
    if is_leader():
        write_whole(context.path(TOKENIZER), files[TOKENIZER].encode())
        write_json(context.path("library-files.json"), {name: x for name, x in files.items() if name != TOKENIZER})
    prompts = f", with the prompts {some(map(repr, form.prompts.values()))}" if form.prompts else ""
    context.report(f"Texts of up to {form.max_length} tokens{prompts}.")
    if not settings.data:
        context.report(
            "Without --data, it is fitted to sentences that are made up from its vocabulary. Real ones do better."
        )
    return TextReader(Tokenizer(files[TOKENIZER], form, text.inputs))


def _arrays(context: Context) -> ArrayData | None:
    data = context.data() if context.run.settings.data else None
    return data if isinstance(data, ArrayData) else None


def _array_reader(context: Context, data: ArrayData, inputs: Mapping[str, Input]) -> ArrayReader:
    _refuse_image_flags(context.run.settings, "arrays")
    items = [*(data.train.items if data.train else ()), *data.rest.items]
    reader = ArrayReader.of({name: (each.shape, each.dtype) for name, each in inputs.items()}, items)
    if is_leader():
        write_arrays(context.path(EXAMPLE), **{f"input{n}": x for n, x in enumerate(reader.example())})
    context.report(f"Inputs: {', '.join(inputs)}, as the arrays hold them.")
    return reader


def _arguments(model: nn.Module, data: ArrayData) -> dict[str, Input]:
    """The arrays in the order of forward's arguments. A single one needs no name."""
    item, names = data.rest.items[0], list(inspect.signature(model.forward).parameters)
    if len(item) > 1 and set(item) != set(names[: len(item)]):
        raise InputError(
            f"{data.root} holds {some(item, 6)}, and the model's forward takes {some(names, 6)}. Name the arrays as "
            "its first arguments."
        )
    types = {
        name: "bool" if x.dtype == bool else "int64" if x.dtype.kind in "iu" else "float32" for name, x in item.items()
    }
    order = names[: len(item)] if len(item) > 1 else list(item)
    return {name: Input((FREE,) * item[name].ndim, types[name]) for name in order}


def reader_for(context: Context, loaded: FloatModel) -> Reader:
    if loaded.text:
        return _text_reader(context, loaded.text)
    if data := _arrays(context):
        return _array_reader(context, data, _arguments(loaded.module, data))
    settings = context.run.settings
    view = _with_its_channels(_overridden(loaded.preprocessing, settings), loaded.module, settings)
    context.report(f"Preprocessing: {view}")
    return ImageReader(view)


def _assumed_view(file: OnnxFile, settings: Settings, channels: int, sides: tuple[int, ...]) -> Preprocessing:
    """What most classifiers take, and for any other model the whole image."""
    given = settings.size if isinstance(settings.size, tuple) else (settings.size,) * 2
    height, width = (wanted or fixed for fixed, wanted in zip(sides, given, strict=True))
    if not (height and width):
        raise InputError(f"{file.path} takes images of any size. Give the usual one, as --size N or HEIGHTxWIDTH.")
    if any(fixed not in (FREE, size) for fixed, size in zip(sides, (height, width), strict=True)):
        raise InputError(f"{file.path} takes images of {'x'.join(str(n or 'any') for n in sides)}. Change --size.")
    graph = file.original.graph
    crops = height == width > 64 and all(len(x.type.tensor_type.shape.dim) <= 2 for x in graph.output)
    view = Preprocessing(height, height * 256 // 224 if crops else height, width=width, squash=not crops)
    view = replace(view, mean=(0,) * 3, std=(1 / 255,) * 3) if type_of(graph.input[0]).kind in "iu" else view
    return view.grey() if channels == 1 else view


def reader_for_onnx(context: Context, file: OnnxFile) -> tuple[Reader, bool]:
    """With whether the file takes images with their channels last."""
    settings, (first, *more) = context.run.settings, file.inputs.values()
    if not settings.data:
        raise InputError(
            f"{file.path} does not say what its inputs are like. Give some with --data: a folder of images, or an .npz "
            f"file with arrays named {some(file.inputs, 6)}."
        )
    if data := _arrays(context):
        return _array_reader(context, data, file.inputs), False
    place = next((axis for axis in (0, 2) if len(first.shape) == 3 and first.shape[axis] in (1, 3)), None)
    if more or place is None or first.dtype != "float32":
        raise InputError(
            f"{file.path} takes {some((f'{name} as {x}' for name, x in file.inputs.items()), 6)}, and that is no "
            "batch of images. Give --data an .npz file with arrays of those names."
        )
    sides = first.shape[:2] if place else first.shape[1:]
    view = _overridden(_assumed_view(file, settings, first.shape[place], sides), settings)
    unsaid = [f"--{name}" for name in ("mean", "std") if getattr(settings, name) is None]
    unsaid += ["--bgr or --rgb"] * (settings.bgr is None and view.channels == 3)
    unsaid += ["--resize or --no-crop"] * (settings.crop is None and settings.resize is None)
    context.report(
        f"Preprocessing: {view}"
        + f". An ONNX file does not hold it, so it is ASSUMED where you gave none of {', '.join(unsaid)}."
        * bool(unsaid)
    )
    return ImageReader(view), bool(place)
