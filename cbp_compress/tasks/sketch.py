"""A few thousand numbers that stand for an output of any size, so that every model's can be kept for every item.

A count sketch (Charikar, Chen and Farach-Colton, 2002) adds value i, times a random sign, to sum i mod K. The squared
distance between two sketches is on average that between the outputs, and is exact for up to K values.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SUMS = 1024  # K: the distance is then within about 4%, and nearer over items whose errors differ
_WIDTH = SUMS + 3


@lru_cache(maxsize=8)
def _signs(count: int) -> NDArray[np.float32]:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count)


def sketch(outputs: Sequence[NDArray[Any]]) -> NDArray[np.float32]:
    """items × numbers: for each output its count, mean and variance, and its sums."""
    parts = []
    for x in (x.reshape(len(x), x[0].size) for x in outputs):
        signed = np.pad(x * _signs(x.shape[1]), ((0, 0), (0, -x.shape[1] % SUMS)))
        some = x if x.size else np.zeros((len(x), 1))
        moments = np.stack([np.full(len(x), x.shape[1]), some.mean(1, np.float64), some.var(1, np.float64)], 1)
        parts += [moments, signed.reshape(len(x), signed.shape[1] // SUMS, SUMS).sum(1)]
    return np.concatenate(parts, 1).astype(np.float32)


def _spread(y: NDArray[np.float64]) -> float:
    """The sum of squares about each value's mean over the items, so that a constant pattern hides no error. Items of
    different sizes, or ones that are all alike, have the mean of all their values in its place."""
    count, mean, variance = y[:, :3].T
    if not np.ptp(count) and np.ptp(y[:, 3:], axis=0).any():
        return len(y) * float(y[:, 3:].var(0, ddof=1).sum())
    return float(count @ (variance + (mean - count @ mean / count.sum()) ** 2) or count @ mean**2)


class Distance(NamedTuple):
    relative: float  # the squared error, as a share of what varies between the items
    mean_square: float
    true_mean: float


def compare(own: NDArray[Any], true: NDArray[Any]) -> list[Distance]:
    """For each output."""
    found = []
    for start in range(0, true.shape[1], _WIDTH):
        x, y = (each[:, start : start + _WIDTH].astype(np.float64) for each in (own, true))
        missed, count = float(np.square(x[:, 3:] - y[:, 3:]).sum()), float(y[:, 0].sum()) or 1.0
        found.append(
            Distance(missed and missed / (_spread(y) or missed), missed / count, float(y[:, 0] @ y[:, 1]) / count)
        )
    return found
