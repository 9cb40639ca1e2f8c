"""A layer's levels and steps for an entropy-coded file, and the bytes that they are going to take.

The file minimises  loss + μ × bits.  Rounding row r in steps of Δ adds g_r h Δ² / 12 to the loss for each weight, where
g_r h is the row's sensitivity. Halving Δ costs a bit. So at the optimum every weight adds the same loss:

    Δ_r = c / √(g_r h)

for one *coarseness* c, which stands for the multiplier: μ = c² ln 2 / 6. This is reverse water-filling (Cover and
Thomas, section 10.3), with the two-sided curvature of K-FAC.

That holds while the error is small beside the weights. Once a layer's steps pass its weights' size, restoring its gain
magnifies the error and ReLUs rectify it, so from there its steps grow only with √c.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import divide
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.packed_model import MOST_LEVELS
from cbp_compress.quantize.solve.solver import Grid, dead_zone, toward_zero

# What a bit is worth, in squared steps. Theory gives 0.115 for plain rounding; the solver leaves less error than that,
# and a wide dead zone takes away faint signals that the squared error hardly shows.
_PRICE = 0.04
_COARSEST = 4.0  # times a row's root mean square: beyond it the row is gone, and no second-order estimate holds
_COARSEST_TOKEN = 1.6  # the same in a table: however rare a token is, it must stay itself
_FINEST = 1 / 40  # of the same: int8 resolves no more
# Fewer levels take less memory, and are taken for so much more error. 255 take twice the memory of 15.
_NEARLY_AS_GOOD, _WORTH_A_BYTE = 1.03, 1.2
_SAMPLE, _FEWEST_ROWS = 1 << 13, 24  # weights that stand for a layer
_WEIGHTS_AT_ONCE = 1 << 22  # that are sorted, which takes three times their memory
_RANKS = 24  # that stand for a row's sizes
_REACHES = (1.0, 0.85, 0.7, 0.55, 0.42, 0.3, 0.2)  # of a row's largest weight
_OCTAVE_PARTS = 2.5  # as the coder's classes


def _scales_of_least_error(rows: Tensor, schemes: Sequence[Scheme]) -> list[Tensor]:
    """For each scheme. A finer scale would cut off more of a row's large weights than it gains on the small ones."""
    if len(rows) > (count := max(1, _WEIGHTS_AT_ONCE // rows.shape[1])):
        return list(map(torch.cat, zip(*(_scales_of_least_error(x, schemes) for x in rows.split(count)), strict=True)))
    edges = torch.logspace(0, math.log10(rows.shape[1] + 1), _RANKS + 1).round().long().unique().to(rows.device) - 1
    sizes = rows.abs().sort(1, descending=True).values[:, (edges[:-1] + edges[1:] - 1) // 2, None]
    scales, counts = sizes[:, :1] * rows.new_tensor(_REACHES), edges.diff()[:, None]
    errors = (((quantize(divide(sizes, scales), x) * scales - sizes).square() * counts).sum(1) for x in schemes)
    return [scales[:, 0].gather(1, error.argmin(1, keepdim=True)) for error in errors]


@dataclass
class LayerGrids:
    """Once the weights are summed up, its many small trials are on the host, so that no GPU is waited for."""

    rows: Tensor  # the pretrained weights, an output in each row
    sensitivity: Tensor  # g h, as a column
    schemes: Sequence[Scheme]  # that it may take, the narrowest first. Each has a level at 0.
    is_table: bool = False
    last_resort: float = math.inf  # the c from which steps grow even beyond that, so that any size can be met

    def __post_init__(self) -> None:
        self._coarsest = _COARSEST_TOKEN if self.is_table else _COARSEST
        self._size = torch.linalg.vector_norm(self.rows, dim=1, keepdim=True).cpu() / math.sqrt(self.rows.shape[1])
        self.sensitivity = self.sensitivity.cpu()
        every = min(max(1, self.rows.numel() // _SAMPLE), max(1, len(self.rows) // _FEWEST_ROWS))
        self._chosen = slice(0, None, every)
        self._sample = self.rows[self._chosen, :: max(1, self.rows[self._chosen].numel() // _SAMPLE)].contiguous().cpu()
        natural = (self._size * self.sensitivity.sqrt()).flatten()  # the c at which each row's step is its size
        self._natural = natural[natural > 0].sort().values
        self._knee = float(self._natural.median()) if len(self._natural) and not self.is_table else math.inf
        self._finest = {
            x: scale.cpu()
            for x, scale in zip(self.schemes, _scales_of_least_error(self.rows, self.schemes), strict=True)
        }

    def _steps(self, coarseness: float, last_resort: float) -> Tensor:
        coarsest = self._coarsest * max(1.0, coarseness / min(last_resort, self.last_resort))
        coarseness /= math.sqrt(math.hypot(1, coarseness / self._knee))
        return (coarseness * self.sensitivity.rsqrt()).clamp(_FINEST * self._size, coarsest * self._size)

    def _grid(self, scheme: Scheme, steps: Tensor) -> Grid:
        scale = torch.maximum(steps / scheme.least_level, self._finest[scheme])
        # Where the levels run out, the step is coarser than it should be, and a bit is worth less of it.
        return Grid(scheme, scale, _PRICE * divide(steps, scale).square())

    def _trial(self, grid: Grid, deadened: bool) -> tuple[Tensor, Tensor]:
        """A sample's weights and their levels, in units of the scale."""
        assert grid.scale is not None and grid.price is not None
        w = divide(self._sample, grid.scale[self._chosen])
        drawn = toward_zero(w, dead_zone(w, grid.price[self._chosen], grid.scheme)) if deadened else w
        return w, quantize(drawn, grid.scheme)

    def _error(self, grid: Grid, deadened: bool = False) -> float:
        assert grid.scale is not None
        w, q = self._trial(grid, deadened)
        return float((self.sensitivity * grid.scale.square())[self._chosen].mul((w - q).square()).mean())

    def grid(self, coarseness: float, last_resort: float = math.inf) -> Grid:
        steps = self._steps(coarseness, last_resort)
        grids = [self._grid(scheme, steps) for scheme in self.schemes]
        errors = [self._error(grid) for grid in grids]
        errors[-1] *= _WORTH_A_BYTE / _NEARLY_AS_GOOD if len(self.schemes[-1].levels) > MOST_LEVELS else 1
        return next(grid for grid, error in zip(grids, errors, strict=True) if error <= _NEARLY_AS_GOOD * min(errors))

    def predict(self, coarseness: float) -> tuple[float, float]:
        """The bits and the loss of plain rounding, roughly."""
        grid = self.grid(coarseness)
        w, q = self._trial(grid, True)
        sizes = w.abs()
        expected = divide(sizes.mean(1, keepdim=True) * sizes.mean(0), sizes.mean()) / grid.scheme.least_level
        contexts = (expected.clamp(2**-4, 2**6).log2() * _OCTAVE_PARTS).round()
        symbols = (q / grid.scheme.least_level).round()
        count = self.rows.numel()
        return count * (_entropy(512 * contexts + symbols) - _entropy(contexts)), count * self._error(grid, True)

    def coarseness_range(self) -> tuple[float, float]:
        """Beyond which hardly any row's step changes."""
        if not len(natural := self._natural):
            return math.inf, 0.0
        high = self._coarsest * float(natural[-1 - len(natural) // 100])
        return _FINEST * float(natural[len(natural) // 10]), high * max(1.0, high / self._knee)


def _entropy(symbols: Tensor) -> float:
    whole = symbols.flatten().long()
    shares = torch.bincount(whole - whole.min()) / len(whole)
    return float(torch.special.entr(shares).sum()) / math.log(2)
