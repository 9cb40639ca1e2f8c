"""Keeps an entropy-coded file to its size while its layers are fitted one after another.

The size is a constraint whose multiplier is the coarseness c of grids.py. Before each layer, c is set so that

    the bytes of the finished layers + the predicted bytes of all the others at c = the limit

A layer that then comes out further off than the others can make up for is rounded again.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cbp_compress.errors import InputError
from cbp_compress.method.constrained_layer import Start, divide
from cbp_compress.method.constraint import codes
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.schemes import CODED, Scheme
from cbp_compress.packing.entropy import coded_size
from cbp_compress.packing.sizes import Sizes
from cbp_compress.packing.unpacking.matrices import MOST_WEIGHTS_A_BYTE
from cbp_compress.quantize.allocation.grids import LayerGrids
from cbp_compress.quantize.allocation.widths import bytes_of
from cbp_compress.quantize.solve.solver import Grid

T = TypeVar("T")
Layers = Mapping[str, tuple[Tensor, Scheme | None, Start | None]]  # by key, weights that are on their levels

_AIM = 0.991  # of the limit: the file must be within it, and within 2% of it
_SLACK = 0.004  # of the limit, by which it may miss that aim
_MADE_UP = 0.04  # of the later layers' bytes, which they can give or take at next to no cost
_OWED = 0.05  # of their bytes: the most that the last layers pay towards the aim, so that a tiny one is not starved
_MOST_ROUNDS = 8
_ROWS_AT_ONCE = 4096
_POINTS_AN_OCTAVE, _MOST_POINTS = 2, 40
_SOLVER_LEAST_BITS = 0.25  # a weight: it takes about plain rounding's, and keeps so many where that leaves only zeros
_TRUST = 0.02  # that guess counts as much as this share of the file
_FADING = 0.85  # of what a finished layer says of that guess, with each layer after it
_CAUTION = 1.04  # times the later layers' bytes: to starve the last ones costs far more than to spoil them
_MOST_RISE = 2.0  # of c over its plan: beyond it, the rows that matter least are given up first
_LAST_RESORT = 16  # times the coarsest steps: every weight is then 0
LEAST_BITS = 0.5  # a weight, on average: no network that was tried survives less


def is_free(layer: PlannedLayer, capped: bool) -> bool:
    """Whether the rate chooses its levels. With `capped`, its scheme has the most levels that it may take."""
    return not layer.pinned and not (capped and layer.scheme and len(layer.scheme.levels) < len(CODED[0].levels))


def check_download(model: nn.Module, plan: Sequence[PlannedLayer], sizes: Sizes, limit: int, ranges: bool) -> int:
    """The limit, less the activations' ranges if they are wanted or cost little. Refuses too small a limit."""
    smallest = sizes.base + sum(
        bytes_of(model.get_parameter(x.key), x.scheme, sizes)
        if x.pinned
        else sizes.of_coded(len(model.get_parameter(x.key)), int(LEAST_BITS * x.weights / 8) + 16)
        for x in plan
    )
    if limit < (smallest := math.ceil((smallest + sizes.ranges * ranges) / _AIM)):
        raise InputError(
            f"The model does not fit a download of {limit:,} bytes. Give --max-download {smallest} or more, or pin "
            "fewer layers."
        )
    return limit - sizes.ranges * (ranges or sizes.ranges < _SLACK * limit)


