"""One layer's weights, such that the quantized network's input x gives the float network's output y.

    w = w₀ + (y - x w₀ᵀ)ᵀ x (xᵀx + λ)⁻¹

is ridge regression toward the pretrained weights w₀, and the solver then puts w on its levels. The ridge λ is chosen
on rows of unseen inputs, up to infinity, which leaves w₀. Plain rounding is taken where it does better on those rows.

Under much noise, least squares gives up the directions of small variance. But rare, large signals lie there, such as
the evidence for one class of a thousand. sharpening.py brings back what the rows show of them. A layer that is fitted
*alone* keeps them all: its x is the float network's, so it makes up for nothing, and only w₀ is put on its levels.
It takes no G either, which knows only the signals of its few inputs.
"""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Site
from cbp_compress.graph.walk import Walks
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import Start, divide, round_to_int8
from cbp_compress.method.constraint import codes
from cbp_compress.method.schemes import Scheme
from cbp_compress.quantize.allocation.rate import Rate
from cbp_compress.quantize.solve.covariance import damped_covariance, products
from cbp_compress.quantize.solve.layer_rows import Rows, gather_rows, row_count
from cbp_compress.quantize.solve.metrics import MOST_CHANNELS, damped
from cbp_compress.quantize.solve.sharpening import is_sharpened, sharpened
from cbp_compress.quantize.solve.solver import FEWEST_STEPS, Curvature, Grid, narrowed, round_plainly, round_weights
from cbp_compress.transfers import solvers_place

MOST_DEPTH, _LEAST_DEPTH = 2304, 288  # of one covariance: a wider layer is fitted in slices
_SOLVER_WORK = 1e8  # multiply-adds for a layer, for each input of the fit
_MOST_OVERWORK = 6  # times that, which a large layer may take for its fewest steps before it gets thinner slices
_MOST_STEPS = 400  # four times as many lower a layer's error by under 3%
_RIDGES = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, math.inf)  # of the mean variance; the error is flat between them
UNSEEN_ROWS = 2000  # enough to tell those apart
_NOISE_FLOOR = 0.3  # of the mean variance, for a layer that is fitted alone: its inputs will be noisy all over
_SPECTRUM_BANDS = 16  # a single direction's unseen variance is too noisy to go by
GAIN_ROWS = 8192  # both variances come from the same rows, so few will do
_GAIN_RANGE = 0.5, 2.0  # beyond it a channel is mostly noise


class SolverPlan(NamedTuple):
    slices: int
    steps: int
    couples: bool  # the outputs make up for each other's errors, under G


