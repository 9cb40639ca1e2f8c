"""A task's first half: how its items, images or texts, become batches of a network's inputs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Images, chunk_size, decode
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.texts import Texts, Tokenizer

Arrays = tuple[NDArray[Any], ...]  # one for each of the network's inputs
Items = Images | Texts
Chunk = tuple[list[int], Arrays, list[str]]  # the items' indices, their batch, and what was unreadable

_TOKENS_A_BATCH = 2048
_EXAMPLES = "The first of two texts, which both run on for a good many words.", "A second one that is as long as it."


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
        """Those of one length go together."""
        by_length = defaultdict(list)
        for index, tokens in zip(wanted, self.tokenizer([texts.items[index] for index in wanted]), strict=True):
            by_length[len(tokens[0])].append((index, tokens))
        for length, group in by_length.items():
            size = max(1, _TOKENS_A_BATCH // length)
            for start in range(0, len(group), size):
                indices, tokens = zip(*group[start : start + size], strict=True)
                yield list(indices), tuple(map(np.stack, zip(*tokens, strict=True))), []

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


Reader = ImageReader | TextReader
