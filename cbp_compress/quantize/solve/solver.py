"""Levels q and scales a that minimise tr(G E H Eᵀ), where E = a q - w is a layer's error.

H is the covariance of its inputs, and G that of the loss's gradient over its outputs. Weights are
groups × outputs × depth, H is groups × depth × depth, and G is 1 × outputs × outputs.

The method is ADMM (Boyd et al., 2011, section 9.1), under a penalty ρ that rises until its two copies agree:

    x = argmin  tr(G (x - w) H (x - w)ᵀ) + ρ |x - z + u|²     real weights, solved in the eigenbases of G and H
    z = a quantize((x + u) / a)                               a copy on the levels
    u = u + x - z                                             a multiplier for each weight, as CBP's λ

Where the file is entropy-coded, the loss includes each level's bits at a price. For Laplace's distribution those grow
in proportion to the level's size, so z takes x + u a little toward 0 before it rounds.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import divide, least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import Scheme

Autocast = Callable[[], AbstractContextManager[Any]]

FEWEST_STEPS = 25  # with fewer, the two copies end apart
_FIRST_PENALTY, _LAST_PENALTY = 0.1, 1.2  # where the loss's mean curvature is 1
_OVERSHOOT = 1.3  # over-relaxation (Boyd et al., section 3.4.3), which saves steps
_SCALES_MOVE = 0.2  # from this share of the steps on: before it, the levels are still unsettled
_LEAST_EXPECTED = 0.05  # of a step: even among the smallest weights, one step costs no more than some 30 bits
_FAINTEST = 0.03  # of the mean variance: a dead channel must not set the penalty for the others
_FLATTEST = 1e-3  # of the mean curvature: below it lie the rounding errors of 16-bit products


class Grid(NamedTuple):
    """What a layer's weights may be. The tensors are columns, with a value for each output."""

    scheme: Scheme
    scale: Tensor | None = None  # None leaves it to the solver
    price: Tensor | None = None  # of a bit, as squared error in units of the scale


def dead_zone(w: Tensor, price: Tensor, scheme: Scheme, emphasis: Tensor | float = 1.0) -> Tensor:
    """How far each weight is drawn toward 0. w is in units of the scale, with its rows in the last axis."""
    sizes = w.abs()
    expected = divide(sizes.mean(-1, keepdim=True) * sizes.flatten(0, -2).mean(0), sizes.mean())
    bits_a_unit = 1 / math.log(2) / expected.clamp_min(_LEAST_EXPECTED * scheme.least_level)
    return (price / 2 * bits_a_unit / emphasis).clamp_max(scheme.least_level)


def toward_zero(x: Tensor, distance: Tensor) -> Tensor:
    return x - x.clamp(-distance, distance)


def round_plainly(w: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """Each weight by itself. Returns the levels, the scales, and the weights that were rounded, in units of those."""
    scale = least_squares_scale(w.flatten(0, -2), grid.scheme) if grid.scale is None else grid.scale.to(w.device)
    latent = divide(w, scale := scale.view(*w.shape[:-1], 1))
    if grid.price is not None:
        latent = toward_zero(latent, dead_zone(latent, grid.price.to(w.device).view_as(scale), grid.scheme))
    return quantize(latent, grid.scheme), scale, latent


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

    def to_eigenbasis(self, rows: Tensor) -> Tensor:
        """Rows with this covariance get the variances `values`."""
        rotated: Tensor = (rows / (self.unit * self.size.sqrt())) @ self.vectors
        return rotated

    def weights_from_eigenbasis(self, w: Tensor) -> Tensor:
        """Those that give from plain rows what w gives from rotated ones."""
        plain: Tensor = w @ self.vectors.mT / (self.unit * self.size.sqrt())
        return plain


def round_weights(w: Tensor, H: Curvature, G: Tensor | None, grid: Grid, steps: int) -> tuple[Tensor, Tensor]:
    """The levels and the scales. Without G, each output counts by itself."""
    scheme = grid.scheme
    first_scale = least_squares_scale(w.flatten(0, 1), scheme) if grid.scale is None else grid.scale.to(w.device)
    first_scale = first_scale.view(*w.shape[:2], 1)
    row_size = torch.where(first_scale > 0, first_scale, first_scale.mean() + 1e-20)
    curvature, unit, U = H.values, H.unit, None
    if G is not None:
        outputs = Curvature(G * (row_size / row_size.mean()) * (row_size / row_size.mean()).mT)
        curvature, unit, U = curvature * outputs.values.mT, unit * outputs.unit.mT, narrowed(outputs.vectors)
    V, emphasis = narrowed(H.vectors), H.unit.square()
    growth = (_LAST_PENALTY / _FIRST_PENALTY) ** (1 / steps)

    w, a, u = w / row_size, torch.ones_like(row_size), torch.zeros_like(w)
    z = q = w
    pull = None if grid.price is None else dead_zone(w, grid.price.to(w.device).view_as(a), scheme, emphasis)
    for step in range(steps):
        # x: from z - u toward w, in each direction as far as its curvature outweighs the penalty.
        start = z - u
        gap = ((start - w) * unit) @ V
        gap = gap if U is None else U.mT @ gap
        gap *= curvature / (curvature + _FIRST_PENALTY * growth**step)
        gap = gap if U is None else U @ gap
        x = start - gap @ V.mT / unit

        # z: the nearest levels to x + u, and the scales that suit them best.
        wanted = torch.lerp(z, x, _OVERSHOOT).add_(u)
        q = quantize(wanted / a if pull is None else toward_zero(wanted, pull), scheme)
        if grid.scale is None and step > _SCALES_MOVE * steps:
            weighted = q * emphasis
            best = (wanted * weighted).sum(2, keepdim=True) / (q * weighted).sum(2, keepdim=True)
            a = torch.where(best > 0, best, a)
        z = q * a

        # u: what z still lacks. It is the multiplier over ρ, so it shrinks as ρ grows.
        u = wanted.sub_(z).div_(growth)
    return q, a * first_scale