def solver_plan(depth: int, outputs: int, fit_size: int, groups: int = 1) -> SolverPlan:
    """A step takes two products with the inputs' eigenvectors, and two with the outputs' if it couples those."""
    work = fit_size * _SOLVER_WORK
    width = int(_MOST_OVERWORK * work / (FEWEST_STEPS * 2 * outputs * depth))
    slices = -(-depth // max(_LEAST_DEPTH, min(width, int(MOST_DEPTH / math.sqrt(groups)))))  # each has a covariance
    couples = outputs <= min(MOST_CHANNELS, max(_LEAST_DEPTH, width))
    affordable = work / (2 * outputs * depth * (depth / slices + outputs * couples))
    return SolverPlan(slices, int(max(FEWEST_STEPS, min(affordable, 40 + fit_size / 2, _MOST_STEPS))), couples)


def _ridge_step(H: Curvature, moments: Tensor, unseen_x: Tensor, unseen_lack: Tensor) -> Tensor:
    """The change of the weights that best makes up what the unseen rows lack. Those are in H's eigenbasis."""
    moments = H.to_eigenbasis(moments)
    errors = [(unseen_lack - unseen_x @ (moments / (H.values + ridge)).mT).square().sum() for ridge in _RIDGES]
    ridge = _RIDGES[int(torch.stack(errors).argmin())]
    return H.weights_from_eigenbasis(moments / (H.values + ridge))


def _widened_to_unseen(H: Curvature, unseen_x: Tensor, floor: float) -> Curvature:
    """Directions that the rows hardly took are less empty on other inputs, and the solver would hide errors there."""
    ratio, reach = unseen_x.square().mean(1, keepdim=True) / H.values, H.values.shape[2] // _SPECTRUM_BANDS // 2
    widened = copy.copy(H)
    widening = F.avg_pool1d(ratio, 2 * reach + 1, 1, reach, count_include_pad=False).clamp_min(1)
    widened.values = (H.values * widening + floor) / (1 + floor)
    return widened


class _Rounded(NamedTuple):
    """As matrices."""

    weights: Tensor
    scale: Tensor | None = None
    latent: Tensor | None = None  # where each weight would best lie were it alone free, in units of the scale


@dataclass
class _Problem:
    """Both sets of rows are centred on the means of the seen ones, which the ranks share among them."""

    pretrained: Tensor
    seen: Rows
    unseen: Rows
    count: int  # of the seen rows on all ranks
    alone: bool
    G: Tensor | None
    fit_size: int
    hardware: Hardware
    convolves: bool
    _curvatures: dict[int, Curvature] = field(default_factory=dict)  # by slice, should the layer be rounded again

    def solve(self, grid: Grid | None) -> _Rounded:
        """The fitted weights, or the plainly rounded ones if those do better on the unseen rows."""
        plain = _Rounded(self.pretrained)
        if grid:
            levels, scale, latent = round_plainly(self.pretrained, grid)
            plain = _Rounded(levels * scale, scale, latent)
        best = min(self._fitted(grid), plain, key=lambda each: self.unseen_error(each.weights))
        return self.hardware.share(best)  # on GPUs, the ranks' results differ slightly

    def _fitted(self, grid: Grid | None) -> _Rounded:
        w, hardware = self.pretrained.clone(), self.hardware
        slices, steps, couples = solver_plan(w.shape[2], w.shape[1], self.fit_size, len(w))
        G = self.G if couples else None
        autocast = hardware.autocast if len(w) == 1 else nullcontext  # small products are slow in 16 bits
        lack, unseen_lack = (rows.y - rows.outputs(w) for rows in (self.seen, self.unseen))
        latent = torch.empty_like(w)
        for first in range(slices):  # each has all the taps of some channels, and takes up the errors of those before
            x, before = self.seen.x[..., first::slices].contiguous(), w[..., first::slices].contiguous()
            unseen_x = self.unseen.x[..., first::slices].float()
            H = self._curvatures.get(first) or Curvature(damped_covariance(hardware.total(products(x)), self.count))
            if grid and grid.price is not None:
                self._curvatures[first] = H
            rotated, weights = H.to_eigenbasis(unseen_x), before
            if first or not self.alone:  # or nothing is lacking
                moments = hardware.total((lack.mT.to(x.dtype) @ x).float()) / self.count
                weights = before + _ridge_step(H, moments, rotated, unseen_lack)
                if is_sharpened(self.convolves, len(w), slices, w.shape[1], w.shape[2]):
                    given, y = self._some_outputs(weights)
                    weights = sharpened(weights[0], given[0], y[0], hardware)[None]
            real = weights
            if grid:
                with autocast():
                    widened = _widened_to_unseen(H, rotated, _NOISE_FLOOR * self.alone)
                    q, scale = round_weights(real, widened, G, grid, steps)
                    weights, grid = q * scale, grid._replace(scale=scale)
                    slope = (weights - real) @ H.matrix / H.diagonal
                    slope = slope if G is None else G @ slope / G.diagonal(0, 1, 2)[..., None]
                    latent[..., first::slices] = q - divide(slope, scale)
            if first + 1 < slices:
                weights = hardware.share(weights)
                lack -= x @ (weights - before).mT.to(x.dtype)
                unseen_lack -= unseen_x @ (weights - before).mT
            w[..., first::slices] = weights
        return _Rounded(w, grid.scale, latent) if grid else _Rounded(w)

    def _some_outputs(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Those that w gives, and those that it should give."""
        some = slice(0, None, 1 + len(self.seen) // GAIN_ROWS)
        return (self.seen.x[:, some] @ w.mT.to(self.seen.x.dtype)).float(), self.seen.y[:, some]

    def unseen_error(self, w: Tensor) -> float:
        lack = self.unseen.y - self.unseen.outputs(w)
        return float((lack * (lack if self.G is None else lack @ self.G)).sum())

    def gain(self, w: Tensor) -> Tensor:
        """Least squares shrinks what it cannot predict, and from layer to layer the signal would fade.

        The gain restores the output's variance. Alone, it restores the response to the signal: E[ŷ | y] = y.
        """
        given, y = self._some_outputs(w)
        wanted, own, shared = (self.hardware.total(x.sum(1)) for x in (y * y, given * given, y * given))
        gain = wanted / shared.abs() if self.alone else (wanted / own).sqrt()
        return gain.nan_to_num(1, 1, 1).clamp(*_GAIN_RANGE)[..., None]


def _aim_at_the_sum(seen: Rows, unseen: Rows, hardware: Hardware) -> None:
    """The layer makes up for its shortcut's error. A channel that adds little of its own is not blown up for that."""
    if seen.shortcut_error is not None and unseen.shortcut_error is not None:
        own = hardware.total(seen.y.var(1, correction=0, keepdim=True))
        share = divide(own, own + hardware.total(seen.shortcut_error.square().mean(1, keepdim=True)))
        for rows, error in ((seen, seen.shortcut_error), (unseen, unseen.shortcut_error)):
            rows.y.addcmul_(error, share)
            rows.shortcut_error = None


class Fitted(NamedTuple):
    scheme: Scheme | None
    start: Start | None
    mean: Tensor  # of each of its outputs
    spread: Tensor  # its root mean square about that


class Layer(NamedTuple):
    key: str
    weight: Tensor
    geometry: Geometry
    shift: Tensor | None = None  # its bias, or the mean of the BatchNorm after it
    bias: Tensor | None = None
    has_a_norm: bool = False


def _matrix(layer: Layer) -> Tensor:
    w = layer.geometry.matrix(layer.weight)
    return w.to(solvers_place(w), copy=True)


@dataclass
class RowFit:
    """Fits a layer to rows of its inputs."""

    kept_in_int8: bool
    hardware: Hardware
    rate: Rate | None = None
    alone: bool = False

    def narrowed(self, w: Tensor) -> Tensor:
        with self.hardware.autocast() if len(w) == 1 else nullcontext():
            return narrowed(w)

    def __call__(
        self, layer: Layer, seen: Rows, unseen: Rows, scheme: Scheme | None, metric: Tensor | None, fit_size: int
    ) -> Fitted:
        """Changes the layer's weight, and its shift. `seen` are this rank's share."""
        key, weight, geometry, shift, bias, has_a_norm = layer
        problem, x_mean, y_mean = self._problem(layer, seen, unseen, metric, fit_size)

        def attempt(grid: Grid) -> tuple[_Rounded, Tensor]:
            rounded = problem.solve(grid)
            assert rounded.scale is not None
            return rounded, codes(divide(rounded.weights, rounded.scale), grid.scheme).flatten(0, 1)

        if self.rate and self.rate.chooses(key):
            rounded, scheme = self.rate.round(key, attempt)
        else:
            rounded = problem.solve(Grid(scheme) if scheme else None)
        spread = (self.hardware.total(problem.seen.y.square().sum(1)) / problem.count).sqrt()
        gain = problem.gain(rounded.weights)
        weight.copy_(geometry.weight(rounded.weights * gain))
        if self.kept_in_int8 and not scheme:
            round_to_int8(weight)
        if shift is not None:
            moved = (y_mean - x_mean @ geometry.matrix(weight).to(x_mean.device).mT).flatten()
            shift.add_(moved.to(shift.device), alpha=-1 if has_a_norm else 1)

        start = None
        if rounded.scale is not None and rounded.latent is not None:
            scale = (rounded.scale * gain).view(-1, *[1] * (weight.ndim - 1))
            start = Start(scale.to(weight.device), geometry.weight(rounded.latent).to(weight.device))
        mean = (x_mean @ geometry.matrix(weight).to(x_mean.device).mT).flatten().to(weight.device)
        return Fitted(scheme, start, mean if bias is None else mean + bias, spread.flatten().to(weight.device))

    def _problem(
        self, layer: Layer, seen: Rows, unseen: Rows, metric: Tensor | None, fit_size: int
    ) -> tuple[_Problem, Tensor, Tensor]:
        """With the means of the quantized network's inputs, and of the outputs that are aimed at."""
        w, hardware = _matrix(layer), self.hardware
        _aim_at_the_sum(seen, unseen, hardware)
        count = sum(hardware.gather(len(seen)))
        centred = layer.shift is not None and count > 1
        x_mean, y_mean = (hardware.total(x) / count * centred for x in (seen.x_sum(), seen.y.sum(1, keepdim=True)))
        for rows in (seen, unseen):
            rows.centre(x_mean, y_mean, self.narrowed(w[:, :1]).dtype)
        G = None if metric is None or len(w) > 1 or self.alone else damped(metric.to(w.device))
        convolves = bool(layer.geometry.kernel)
        return _Problem(w, seen, unseen, count, self.alone, G, fit_size, hardware, convolves), x_mean, y_mean


def fit_site(
    fit: RowFit, site: Site, walks: tuple[Walks, Walks], scheme: Scheme | None, metric: Tensor | None, fit_size: int
) -> Fitted:
    """The layer before which the walks have stopped: this rank's seen ones, and the unseen ones."""
    weight, shift, bias = (walks[0].student.fixed.get(node) for node in (site.node.args[1], site.shift, site.bias))
    assert weight is not None
    layer = Layer(site.key, weight, Geometry.of(site.node, weight), shift, bias, bool(site.norm))
    pretrained = fit.narrowed(_matrix(layer).mT)
    groups, depth, outputs = pretrained.shape
    wanted = row_count(depth, groups * outputs, groups, fit_size)
    seen = gather_rows(site, walks[0], -(-wanted // fit.hardware.ranks), pretrained, fit.alone)
    unseen = gather_rows(site, walks[1], min(wanted, UNSEEN_ROWS), pretrained, fit.alone)
    return fit(layer, seen, unseen, scheme, metric, fit_size)
