"""Any other inputs, as arrays that the model takes as they are."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.arrays import MASK, without_padding
from cbp_compress.data.images import Indices
from cbp_compress.data.sources.source import Arrays, Chunk, Source, by_shape
from cbp_compress.errors import InputError, some

_ARRAYS_A_BATCH = 8


@dataclass(frozen=True)
class _OnDemand(Sequence[Arrays]):
    """Each item is read from the disk when it is asked for."""

    source: "ArraySource"
    items: Any

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.source.item(self.items[index])


@dataclass(frozen=True)
class ArraySource(Source):
    inputs: Mapping[str, tuple[Sequence[int], str]]  # the shape of each, with 0 for any size, and its type
    sample: Arrays = ()  # a batch of two
    batch_first: bool = True  # in the model's outputs. Or else they are told apart only in batches of one.
    takes, noun, how_to_give = "arrays", "items", "an .npz file, or a folder of them"

    @classmethod
    def of(
        cls,
        inputs: Mapping[str, tuple[Sequence[int], str]],
        items: Sequence[Mapping[str, Any]],
        free: Collection[tuple[int, int]] = (),
    ) -> Self:
        """Of the axes that the model leaves free, those stay so in which the items differ, a text's length, and those
        that are to be `free`."""
        loose = cls(inputs)
        rows = [[x.shape for x in loose.item(each)] for each in items]
        lengths, fixed = dict(zip(inputs, (shape[:1] for shape in rows[0]), strict=True)), {}
        for number, (name, (shape, dtype)) in enumerate(inputs.items()):
            sizes = [set(each) for each in zip(*(row[number] for row in rows), strict=True)]
            is_a_text = bool(shape) and not shape[0] and lengths[name] == lengths.get("input_ids")
            wanted = {axis for n, axis in free if n == number} | ({1} if is_a_text else set())
            fixed[name] = [0 if len(x) > 1 or axis in wanted else min(x) for axis, x in enumerate(sizes, 1)], dtype
        # The export is tried at twice the sample's size too. torch.export takes a size of 1 for fixed.
        small = min(rows, key=lambda shapes: (sum(x.count(1) for x in shapes), sum(map(math.prod, shapes))))
        first, last = (loose.item(items[n]) for n in (rows.index(small), len(rows) - 1 - rows[::-1].index(small)))
        return replace(cls(fixed), sample=tuple(map(np.stack, zip(first, last, strict=True))))

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        shapes = enumerate(shape for shape, _ in self.inputs.values())
        return tuple((n, axis) for n, shape in shapes for axis, size in enumerate(shape, 1) if not size)

    def taken(self, data: Any) -> Any:
        if data.holds == "calls":
            raise InputError(data.no_items_because)
        return super().taken(data)

    def record(self) -> dict[str, Any]:
        return {"arrays": dict(self.inputs), "batch_first": self.batch_first}

    def metadata(self) -> dict[str, Any]:
        return {"inputs": tuple(self.inputs)}

    def for_fitting(self, arrays: Any, chosen: Indices) -> Sequence[Arrays]:
        return _OnDemand(self, arrays.items[chosen])

    def item(self, given: Mapping[str, NDArray[Any]]) -> Arrays:
        """A single array needs no name."""
        given = dict(given)  # which reads them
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
        size = _ARRAYS_A_BATCH if self.batch_first else 1
        return by_shape(wanted, (self.item(arrays.items[index]) for index in wanted), lambda _: size)

    def example(self) -> Arrays:
        return self.sample

    def probes(self, arrays: Any, readable: Sequence[int]) -> Arrays:
        return next(self.batches(arrays, readable))[1]
