"""The constraint-failure score: how far the weights are from their levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

MAX_CFS = 0.05
MAX_FORCING_COST = 0.25  # after a fit it is below 0, since the layers make up for each other's rounding
_HARMLESS = 0.05  # a divergence that costs about a point: below it, the cost is counted as a share of this


@dataclass(frozen=True)
class Forcing:
    """The divergence from the float model on held-out inputs, before and after the weights are forced."""

    before: float
    after: float

    @property
    def cost(self) -> float:
        """The share of the divergence that forcing added."""
        return (self.after - self.before) / max(self.after, _HARMLESS)

    def failure(self, way_out: str) -> str | None:
        if self.cost <= MAX_FORCING_COST:
            return None
        return (
            f"Forcing the weights to their levels raised the held-out divergence from {self.before:.3g} to "
            f"{self.after:.3g}: they had not settled there. {way_out}"
        )


@dataclass(frozen=True)
class LayerCFS:
    name: str
    weights: int
    cfs: float
    relative_cfs: float
    changing: int = 0  # weights whose level changed in the last tenth of the run


@dataclass(frozen=True)
class CFS:
    """`cfs` is the paper's mean of Y(w), in weight units. `relative_cfs` is the mean of Y(w) / a."""

    cfs: float
    relative_cfs: float
    layers: tuple[LayerCFS, ...]

    @classmethod
    def of(cls, layers: Sequence[LayerCFS]) -> Self:
        total = sum(layer.weights for layer in layers) or 1
        return cls(
            sum(layer.cfs * layer.weights for layer in layers) / total,
            sum(layer.relative_cfs * layer.weights for layer in layers) / total,
            tuple(layers),
        )

    @property
    def changing(self) -> int:
        return sum(layer.changing for layer in self.layers)

    def failure(self, limit: float, way_out: str) -> str | None:
        """Why the gate fails at this limit, or None if it passes."""
        if self.relative_cfs <= limit:
            return None
        worst = sorted(self.layers, key=lambda layer: -layer.relative_cfs)[:3]
        names = ", ".join(f"{layer.name} ({layer.relative_cfs:.3g})" for layer in worst)
        return (
            f"The relative CFS is {self.relative_cfs:.3g}, above the limit of {limit:g}: "
            f"the weights have not settled on their levels. The worst layers are {names}. {way_out}"
        )