@dataclass
class Rate:
    limit: int
    sizes: Sizes
    layers: Mapping[str, LayerGrids]
    points: NDArray[np.float64]  # log c
    curves: Mapping[str, NDArray[np.float64]]  # predicted bytes at those, for every layer
    losses: Mapping[str, NDArray[np.float64]]
    spent: dict[str, tuple[int, float]] = field(default_factory=dict)  # by finished layer, its bytes and its log c

    @classmethod
    def of(
        cls,
        model: nn.Module,
        plan: Sequence[PlannedLayer],
        sensitivities: Mapping[str, Tensor],
        sizes: Sizes,
        limit: int,
        capped: bool,
    ) -> Self:
        """`model` is the float one, and stays as it is."""
        layers = {}
        for layer in plan:
            if is_free(layer, capped):
                most = len(layer.scheme.levels) if capped and layer.scheme else math.inf
                rows = model.get_parameter(layer.key).detach().flatten(1)
                schemes = [x for x in CODED if len(x.levels) <= most]
                layers[layer.key] = LayerGrids(rows, sensitivities[layer.key], schemes, layer.kind == "table")
        ranges = [each for each in (x.coarseness_range() for x in layers.values()) if each[1]] or [(1.0, 2.0)]
        low, high = math.log(min(low for low, _ in ranges)), math.log(max(high for _, high in ranges))
        for grids in layers.values():
            grids.last_resort = math.exp(high)
        high += math.log(_LAST_RESORT)
        points = np.linspace(low, high, min(_MOST_POINTS, 2 + int((high - low) / math.log(2) * _POINTS_AN_OCTAVE)))
        curves = {
            x.key: np.full(len(points), float(bytes_of(model.get_parameter(x.key), x.scheme, sizes))) for x in plan
        }
        losses = {x.key: np.zeros(len(points)) for x in plan}
        for key, grids in layers.items():
            bits, losses[key] = np.array([grids.predict(math.exp(point)) for point in points]).T
            overhead = sizes.of_coded(len(grids.rows), 16)
            least = _SOLVER_LEAST_BITS * grids.rows.numel() * (points <= math.log(grids.last_resort))
            bits = np.maximum(np.minimum.accumulate(bits), least)
            curves[key] = overhead + np.maximum(bits / 8, grids.rows.numel() / MOST_WEIGHTS_A_BYTE)
        return cls(limit, sizes, layers, points, curves, losses)

    def size_curve(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The file's predicted bytes and loss at each point, the largest file first."""
        return (self.sizes.base + np.sum(list(self.curves.values()), 0)) / _AIM, np.sum(list(self.losses.values()), 0)

    def smallest(self) -> int:
        """That needs no last resort."""
        return math.ceil(self._at(self.size_curve()[0], self.points[-1] - math.log(_LAST_RESORT)))

    def spare_bytes(self) -> int:
        """Once every layer is finished."""
        return self.limit - self.sizes.base - sum(size for size, _ in self.spent.values())

    def _at(self, curve: NDArray[np.float64], point: float) -> float:
        return float(np.interp(point, self.points, curve))

    def _waiting(self, but: Iterable[str] = ()) -> tuple[NDArray[np.float64], float]:
        """The curve of the free layers that are still to come, corrected by how the finished ones came out, and the
        bytes that those leave for them."""
        done = [(size, self._at(self.curves[key], at)) for key, (size, at) in self.spent.items() if key in self.layers]
        true, predicted = _TRUST * self.limit + _FADING ** np.arange(len(done))[::-1] @ np.reshape(done, (-1, 2))
        keys = [key for key in self.curves if key not in self.spent and key not in but]
        curve = sum((self.curves[key] for key in keys if key in self.layers), np.zeros(len(self.points)))
        fixed = sum(self.curves[key][0] for key in keys if key not in self.layers)
        taken = self.sizes.base + sum(size for size, _ in self.spent.values())
        return curve * _CAUTION * true / predicted, _AIM * self.limit - taken - fixed

    def _point_for(self, curve: NDArray[np.float64], room: float) -> float:
        return float(np.interp(-room, -curve, self.points))

    def _point_near(self, point: float, curve: NDArray[np.float64], room: float) -> float:
        """For the aim while many bytes are to come. The last few move from `point` only to keep within the slack."""
        there = self._at(curve, point)
        free = max(0.0, _SLACK * self.limit - _OWED * there)
        if abs(there - room) <= free:
            return point
        return self._point_for(curve, room + math.copysign(free, there - room))

    def _next_point(self) -> float:
        points = [point for key, (_, point) in self.spent.items() if key in self.layers]
        return self._point_near(points[-1], *self._waiting()) if points else self._point_for(*self._waiting())

    def predicted_losses(self) -> dict[str, float]:
        point = self._next_point()
        return {key: self._at(curve, self.spent.get(key, (0, point))[1]) for key, curve in self.losses.items()}

    def _bytes_of(self, symbols: Tensor, level_count: int) -> int:
        rows = symbols.flatten(1).to(torch.uint8).cpu().numpy()
        return min(self.sizes.of_coded(len(rows), coded_size(rows)), self.sizes.of_layer(rows.shape, level_count))

    def chooses(self, key: str) -> bool:
        return key in self.layers

    def without(self, keys: Collection[str]) -> Self:
        """As if those layers were still to come."""
        return replace(self, spent={key: x for key, x in self.spent.items() if key not in keys})

    def round(self, key: str, attempt: Callable[[Grid], tuple[T, Tensor]]) -> tuple[T, Scheme]:
        """`attempt` rounds the free layer `key` on a grid, and gives its result and the codes of all rows, or of a
        sample of them."""
        (others, room), own = self._waiting([key]), self.curves[key]
        point, tried = self._next_point(), []
        too_fine, too_coarse, planned = -math.inf, math.inf, self._point_for(*self.without(self.spent)._waiting())
        for _ in range(_MOST_ROUNDS):
            grid = self.layers[key].grid(math.exp(point), _MOST_RISE * math.exp(planned))
            result, symbols = attempt(grid)
            size = self._bytes_of(symbols, len(grid.scheme.levels)) * len(self.layers[key].rows) // len(symbols)
            excess = size + self._at(others, point) - room
            # The nearest counts, and of those that are not too large if there are any.
            tried.append(((excess > self._leeway(others, point), abs(excess)), size, point, result, grid.scheme))
            tried = [min(tried, key=lambda each: each[0])]
            if abs(excess) <= self._leeway(others, point):
                break
            too_fine, too_coarse = (point, too_coarse) if excess > 0 else (too_fine, point)
            following = self._point_near(point, others + own * size / self._at(own, point), room)
            if not too_fine < following < too_coarse:
                following = (too_fine + too_coarse) / 2
            if not math.isfinite(following):  # its steps are at their finest, or their coarsest
                break
            point = following
        _, size, point, result, scheme = tried[0]
        self.spent[key] = size, point
        return result, scheme

    def _leeway(self, others: NDArray[np.float64], point: float) -> float:
        there = self._at(others, point)
        return _SLACK * self.limit + min(_MADE_UP * there, (there - others[-1]) / 2)

    def _bytes_now(self, weight: Tensor, scheme: Scheme | None, start: Start | None) -> int:
        rows = weight.detach().flatten(1)
        if scheme and start:
            parts = zip(rows.split(_ROWS_AT_ONCE), start.scale.flatten(1).split(_ROWS_AT_ONCE), strict=True)
            symbols = torch.cat([codes(divide(*part), scheme).to(torch.uint8) for part in parts])
            return self._bytes_of(symbols, len(scheme.levels))
        return self._bytes_of(divide(127 * rows, rows.abs().amax(1, keepdim=True)).round() + 127, 0)

    def count(self, layers: Layers) -> None:
        """For layers with fixed levels, and for those whose codes have changed."""
        for key, layer in layers.items():
            self.spent[key] = self._bytes_now(*layer), self.spent.get(key, (0, 0.0))[1]

    def allows(self, layers: Layers) -> bool:
        """Whether finished layers may be as they now are."""
        growth = sum(self._bytes_now(*layer) - self.spent[key][0] for key, layer in layers.items())
        others, room = self._waiting()
        point = self._next_point()
        return bool(growth <= max(0, room - self._at(others, point) + self._leeway(others, point)))

    def as_choice(self) -> dict[str, Any]:
        """As Allocator.widths gives it."""
        sizes, losses = self.size_curve()
        curve = [[int(size), float(loss)] for size, loss in zip(sizes[::-1], losses[::-1], strict=True)]
        return {"losses": self.predicted_losses(), "curve": curve, "culprits": {"layers": [], "bytes": 0, "share": 0.0}}
