"""The one allocator. From the layers' sensitivities it shares out the bytes, whichever limit the file has.

--max-bytes        fixed widths, by widening.py
--max-download     a step for each row, by grids.py, which rate.py holds to the size while the layers are fitted
--target-drop      the same, at the size that target.py finds
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor, nn

from cbp_compress.errors import InputError
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.packing.sizes import Sizes
from cbp_compress.quantize.allocation.rate import Rate, check_download
from cbp_compress.quantize.allocation.widening import cheap_culprits, curve, total, widenings
from cbp_compress.quantize.allocation.widths import bytes_of, predicted_loss, width_name, widths_of
from cbp_compress.store import Record

_NEXT_TO_NOTHING = 0.01  # of the file


@dataclass(frozen=True)
class Limits:
    """On model.cbp. They are in bytes, after what is set aside for the activations' ranges."""

    sizes: Sizes | None = None
    narrowest: str = "binary"
    in_place: int | None = None
    download: int | None = None
    points: float | None = None  # of accuracy that may be lost, for the smallest download

    @property
    def is_coded(self) -> bool:
        return bool(self.download or self.points)

    def checked(self, model: nn.Module, plan: Sequence[PlannedLayer], ranges: bool) -> Self:
        """From the user's, which are refused if they cannot be met. The ranges get room if they are wanted, or if they
        cost little."""
        if not (sizes := self.sizes):
            return self
        in_place, download = self.in_place, self.download and check_download(model, plan, sizes, self.download, ranges)
        if in_place:
            widths = widths_of(plan, self.narrowest, self.is_coded).items()
            least = sizes.base + sum(
                min(bytes_of(model.get_parameter(k), x, sizes) for x in each) for k, each in widths
            )
            if in_place < (smallest := least + sizes.ranges * ranges):
                raise InputError(
                    f"The model does not fit {in_place:,} bytes. The smallest that it can be with these settings is "
                    f"{smallest:,}: give --max-bytes {smallest} or more, or pin fewer layers."
                )
            in_place = max(least, in_place - sizes.ranges * (ranges or sizes.ranges < _NEXT_TO_NOTHING * in_place))
        return replace(self, in_place=in_place, download=download)


@dataclass
class Allocator:
    model: nn.Module  # the float one
    plan: Sequence[PlannedLayer]
    limits: Limits
    sensitivities: Mapping[str, Tensor]

    def widths(self) -> Record:
        """As plain data: the `widths`, their `bytes` and predicted `losses`, the `curve` of those by size, and the
        `culprits`. Without a limit in place, the widths are the plan's."""
        limits, sizes = self.limits, self.limits.sizes
        if not sizes or (limits.is_coded and not limits.in_place):
            return {}
        widths = widths_of(self.plan, limits.narrowest if limits.in_place else "binary", limits.is_coded)
        options = {}
        for layer in self.plan:
            weight, sensitivity = self.model.get_parameter(layer.key).detach(), self.sensitivities[layer.key]
            options[layer.key] = {
                width_name(x): (bytes_of(weight, x, sizes), predicted_loss(weight, sensitivity, x))
                for x in [*widths[layer.key], *[layer.scheme] * (not limits.in_place)]
            }
        chosen = {layer.key: width_name(layer.scheme) for layer in self.plan}
        if limits.in_place:
            *_, chosen = widenings(options, limits.in_place - sizes.base)
        size = sizes.base + total(options, chosen)[0]
        return {
            "widths": chosen,
            "bytes": size,
            "losses": {key: options[key][name][1] for key, name in chosen.items()},
            "curve": curve(options, sizes.base),
            "culprits": cheap_culprits(options, chosen, 0 if limits.in_place else size),
        }

    def rate(self, plan: Sequence[PlannedLayer]) -> Rate | None:
        """For an entropy-coded file. Under a limit in place too, `plan` caps each layer's levels."""
        limits = self.limits
        if not (limits.sizes and limits.is_coded):
            return None
        return Rate.of(self.model, plan, self.sensitivities, limits.sizes, limits.download or 0, bool(limits.in_place))

    def foresee(self) -> tuple[float, int]:
        """The predicted loss, and the file's size."""
        if rate := self.rate(self.plan):
            return sum(rate.predicted_losses().values()), rate.limit
        widths = self.widths()
        return sum(widths.get("losses", {}).values()), widths.get("bytes", 0)
