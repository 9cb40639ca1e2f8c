"""Sets of any model's inputs, as arrays."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Indices

MASK = "attention_mask"


@dataclass(frozen=True, eq=False)
class NamedArrays:
    items: NDArray[np.object_]  # each a mapping with an array for every input, without the batch axis
    labels: Indices | None = None

    def __len__(self) -> int:
        return len(self.items)

    def subset(self, indices: Indices) -> Self:
        return replace(self, items=self.items[indices], labels=None if self.labels is None else self.labels[indices])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(b"" if self.labels is None else self.labels.tobytes())
        for name, x in (pair for item in self.items for pair in item.items()):
            digest.update(f"{name}{x.shape}{x.dtype}".encode() + x.tobytes())
        return digest.hexdigest()[:16]


def without_padding(item: Sequence[Any], mask: int | None, free_axes: Collection[tuple[int, int]]) -> tuple[Any, ...]:
    """One item's arrays or tensors, of which that one is the mask. Padding then counts in no statistic and no loss."""
    if mask is None or (mask, 1) not in free_axes or (kept := item[mask] != 0).sum() < 2:
        return tuple(item)
    return tuple(x[kept] for x in item)
