"""A few thousand numbers that stand for an output of any size, so that every model's can be kept for every item.

A count sketch (Charikar, Chen and Farach-Colton, 2002) adds value i, times a random sign, to sum i mod K. The squared
distance between two sketches is on average that between the outputs, and is exact for up to K values.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

SUMS = 1024  # K: the distance is then within about 4%, and nearer over items whose errors differ
_WIDTH = SUMS + 3


@lru_cache(maxsize=8)
def _signs(count: int) -> NDArray[np.float32]:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), count)


def sketch(outputs: Sequence[NDArray[Any]]) -> NDArray[np.float32]:
    """items × numbers: for each float output its count, mean and variance, and its sums."""
    parts = []
    for x in (x.reshape(len(x), -1) for x in outputs if x.dtype.kind == "f"):
        signed = np.pad(x * _signs(x.shape[1]), ((0, 0), (0, -x.shape[1] % SUMS)))
        moments = np.stack([np.full(len(x), x.shape[1]), x.mean(1, np.float64), x.var(1, np.float64)], 1)
        parts += [moments, signed.reshape(len(x), -1, SUMS).sum(1)]
    return np.concatenate(parts, 1).astype(np.float32)


def relative_errors(own: NDArray[Any], true: NDArray[Any]) -> list[float]:
    """For each output, its squared error as a share of its variance."""
    errors = []
    for x, y in zip(
        *(each.reshape(len(each), -1, _WIDTH).swapaxes(0, 1).astype(np.float64) for each in (own, true)), strict=True
    ):
        count, mean, variance = y[:, :3].T
        spread = count @ (variance + (mean - count @ mean / count.sum()) ** 2)
        errors.append(float(np.square(x[:, 3:] - y[:, 3:]).sum() / max(spread, 1e-30)))
    return errors
