"""What every source has. A source knows how one kind of item becomes batches of a network's inputs."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.arrays import NamedArrays
from cbp_compress.data.images import Images
from cbp_compress.data.sound import Clips
from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError
from cbp_compress.progress import Report

Arrays = tuple[NDArray[Any], ...]  # one for each of the network's inputs
Items = Images | Texts | NamedArrays | Clips
Chunk = tuple[list[int], Arrays, list[str]]  # the items' indices, their batch, and what was unreadable
Parsed = tuple[dict[str, Any], Any, Arrays]  # what is said of an item, the item, and its batch if it gets an answer

_MOST_WAITING = 16 << 20  # bytes, of items that wait for others of their shape


def by_shape(indices: Sequence[int], items: Iterable[Arrays], size_for: Callable[[Arrays], int]) -> Iterator[Chunk]:
    groups, waiting = defaultdict[Any, dict[int, Arrays]](dict), 0

    def chunk(group: dict[int, Arrays]) -> Chunk:
        nonlocal waiting
        batch = tuple(map(np.stack, zip(*group.values(), strict=True)))
        waiting -= sum(x.nbytes for x in batch)
        return list(group), batch, []

    for index, item in zip(indices, items, strict=True):
        shapes, waiting = tuple(x.shape for x in item), waiting + sum(x.nbytes for x in item)
        groups[shapes][index] = item
        if len(groups[shapes]) >= size_for(item) or waiting > _MOST_WAITING:
            yield chunk(groups.pop(shapes))
    yield from map(chunk, groups.values())


class Source(ABC):
    takes: ClassVar[str]  # as the data `holds` them
    noun: ClassVar[str]  # for its items
    how_to_give: ClassVar[str]  # such data
    how_to_label: ClassVar[str] = "Add them"

    @abstractmethod
    def batches(self, items: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        """Each of the wanted items once, in any order."""

    @abstractmethod
    def example(self) -> Arrays:
        """A batch of two, on which the model is tried and exported."""

    @abstractmethod
    def probes(self, items: Any, readable: Sequence[int]) -> Arrays:
        """A batch on which every export must give torch's outputs."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """What the run folder keeps of it."""

    @abstractmethod
    def metadata(self) -> dict[str, Any]:
        """What the files keep of it, as fields of their Metadata."""

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        """Each with its input's number."""
        return ()

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        """The items that `predict` is given."""
        raise InputError(f"This model takes {self.takes}, which cannot be typed. Run it with Predictor from Python.")

    def notes_on(self, items: Any) -> list[str]:
        """What the model does not get to see of them."""
        return []

    def taken(self, data: Any) -> Any:
        """The data as this source reads it."""
        if data.holds != self.takes:
            raise InputError(f"The model takes {self.takes}, and {data.root} holds none. Give {self.how_to_give}.")
        return data
