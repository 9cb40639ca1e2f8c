"""All that comes before training: weigh the layers, choose their bits, and fit them. It resumes from a journal."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.allocation.importance import row_importances
from cbp_compress.allocation.knapsack import BLAMED_FROM
from cbp_compress.allocation.rate import Rate
from cbp_compress.allocation.sensitivity import measure_losses
from cbp_compress.allocation.widths import choose_widths, width_name, widths_of, with_widths
from cbp_compress.budget.fit_pacing import as_schedule
from cbp_compress.budget.fit_sizes import SMALLEST, first_inputs, weighed_inputs
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.search import Measured, measure, search
from cbp_compress.fit.fit import Fit, Sizes
from cbp_compress.fit.journal import Journal
from cbp_compress.fit.passes import FitInputs
from cbp_compress.fit.rebase import rebase
from cbp_compress.fit.rounding import round_layers
from cbp_compress.graph.trace import Trace
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import for_blocks
from cbp_compress.packing.evaluation import Inputs, recurrent_gradients
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Report
from cbp_compress.training.feeds import Feed
from cbp_compress.training.trainer import FitResult, Job
from cbp_compress.training.tuning import tunable

_REPORTED_INPUTS = 16  # where the losses are only for the report
_FORESEEING_INPUTS = 8
_TEXTS_AN_IMAGE = 16  # a text has a dozen positions, and reaches as few rows of a table


@dataclass
class Preparation:
    model: nn.Module
    job: Job
    limits: Limits
    feed: Feed
    journal: Journal
    report: Report
    check_for_stop: Callable[[], None] = lambda: None

    def _probe(self, inputs: Inputs, generator: torch.Generator) -> Tensor:
        return self.job.output_loss.probe(self.model(*inputs), generator)

    def _widths(self, trace: Trace, batches: Sequence[Inputs], only_planned: bool = False) -> dict[str, Any]:
        """Under a limit in place it chooses them, and otherwise it predicts what other sizes would give."""
        limits, plan = self.limits, self.job.plan
        if not limits.sizes or (limits.is_coded and not limits.in_place):
            return {}
        widths = widths_of(plan, limits.narrowest if limits.in_place else "binary", limits.is_coded)
        if not limits.in_place:
            widths = {x.key: list(dict.fromkeys([x.scheme, *([] if only_planned else widths[x.key])])) for x in plan}
            batches = batches[: max(1, _REPORTED_INPUTS // len(batches[0][0]))]
        schemes = {key: list(filter(None, each)) for key, each in widths.items()}
        losses = measure_losses(self.model, trace, batches, schemes, self._probe, self.report)
        return choose_widths(self.model, plan, widths, losses, limits.sizes, limits.in_place)

    def _importances(self, trace: Trace, batches: Sequence[Inputs]) -> dict[str, Tensor]:
        keys = [layer.key for layer in self.job.plan]
        return row_importances(self.model, trace, batches, keys, self.job.output_loss, self.report)

    def _rate(self, plan: Sequence[PlannedLayer], importances: dict[str, Tensor]) -> Rate:
        assert self.limits.sizes is not None
        return Rate.of(
            self.model, plan, importances, self.limits.sizes, self.limits.download or 0, bool(self.limits.in_place)
        )

    def foresee(self) -> tuple[float, int]:
        """The predicted loss and the file's size, roughly, from one batch."""
        batches = self.feed.calibration(_FORESEEING_INPUTS)[:1]
        trace = Trace(self.model, batches)
        if self.limits.download:
            rate = self._rate(self.job.plan, self._importances(trace, batches))
            return sum(rate.predicted_losses().values()), rate.limit
        choice = self._widths(trace, batches, only_planned=True)
        return sum(choice.get("losses", {}).values()), choice.get("bytes", 0)

    def _weigh(self, trace: Trace, few: Sequence[Inputs], fit_size: int) -> dict[str, Any]:
        if not (found := self.journal.read("weighing")):
            found = {"choice": self._widths(trace, few), "rebased": {}, "importances": {}}
            plan = with_widths(self.job.plan, found["choice"].get("widths", {}))
            if self.limits.is_coded:  # a new basis would even out the very differences that the coder lives on
                found["importances"] = self._importances(trace, few)
            elif fit_size:
                autocast = self.journal.hardware.autocast
                found["rebased"] = rebase(self.model, trace, plan, few, self._probe, fit_size, autocast, self.report)
            self.journal.write("weighing", found := self.journal.hardware.share(found))
        self.model.load_state_dict(found["rebased"], strict=False)
        return found

    def run(
        self, fit_size: int, size_at: Callable[[Sizes, int], int], trial_size: int
    ) -> tuple[dict[str, Any], FitResult | None]:
        """Notes on the choices, and what training starts from."""
        self._first_count = first_inputs(fit_size) or SMALLEST
        first = self.feed.calibration(self._first_count)
        few = first[: max(1, -(-weighed_inputs(fit_size) // len(first[0][0])))]
        if not first[0][0].is_floating_point():
            few = self.feed.calibration(_TEXTS_AN_IMAGE * weighed_inputs(fit_size))
        inputs = FitInputs(first, (), self.feed.unseen(first), few)
        trace = Trace(self.model, [*first, *few, *inputs.unseen, *self.feed.other_shapes()])
        with recurrent_gradients(self.model):
            weighed = self._weigh(trace, few, fit_size)
            notes = {"choice": weighed["choice"], "rebased": weighed["rebased"]}
            plan, rate = with_widths(self.job.plan, notes["choice"].get("widths", {})), None
            if self.limits.is_coded:
                rate = self._rate(plan, weighed["importances"])
                if self.limits.points:
                    rate.limit, notes["trials"] = self._search(
                        self.limits.points, trace, plan, inputs, rate, trial_size
                    )
            if not fit_size and not rate:
                return notes, None
            return notes, self._fit(self.model, trace, plan, inputs, rate, self.journal, fit_size, size_at, notes)

    def _fit(
        self,
        model: nn.Module,
        trace: Trace,
        plan: Sequence[PlannedLayer],
        inputs: FitInputs,
        rate: Rate | None,
        journal: Journal,
        fit_size: int,
        size_at: Callable[[Sizes, int], int],
        notes: dict[str, Any],
    ) -> FitResult:
        """Adds to `notes`. With a size of 0, the weights are only rounded."""
        job, hardware, schemes = self.job, journal.hardware, {layer.key: layer.scheme for layer in plan}
        if fit_size:
            fit = Fit(
                model,
                trace,
                schemes,
                replace(inputs, more=self.feed.beyond(self._first_count)),
                job.output_loss,
                for_blocks(job.recipe),
                journal,
                job.kept_in_int8,
                rate,
                self.report,
                self.check_for_stop,
            )
            fit.run(size_at)
            result = FitResult(fit.starts, tunable(model, fit.dials), fit.divergences["tail"])
            notes |= {"cuts": as_schedule(fit_size, fit.sizes).changes, "divergences": fit.divergences}
            notes["fit_inputs"] = hardware.first(fit.passes.taken)
            if (blamed := notes["choice"].get("culprits")) and blamed["share"] >= BLAMED_FROM:
                keys = {key for key in schemes if layer_name(key) in blamed["layers"]}
                blamed["share"] = fit.share_of_loss(keys, notes["choice"]["losses"])  # later layers make up for much
        else:
            result = FitResult(round_layers(model, schemes, schemes, rate))
        if rate:
            notes["choice"] = rate.as_choice() | {"widths": {key: width_name(x) for key, x in schemes.items()}}
            notes["download"] = rate.limit
            result = replace(result, spare_bytes=rate.spare_bytes())
        return result

    def _search(
        self, points: float, trace: Trace, plan: Sequence[PlannedLayer], inputs: FitInputs, rate: Rate, fit_size: int
    ) -> tuple[int, list[dict[str, Any]]]:
        hardware = self.journal.hardware

        def trial(number: int, size: int) -> Measured:
            if not (saved := self.journal.read(f"trial-{number}")):
                model, own = copy.deepcopy(self.model), replace(rate, limit=size, spent={})
                self._fit(
                    model, trace, plan, inputs, own, Journal(hardware), fit_size, lambda *_: fit_size, {"choice": {}}
                )
                found = hardware.first(measure(model, self.model, self.feed.reserved(), self.job.output_loss, size))
                self.journal.write(f"trial-{number}", saved := {"measured": asdict(found)})
            found = Measured(**saved["measured"])
            self.report(f"A quick fit to {size:,} bytes loses {found.lost:.1f} ± {found.margin:.1f} points.")
            return found

        size, tried = search(points, rate, next(self.feed.reserved()).labels is not None, trial)
        self.report(f"Aiming at a download of {size:,} bytes.")
        return size, [asdict(each) for each in tried]
