"""What the float model's gradients say of its layers: the widths, a download's rate, and the loss to expect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.allocation.depth import depth_factors
from cbp_compress.allocation.importance import row_importances
from cbp_compress.allocation.rate import Rate
from cbp_compress.allocation.sensitivity import measure_losses
from cbp_compress.allocation.widths import choose_widths, widths_of
from cbp_compress.budget.limits import Limits
from cbp_compress.graph.trace import Trace
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.progress import Report, silent
from cbp_compress.training.trainer import Job

_REPORTED_INPUTS = 16  # where the losses are only for the report


@dataclass
class Weighing:
    model: nn.Module
    trace: Trace
    batches: Sequence[Inputs]
    job: Job
    limits: Limits
    report: Report = silent
    is_fitted: bool = True

    def _factors(self) -> dict[str, float]:
        even = {layer.key: 1.0 for layer in self.job.plan}
        return even | (depth_factors(list(self.trace.sites(even))) if self.is_fitted else {})

    def probe(self, inputs: Inputs, generator: torch.Generator) -> Tensor:
        return self.job.output_loss.probe(self.model(*inputs), generator)

    def widths(self, only_planned: bool = False) -> dict[str, Any]:
        """Under a limit in place it chooses them, and otherwise it predicts what other sizes would give."""
        limits, plan, batches = self.limits, self.job.plan, self.batches
        if not limits.sizes or (limits.is_coded and not limits.in_place):
            return {}
        widths = widths_of(plan, limits.narrowest if limits.in_place else "binary", limits.is_coded)
        if not limits.in_place:
            widths = {x.key: list(dict.fromkeys([x.scheme, *([] if only_planned else widths[x.key])])) for x in plan}
            batches = batches[: max(1, _REPORTED_INPUTS // len(batches[0][0]))]
        schemes = {key: list(filter(None, each)) for key, each in widths.items()}
        losses = measure_losses(self.model, self.trace, batches, schemes, self.probe, self.report)
        losses = {key: {name: factor * x for name, x in losses[key].items()} for key, factor in self._factors().items()}
        return choose_widths(self.model, plan, widths, losses, limits.sizes, limits.in_place)

    def importances(self) -> dict[str, Tensor]:
        keys = [layer.key for layer in self.job.plan]
        found = row_importances(self.model, self.trace, self.batches, keys, self.job.output_loss, self.report)
        return {key: factor * found[key] for key, factor in self._factors().items()}

    def rate(self, plan: Sequence[PlannedLayer], importances: dict[str, Tensor]) -> Rate:
        limits = self.limits
        assert limits.sizes is not None
        return Rate.of(self.model, plan, importances, limits.sizes, limits.download or 0, bool(limits.in_place))

    def foresee(self) -> tuple[float, int]:
        """The predicted loss, and the file's size."""
        if self.limits.download:
            rate = self.rate(self.job.plan, self.importances())
            return sum(rate.predicted_losses().values()), rate.limit
        widths = self.widths(only_planned=True)
        return sum(widths.get("losses", {}).values()), widths.get("bytes", 0)
