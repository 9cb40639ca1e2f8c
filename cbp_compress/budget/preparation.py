"""All that comes before training: weigh the layers, choose their bits, and fit them. It resumes from a journal."""

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from torch import nn

from cbp_compress.allocation.knapsack import BLAMED_FROM
from cbp_compress.allocation.rate import Rate
from cbp_compress.allocation.widths import width_name, with_widths
from cbp_compress.budget.effort import Effort, layers_of
from cbp_compress.budget.fit_pacing import as_schedule
from cbp_compress.budget.fit_sizes import SMALLEST, first_inputs
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.search import Measured, measure, search
from cbp_compress.budget.weighing import Weighing
from cbp_compress.fit.fit import Fit, Sizes
from cbp_compress.fit.journal import Journal
from cbp_compress.fit.passes import FitInputs
from cbp_compress.fit.rebase import rebase
from cbp_compress.fit.rounding import Schemes, round_layers
from cbp_compress.graph.trace import Trace
from cbp_compress.packing.evaluation import recurrent_gradients
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Report
from cbp_compress.training.feeds import Feed
from cbp_compress.training.trainer import FitResult, Job
from cbp_compress.training.tuning import tunable


@dataclass
class Preparation:
    model: nn.Module
    job: Job
    limits: Limits
    feed: Feed
    fit_size: int  # with 0, the weights are only rounded
    journal: Journal
    report: Report
    check_for_stop: Callable[[], None]
    notes: dict[str, Any] = field(default_factory=dict)  # on what was chosen. `choice` is the run record's key.

    def __post_init__(self) -> None:
        feed, example = self.feed, self.feed.example()
        effort = Effort.of(layers_of(self.model, example), example, self.limits.leaves_coarse(self.job.plan))
        weighed = effort.weighed_inputs(self.fit_size)
        self.hardware, first_count = self.journal.hardware, first_inputs(self.fit_size) or SMALLEST
        first = feed.calibration(first_count)
        few = feed.calibration(weighed) if effort.of_texts else first[: -(-weighed // len(first[0][0]))]
        more = partial(feed.beyond, first_count)
        self.inputs = FitInputs(first, more, feed.unseen(first), few, effort, effort.of_steps, effort.is_coarse)
        self.trace = Trace(self.model, [*first, *few, *self.inputs.unseen, *feed.other_shapes()])

    def run(self, size_at: Callable[[Sizes, int], int], trial_size: int) -> FitResult | None:
        """What training starts from. `trial_size` is that of a search's quick fits."""
        with recurrent_gradients(self.model):
            schemes, rate = self._weigh()
            if rate and self.limits.points:
                rate.limit = self._search(self.limits.points, schemes, rate, trial_size)
            if self.fit_size:
                fit = self._fit(self.model, schemes, rate, self.journal)
                fit.run(size_at)
                result = self._result_of(fit)
            elif rate:
                result = FitResult(round_layers(self.model, schemes, schemes, rate))
            else:
                return None
        if not rate:
            return result
        self.notes["choice"] = rate.as_choice() | {"widths": {key: width_name(x) for key, x in schemes.items()}}
        self.notes["download"] = rate.limit
        return replace(result, spare_bytes=rate.spare_bytes())

    def _weigh(self) -> tuple[Schemes, Rate | None]:
        few, is_fitted = self.inputs.few, self.fit_size > 0
        weighing = Weighing(self.model, self.trace, few, self.job, self.limits, self.report, is_fitted)
        found = self.journal.read("weighing")
        choice = found["choice"] if found else self.hardware.first(weighing.widths())
        plan = with_widths(self.job.plan, choice.get("widths", {}))
        if not found:
            found = {"choice": choice, "rebased": {}, "importances": {}}
            if self.limits.is_coded:  # a new basis would even out the very differences that the coder lives on
                found["importances"] = weighing.importances()
            elif self.fit_size:
                how = weighing.probe, self.inputs.effort(self.fit_size), self.hardware.autocast, self.report
                found["rebased"] = rebase(self.model, self.trace, plan, few, *how)
            self.journal.write("weighing", found := self.hardware.share(found))
        self.model.load_state_dict(found["rebased"], strict=False)
        self.notes |= {"choice": choice, "rebased": found["rebased"]}
        rate = weighing.rate(plan, found["importances"]) if self.limits.is_coded else None
        return {layer.key: layer.scheme for layer in plan}, rate

    def _fit(self, model: nn.Module, schemes: Schemes, rate: Rate | None, journal: Journal) -> Fit:
        return Fit(
            model,
            self.trace,
            schemes,
            self.inputs,
            self.job.output_loss,
            self.job.recipe,
            journal,
            kept_in_int8=self.job.kept_in_int8,
            rate=rate,
            report=self.report,
            check_for_stop=self.check_for_stop,
        )

    def _result_of(self, fit: Fit) -> FitResult:
        notes, blamed = self.notes, self.notes["choice"].get("culprits")
        notes["cuts"] = as_schedule(self.fit_size, fit.sizes).changes
        notes["fit_inputs"] = self.hardware.first(fit.passes.taken)
        if blamed and blamed["share"] >= BLAMED_FROM:
            keys = {key for key in fit.schemes if layer_name(key) in blamed["layers"]}
            blamed["share"] = fit.share_of_loss(keys, notes["choice"]["losses"])  # later layers make up for much
        return FitResult(fit.starts, tunable(self.model, fit.dials), fit.divergence)

    def _search(self, points: float, schemes: Schemes, rate: Rate, fit_size: int) -> int:
        def trial(number: int, size: int) -> Measured:
            if not (saved := self.journal.read(f"trial-{number}")):
                model, own = copy.deepcopy(self.model), replace(rate, limit=size, spent={})
                if fit_size:
                    self._fit(model, dict(schemes), own, Journal(self.hardware)).run(lambda *_: fit_size)
                else:
                    round_layers(model, schemes, dict(schemes), own)
                found = measure(model, self.model, self.feed.reserved(), self.job.output_loss, size)
                self.journal.write(f"trial-{number}", saved := {"measured": asdict(self.hardware.first(found))})
            found = Measured(**saved["measured"])
            self.report(f"A quick fit to {size:,} bytes loses {found.lost:.1f} ± {found.margin:.1f} points.")
            return found

        size, tried = search(points, rate, next(self.feed.reserved()).labels is not None, trial)
        self.report(f"Aiming at a download of {size:,} bytes.")
        self.notes["trials"] = [asdict(each) for each in tried]
        return size
