"""Constants that were laid out and not learnt, such as a detector's grid of anchors."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_REPEATS = 8  # of each value, on average
_WORTH_A_NODE = 200  # bytes


def is_a_pattern(values: NDArray[Any]) -> bool:
    """Such a constant is neither tuned nor rounded, which would only spoil it."""
    return values.size not in values.shape and _REPEATS * len(np.unique(values)) <= values.size


def deflates_better_turned(values: NDArray[Any]) -> bool:
    """With its last axis first, where that holds coordinates which each repeat in their own way."""

    def deflated(x: NDArray[Any]) -> int:
        return len(zlib.compress(np.ascontiguousarray(x, "<f4").view(np.uint8).reshape(-1, 4).T.tobytes()))

    return is_a_pattern(values) and deflated(np.moveaxis(values, -1, 0)) + _WORTH_A_NODE < deflated(values)
