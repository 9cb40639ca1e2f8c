"""The load stage's choice of a source: for images, texts, sound or arrays."""

import inspect
from collections.abc import Mapping
from dataclasses import replace

from torch import nn

from cbp_compress.data.folders.array_files import ArrayData
from cbp_compress.data.folders.call_files import CallData
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.sources.arrays import ArraySource
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Source
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.sources.tokenized import tokenized_source
from cbp_compress.data.texts import TOKENIZER
from cbp_compress.errors import InputError, some
from cbp_compress.models.from_onnx.reading import OnnxFile
from cbp_compress.models.from_onnx.stated import Stated
from cbp_compress.models.hub_tasks import TextSide
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.evaluation import tensors_in, try_model
from cbp_compress.packing.packed_model import FREE, Input
from cbp_compress.packing.protos import type_of
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.torch_models import example_for


def _overridden(view: Preprocessing, config: Config) -> Preprocessing:
    """A new size keeps the share that is cropped, except that small images are not cropped at all."""
    size, width = config.size if isinstance(config.size, tuple) else (config.size, 0) if config.size else view.shape[1:]
    squash = view.squash and not config.resize if config.crop is None else not config.crop
    resize = view.resize if size == view.size else size if size <= 64 else round(size * view.resize / view.size)
    mean, std = config.mean or view.mean, config.std or view.std
    channels = max(view.channels, len(mean), len(std))
    mean, std = (values * channels if len(values) == 1 else values for values in (mean, std))
    resize, bgr = size if squash else config.resize or resize, view.bgr if config.bgr is None else config.bgr
    stretch = view.stretch and config.crop is None
    return Preprocessing(size, resize, mean, std, view.interpolation, width, squash, bgr, stretch)


def _with_its_channels(view: Preprocessing, model: nn.Module, config: Config) -> Preprocessing:
    """Grey, if the model runs on that and not on colour."""
    try:
        try_model(model, example_for(ImageSource(view)))
    except InputError as error:
        if len(config.mean or ()) == 3 or view.bgr:
            raise
        try:
            try_model(model, example_for(ImageSource(view.grey())))
        except InputError:
            raise InputError(f"{error} --size takes N or HEIGHTxWIDTH.") from error
        return view.grey()
    return view


def _tokenized_source(context: Context, text: TextSide) -> Source:
    config, files, form = context.config, text.files, text.form
    source = tokenized_source(files[TOKENIZER], form, text.inputs, text.generation, text.sound, context.float_writer)
    if not (config.data or isinstance(source, TextSource)):
        raise InputError(f"This model is fitted to what it makes of real inputs. Give --data {source.how_to_give}.")
    context.store.write(TOKENIZER, files[TOKENIZER].encode())
    context.store.write_json("library-files.json", {name: x for name, x in files.items() if name != TOKENIZER})
    prompts = f", with the prompts {some(map(repr, form.prompts.values()))}" if form.prompts else ""
    context.report(f"Input: {text.sound}." if text.sound else f"Texts of up to {form.max_length} tokens{prompts}.")
    if not config.data:
        context.report(
            "Without --data, it is fitted to sentences that are made up from its vocabulary. Real ones do better."
        )
    return source


def _arrays(context: Context) -> ArrayData | None:
    data = context.data() if context.config.data else None
    if isinstance(data, CallData):
        raise InputError(data.no_items_because)
    return data if isinstance(data, ArrayData) else None


def _array_source(context: Context, data: ArrayData, inputs: Mapping[str, Input]) -> ArraySource:
    items, given = [*(data.train.items if data.train else ()), *data.rest.items], context.caller.given
    forms = {name: (each.shape, each.dtype) for name, each in inputs.items()}
    source = ArraySource.of(forms, items, given.free_axes if given else ())
    source = replace(source, sample=given.example) if given and given.example else source
    context.store.write_arrays("example.npz", {f"input{n}": x for n, x in enumerate(source.example())})
    context.report(f"Inputs: {', '.join(inputs)}, as the arrays hold them.")
    return source


