"""Levels q and scales a that minimise tr(G E H Eᵀ), where E = a q - w is a layer's error.

H is the covariance of its inputs, and G that of the loss's gradient over its outputs. Weights are
groups × outputs × depth, H is groups × depth × depth, and G is 1 × outputs × outputs.

The method is ADMM on the augmented Lagrangian. Real-valued weights minimise the loss, a copy of them stays on the
levels, and each weight's multiplier grows by the gap between the two, under a rising penalty, until they agree.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import Scheme

Autocast = Callable[[], AbstractContextManager[Any]]

FEWEST_STEPS = 25
_PENALTIES = 0.1, 1.2  # at the first and last step, where the loss's mean curvature is 1
_OVERSHOOT = 1.3
_SCALES_MOVE = 0.2  # from this share of the steps on
_FAINTEST = 0.03  # of the mean variance: a dead channel must not set the penalty for the others
_FLATTEST = 1e-3  # of the mean curvature: below it lie the rounding errors of 16-bit products


def narrowed(x: Tensor) -> Tensor:
    """In the precision of autocast's products. Autocast would convert it anew for each."""
    return x.to((x.new_ones(1, 1) @ x.new_ones(1, 1)).dtype)


class Curvature:
    """matrix = size diag(unit) V diag(values) Vᵀ diag(unit). The penalty measures each weight in its `unit`."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal(0, 1, 2)[:, None]
        self.unit = (self.diagonal / self.diagonal.mean(2, keepdim=True)).clamp_min(_FAINTEST).sqrt()
        matrix = matrix / self.unit / self.unit.mT
        self.size = matrix.diagonal(0, 1, 2).mean(1)[:, None, None]
        values, self.vectors = torch.linalg.eigh(matrix / self.size)
        self.values = values[:, None].clamp_min(_FLATTEST)

    def solve(self, moments: Tensor) -> Tensor:
        """The w with w matrix = moments."""
        solved: Tensor = (moments / self.unit) @ self.vectors / (self.values * self.size) @ self.vectors.mT
        return solved / self.unit


def round_weights(
    w: Tensor, H: Curvature, G: Tensor | None, scheme: Scheme, steps: int, scale: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The levels, and the scales unless they are given. Without G, each output counts by itself."""
    first = least_squares_scale(w.flatten(0, 1), scheme).view(*w.shape[:2], 1) if scale is None else scale
    size = torch.where(first > 0, first, first.mean() + 1e-20)
    curvature, unit, U = H.values, H.unit, None
    if G is not None:
        outputs = Curvature(G * (size / size.mean()) * (size / size.mean()).mT)
        curvature, unit, U = curvature * outputs.values.mT, unit * outputs.unit.mT, narrowed(outputs.vectors)
    V, emphasis, growth = narrowed(H.vectors), H.unit.square(), (_PENALTIES[1] / _PENALTIES[0]) ** (1 / steps)
    w, a, multiplier = w / size, torch.ones_like(size), torch.zeros_like(w)
    z = q = w
    for step in range(steps):
        start = z - multiplier
        error = ((start - w) * unit) @ V
        error = error if U is None else U.mT @ error
        error *= curvature / (curvature + _PENALTIES[0] * growth**step)
        error = error if U is None else U @ error
        wanted = torch.lerp(z, start - error @ V.mT / unit, _OVERSHOOT).add_(multiplier)
        q = quantize(wanted / a, scheme)
        if scale is None and step > _SCALES_MOVE * steps:
            leaning = q * emphasis
            best = (wanted * leaning).sum(2, keepdim=True) / (q * leaning).sum(2, keepdim=True)
            a = torch.where(best > 0, best, a)
        z = q * a
        multiplier = wanted.sub_(z).div_(growth)
    return q, a * first
