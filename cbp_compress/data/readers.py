"""A task's first half: how its items, images, texts or arrays, become batches of a network's inputs."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.arrays import MASK, NamedArrays, without_padding
from cbp_compress.data.images import Images, chunk_size, decode
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.texts import Texts, Tokenizer
from cbp_compress.errors import InputError, some

Arrays = tuple[NDArray[Any], ...]  # one for each of the network's inputs
Items = Images | Texts | NamedArrays
Chunk = tuple[list[int], Arrays, list[str]]  # the items' indices, their batch, and what was unreadable

_TOKENS_A_BATCH, _ARRAYS_A_BATCH = 2048, 8
_EXAMPLES = "The first of two texts, which both run on for a good many words.", "A second one that is as long as it."


def _by_shape(indices: Sequence[int], items: Sequence[Arrays], size_for: Callable[[Arrays], int]) -> Iterator[Chunk]:
    groups = defaultdict(list)
    for index, item in zip(indices, items, strict=True):
        groups[tuple(x.shape for x in item)].append((index, item))
    for group in groups.values():
        size = size_for(group[0][1])
        for start in range(0, len(group), size):
            chosen, batch = zip(*group[start : start + size], strict=True)
            yield list(chosen), tuple(map(np.stack, zip(*batch, strict=True))), []


@dataclass(frozen=True)
class ImageReader:
    view: Preprocessing
    noun: ClassVar[str] = "images"
    free_axes: ClassVar[tuple[tuple[int, int], ...]] = ()

    def batches(self, images: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        view = self.view
        for views, unreadable in decode(images, wanted, view.channels, view.crop, chunk_size(view.size)):
            yield list(views), (view.normalise(np.stack(list(views.values()))),) if views else (), unreadable

    def probes(self, images: Any, readable: Sequence[int]) -> Arrays:
        """A few of them, and noise for whatever they leave quiet."""
        view = self.view
        pixels = [view.crop(images.open(index, view.channels)) for index in readable[:: len(readable) // 4 + 1]]
        noise = np.random.default_rng(0).integers(256, size=pixels[0].shape, dtype=np.uint8)
        return (np.ascontiguousarray(view.normalise(np.stack([*pixels, noise]))),)


@dataclass(frozen=True)
class TextReader:
    tokenizer: Tokenizer
    noun: ClassVar[str] = "texts"

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        return tuple((number, 1) for number in range(len(self.tokenizer.inputs)))

    def batches(self, texts: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        tokens = self.tokenizer([texts.items[index] for index in wanted])
        return _by_shape(wanted, tokens, lambda item: max(1, _TOKENS_A_BATCH // len(item[0])))

    def _padded(self, items: list[tuple[str, ...]]) -> Arrays:
        tokens = self.tokenizer(items)
        length = max(len(each[0]) for each in tokens)
        return tuple(
            np.stack([np.pad(x, (0, length - len(x))) for x in column]) for column in zip(*tokens, strict=True)
        )

    def example(self) -> Arrays:
        """With padding, so that the export is tried on some."""
        room = self.tokenizer.form.max_length // 2  # the export is tried at twice this length too
        return tuple(np.ascontiguousarray(x[:, :room]) for x in self._padded([(text,) for text in _EXAMPLES]))

    def probes(self, texts: Any, readable: Sequence[int]) -> Arrays:
        return self._padded([texts.items[index] for index in readable[:: len(readable) // 4 + 1]])


@dataclass(frozen=True)
class ArrayReader:
    inputs: Mapping[str, tuple[Sequence[int], str]]  # the shape of each, with 0 for any size, and its type
    sample: Arrays = ()  # a batch of two
    noun: ClassVar[str] = "items"

    @classmethod
    def of(cls, inputs: Mapping[str, tuple[Sequence[int], str]], items: Sequence[Mapping[str, Any]]) -> Self:
        """Of the axes that the model leaves free, those stay so in which the items differ, and a text's length."""
        loose = cls(inputs)
        rows = [loose.item(each) for each in items]
        has_tokens, fixed = "input_ids" in inputs, {}
        for (name, (shape, dtype)), column in zip(inputs.items(), zip(*rows, strict=True), strict=True):
            sizes = [set(each) for each in zip(*(x.shape for x in column), strict=True)]
            is_free = [len(each) > 1 or (has_tokens and not axis and not shape[0]) for axis, each in enumerate(sizes)]
            fixed[name] = [0 if free else min(each) for free, each in zip(is_free, sizes, strict=True)], dtype
        # The export is tried at twice the sample's size too. torch.export takes a size of 1 for fixed.
        small = min(rows, key=lambda item: (sum(x.shape.count(1) for x in item), sum(x.size for x in item)))
        other = next(item for item in reversed(rows) if [x.shape for x in item] == [x.shape for x in small])
        return replace(cls(fixed), sample=tuple(map(np.stack, zip(small, other, strict=True))))

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        shapes = enumerate(shape for shape, _ in self.inputs.values())
        return tuple((n, axis) for n, shape in shapes for axis, size in enumerate(shape, 1) if not size)

    def to_json(self) -> dict[str, Any]:
        return dict(self.inputs)

    def item(self, given: Mapping[str, NDArray[Any]]) -> Arrays:
        """A single array needs no name."""
        if len(given) == len(self.inputs) == 1:
            given = dict(zip(self.inputs, given.values(), strict=True))
        if set(given) != set(self.inputs):
            raise InputError(
                f"The arrays are {some(given, 6)}, and the model takes {some(self.inputs, 6)}. Name them so."
            )
        for name, (shape, dtype) in self.inputs.items():
            x = given[name]
            fits = x.ndim == len(shape) and all(size in (0, own) for size, own in zip(shape, x.shape, strict=True))
            if not fits or (x.dtype.kind == "f" and dtype != "float32"):
                wanted = ", ".join(["items", *(str(size or "any") for size in shape)])
                raise InputError(
                    f"The model takes '{name}' as {dtype} ({wanted}), and an item of it is {x.dtype} {x.shape}. "
                    "Save it in that form."
                )
        item = [np.asarray(given[name], dtype) for name, (_, dtype) in self.inputs.items()]
        is_masked = MASK in given and given[MASK].ndim == 1 and len({x.shape[:1] for x in item}) == 1
        return without_padding(item, list(self.inputs).index(MASK) if is_masked else None, self.free_axes)

    def batches(self, arrays: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        return _by_shape(wanted, [self.item(arrays.items[index]) for index in wanted], lambda _: _ARRAYS_A_BATCH)

    def example(self) -> Arrays:
        return self.sample

    def probes(self, arrays: Any, readable: Sequence[int]) -> Arrays:
        return next(self.batches(arrays, readable))[1]


Reader = ImageReader | TextReader | ArrayReader
