"""The limits on model.cbp that a run must keep to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import nn

from cbp_compress.allocation.rate import check_download
from cbp_compress.allocation.widths import room, widths_of
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.packing.sizes import Sizes


@dataclass(frozen=True)
class Limits:
    """In bytes, after what is set aside for the activations' ranges."""

    sizes: Sizes | None = None
    narrowest: str = "binary"
    in_place: int | None = None
    download: int | None = None
    points: float | None = None  # of accuracy that may be lost, for the smallest download

    @classmethod
    def checked(
        cls,
        model: nn.Module,
        plan: Sequence[PlannedLayer],
        sizes: Sizes,
        narrowest: str,
        ranges: bool,
        *,
        max_bytes: int | None,
        max_download: int | None,
        points: float | None = None,
    ) -> Self:
        """From the user's. Refuses one that cannot be met."""
        widths = widths_of(plan, narrowest, bool(max_download or points))
        in_place = max_bytes and room(model, widths, sizes, max_bytes, ranges)
        download = max_download and check_download(model, plan, sizes, max_download, ranges)
        return cls(sizes, narrowest, in_place, download, points)

    @property
    def is_coded(self) -> bool:
        return bool(self.download or self.points)

    def leaves_coarse(self, plan: Sequence[PlannedLayer]) -> bool:
        """Whether most of the constrained weights will be binary or ternary."""
        votes = sum(x.weights if len(x.scheme.levels) <= 3 else -x.weights for x in plan if x.scheme)
        return votes > 0 and not (self.in_place or self.is_coded)
