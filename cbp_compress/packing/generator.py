"""Runs a model that generates in onnxruntime, through the graphs that its files hold."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import onnx
from numpy.typing import NDArray

from cbp_compress.data.generation import GenerationForm, Step, Tokens
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError, first_line
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.to_onnx import parts
from cbp_compress.packing.to_onnx.graph import filled, open_session, with_gaps

T = TypeVar("T")
Feed = dict[str, NDArray[Any]]


def empty_cache(graph: onnx.GraphProto, batch: int) -> Feed:
    shapes = {x.name: x.type.tensor_type.shape.dim[1:] for x in graph.input if x.name.startswith(parts.PAST)}
    return {name: np.zeros([batch, *(x.dim_value for x in axes)], np.float32) for name, axes in shapes.items()}


def about_the_tokens(tokens: NDArray[Any], before: int = 0) -> Feed:
    """What a decoder may ask of them, when so many came before."""
    mask = np.ones((len(tokens), before + tokens.shape[1]), np.int64)
    return {parts.MASK: mask, parts.POSITIONS: mask.cumsum(1)[:, before:] - 1, parts.USES_CACHE: np.array([before > 0])}


class Part:
    def __init__(self, model: onnx.ModelProto) -> None:
        self.inputs, self.outputs = ([x.name for x in ends] for ends in (model.graph.input, model.graph.output))
        self.cache = empty_cache(model.graph, 1)
        try:
            self._session = open_session(model.SerializeToString())
        except Exception as error:  # onnxruntime's errors share no base class
            raise InputError(f"onnxruntime cannot load the model ({first_line(error)}). Export it again.") from error

    def __call__(self, feed: Feed) -> Feed:
        try:
            found = self._session.run(None, {name: feed[name] for name in self.inputs})
        except Exception as error:
            raise InputError(
                f"The model does not run on these inputs ({first_line(error)}). Check their sizes and values."
            ) from error
        return dict(zip(self.outputs, found, strict=True))


class Generator:
    """A data.generation.Writer. It remembers its last answers, since each item is scored in several ways."""

    def __init__(self, opened: Mapping[str, Part], form: GenerationForm) -> None:
        self.form, self._last = form, dict[str, tuple[object, Any]]()
        self._encoder, self._decoder = opened.get(parts.ENCODER), opened.get(parts.DECODER) or opened[parts.MODEL]

    @classmethod
    def of_onnx(cls, whole: onnx.ModelProto, form: GenerationForm) -> Self:
        return cls({name: Part(part) for name, part in parts.parts_of(whole).items()}, form)

    @classmethod
    def of_packed(cls, model: PackedModel) -> Self:
        """It is cut while it has no weights, which would be copied."""
        assert model.metadata.generation
        whole, gaps = with_gaps(model, named=True)
        opened = {name: Part(filled(part, gaps, model)) for name, part in parts.parts_of(whole).items()}
        return cls(opened, model.metadata.generation)

    def _remembered(self, what: str, arrays: Sequence[NDArray[Any]], more: object, make: Callable[[], T]) -> T:
        key = [(x.shape, zlib.crc32(x.tobytes()), x.sum()) for x in arrays], more
        if what not in self._last or self._last[what][0] != key:
            self._last[what] = key, make()
        found: T = self._last[what][1]
        return found

    def _encoded(self, given: Sequence[NDArray[Any]]) -> Feed:
        if not (encoder := self._encoder):
            return {}
        feed = dict(zip(encoder.inputs, given, strict=True))
        states = self._remembered("encoder", given, None, lambda: encoder(feed)[parts.ENCODED])
        return {parts.ENCODER_STATES: states, parts.ENCODER_MASK: given[-1]}

    def begin(self, given: Sequence[NDArray[Any]]) -> Step:
        """A function that takes each row's next tokens, and gives the logits after each of them."""
        feed, before = self._encoded(given), 0

        def step(tokens: NDArray[np.int64]) -> Floats:
            nonlocal before
            if not before:
                feed.update({name: x.repeat(len(tokens), 0) for name, x in self._decoder.cache.items()})
            found = self._decoder(feed | about_the_tokens(tokens, before) | {parts.TOKENS: tokens})
            feed.update({name.replace(parts.PRESENT, parts.PAST): x for name, x in found.items()})
            before += tokens.shape[1]
            return found["logits"]

        return step

    def __call__(self, *inputs: NDArray[Any]) -> list[Floats]:
        return [self._remembered("logits", inputs, None, lambda: self.begin(inputs[:-1])(inputs[-1]))]

    def write(
        self,
        given: Sequence[NDArray[Any]],
        prompts: Sequence[Tokens],
        length: int,
        temperature: float = 0.0,
        stops: bool = True,
    ) -> list[Tokens]:
        def make() -> list[Tokens]:
            step = self.begin(given)
            return self.form.write(lambda tokens: step(tokens)[:, -1], prompts, length, temperature, stops)

        return self._remembered("writing", given, (prompts, length, temperature, stops), make)
