"""The paper's quantizer and constraint function, on weights in units of the scale a.

Nothing here builds an autograd graph: the gradients are written out.
"""

from bisect import bisect
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from cbp_compress.method.schemes import Scheme

_FEW_LEVELS = 5  # up to so many, comparing with each median is the quickest


@lru_cache(maxsize=64)
def _table(values: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=device)


def _staircase(w: Tensor, edges: Sequence[float], values: Sequence[float]) -> Tensor:
    """values[number of edges <= w]. With so few edges, comparing is several times faster than bucketize on a CPU."""
    if not w.is_cpu:  # there the number of operations counts
        return _table(tuple(values), w.device)[
            torch.bucketize(w.contiguous(), _table(tuple(edges), w.device), right=True)
        ]
    result = torch.full_like(w, values[0])
    reached = torch.empty_like(w)
    for edge, (before, after) in zip(edges, pairwise(values), strict=True):
        result.add_(torch.ge(w, edge, out=reached), alpha=after - before)
    return result


def codes(w: Tensor, scheme: Scheme) -> Tensor:
    """The index of each weight's nearest level. A weight on a median rounds up."""
    if len(scheme.levels) > 8 and scheme.is_even:
        return (w - scheme.levels[0]).div_(scheme.gap).add_(0.5).floor_().clamp_(0, len(scheme.levels) - 1)
    return _staircase(w, scheme.medians, range(len(scheme.levels)))


@lru_cache(maxsize=64)
def _levels_by_half_step(scheme: Scheme) -> tuple[float, ...]:
    """From -1 to 1, where all levels are multiples of the least. Every median then lies between two half steps."""
    if scheme.levels[0] != -1 or scheme.levels[-1] != 1 or scheme.least_level < 1 / 127:
        return ()
    steps = [level / scheme.least_level for level in scheme.levels]
    if any(abs(step - round(step)) > 1e-4 for step in steps):
        return ()
    centres = ((half + 0.5) / 2 * scheme.least_level for half in range(2 * round(steps[0]), 2 * round(steps[-1])))
    return tuple(scheme.levels[bisect(scheme.medians, centre)] for centre in centres)


def quantize(w: Tensor, scheme: Scheme) -> Tensor:
    """w_q = q_1 + sum_i (q_i+1 - q_i) H(w - m_i). Straight-through: dL/dw = dL/dw_q."""
    if len(scheme.levels) > _FEW_LEVELS and (by_half_step := _levels_by_half_step(scheme)):
        places = (w * (2 / scheme.least_level)).add_(len(by_half_step) // 2).clamp_(0, len(by_half_step) - 1)
        return _table(by_half_step, w.device).to(w.dtype).index_select(0, places.int().reshape(-1)).view(w.shape)
    if all((level * 1024).is_integer() for level in scheme.levels):
        return _staircase(w, scheme.medians, scheme.levels)
    # Other levels would pick up rounding errors in the staircase's running sum.
    return _table(scheme.levels, w.device).to(w.dtype)[codes(w, scheme).long()]


def soften(w: Tensor, scheme: Scheme, width: float) -> Tensor:
    """The staircase with a ramp in each window, where a weight stays real-valued. `width` is 1 / g.

    For binary weights this is clamp(w / width, -1, 1).
    """
    if not width:
        return quantize(w, scheme)
    median: Tensor | float
    if len(scheme.levels) == 2:
        low, high, median = w.new_full((), scheme.levels[0]), w.new_full((), scheme.levels[1]), scheme.medians[0]
    elif scheme.is_even:
        low = (w - scheme.levels[0]).div_(scheme.gap).floor_().clamp_(0, len(scheme.levels) - 2)
        high = low.mul_(scheme.gap).add_(scheme.levels[0]) + scheme.gap
        median = low + scheme.gap / 2
    else:
        low, high = (_staircase(w, scheme.levels[1:-1], ends) for ends in (scheme.levels[:-1], scheme.levels[1:]))
        median = torch.lerp(low, high, 0.5)
    return (w - median).div_(width).add_(median).clamp_(low, high)


def sawtooth(w: Tensor, scheme: Scheme) -> Tensor:
    """Y(w) = sum_i y_i(w), which comes to twice the distance to the nearest level."""
    return (w - quantize(w, scheme)).abs_().mul_(2)


def ucs(w: Tensor, scheme: Scheme, g: float) -> Tensor:
    """0 inside the unconstrained window, m_i - h <= w < m_i + h with h = (q_i+1 - q_i) / 2g; else 1."""
    edges = []
    for median, (low, high) in zip(scheme.medians, pairwise(scheme.levels), strict=True):
        half = (high - low) / (2 * g)
        edges += [median - half, median + half]
    return _staircase(w, edges, [1.0, 0.0] * len(scheme.medians) + [1.0])


def cs(w: Tensor, scheme: Scheme, g: float) -> Tensor:
    """cs(w) = ucs(w) Y(w)."""
    return sawtooth(w, scheme).mul_(ucs(w, scheme, g))


def cs_gradient(w: Tensor, scheme: Scheme, g: float) -> Tensor:
    """dcs/dw = ucs(w) dY/dw: -2 below the nearest level, +2 above it, and 0 on it."""
    return (w - quantize(w, scheme)).sign_().mul_(2).mul_(ucs(w, scheme, g))