def _arguments(loaded: FloatModel, data: ArrayData) -> dict[str, Input]:
    """The arrays in the order of forward's arguments. A single one needs no name."""
    item = dict(data.rest.items[0])
    names = list(item if loaded.own_names else inspect.signature(loaded.module.forward).parameters)
    if len(item) > 1 and set(item) != set(names[: len(item)]):
        raise InputError(
            f"{data.root} holds {some(item, 6)}, and the model's forward takes {some(names, 6)}. Name the arrays as "
            "its first arguments."
        )
    widest = {"b": "bool", "i": "int64", "u": "int64", "f": "float32"}
    types = {name: x.dtype.name if loaded.own_names else widest[x.dtype.kind] for name, x in item.items()}
    order = names[: len(item)] if len(item) > 1 else list(item)
    return {name: Input((FREE,) * item[name].ndim, types[name]) for name in order}


def source_for(context: Context, loaded: FloatModel) -> Source:
    if loaded.text:
        return _tokenized_source(context, loaded.text)
    if data := _arrays(context):
        source = _array_source(context, data, _arguments(loaded, data))
        outputs = tensors_in(try_model(loaded.module, tuple(x[:1] for x in example_for(source))))
        return replace(source, batch_first=all(x.shape[:1] == (1,) for x in outputs))
    config = context.config
    view = _with_its_channels(_overridden(loaded.preprocessing, config), loaded.module, config)
    context.report(f"Preprocessing: {view}")
    return ImageSource(view)


def _onnx_view(file: OnnxFile, config: Config, stated: Stated, channels: int, sides: tuple[int, ...]) -> Preprocessing:
    """Where nothing is stated: what most classifiers take, and for any other model the whole image."""
    given = config.size if isinstance(config.size, tuple) else (config.size,) * 2
    usual = stated.view.shape[1:] if stated.view else (None, None)
    height, width = (wanted or fixed or other for fixed, wanted, other in zip(sides, given, usual, strict=True))
    if not (height and width):
        raise InputError(f"{file.path} takes images of any size. Give the usual one, as --size N or HEIGHTxWIDTH.")
    if any(fixed not in (FREE, size) for fixed, size in zip(sides, (height, width), strict=True)):
        raise InputError(f"{file.path} takes images of {'x'.join(str(n or 'any') for n in sides)}. Change --size.")
    if view := stated.view:
        view = replace(view, size=height, width=width, resize=height * view.resize // view.size)
    else:
        crops = height == width > 64 and all(len(x.type.tensor_type.shape.dim) <= 2 for x in file.original.graph.output)
        view = Preprocessing(height, height * 256 // 224 if crops else height, width=width, squash=not crops)
    view = replace(view, mean=(0,) * view.channels, std=(1 / 255,) * view.channels) if takes_pixels(file) else view
    return view.grey() if channels == 1 < view.channels else view


def takes_pixels(file: OnnxFile) -> bool:
    """As whole numbers, which leaves no doubt about their scale."""
    return type_of(file.original.graph.input[0]).kind in "iu"


def source_for_onnx(context: Context, file: OnnxFile, stated: Stated) -> tuple[Source, bool]:
    """With whether the file takes images with their channels last."""
    config, (first, *more) = context.config, file.inputs.values()
    if data := _arrays(context):
        return _array_source(context, data, file.inputs), False
    place = next((axis for axis in (0, 2) if len(first.shape) == 3 and first.shape[axis] in (1, 3)), None)
    if more or place is None or first.dtype != "float32":
        raise InputError(
            f"{file.path} takes {some((f'{name} as {x}' for name, x in file.inputs.items()), 6)}, and that is no "
            "batch of images. Give --data a folder with an .npz file for each call."
        )
    sides = first.shape[:2] if place else first.shape[1:]
    view = _overridden(_onnx_view(file, config, stated, first.shape[place], sides), config)
    context.report(f"Preprocessing{f', from {stated.source}' * bool(stated.view)}: {view}")
    return ImageSource(view), bool(place)
