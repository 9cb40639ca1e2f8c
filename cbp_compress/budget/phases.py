"""From a float model and its inputs to a trained one, within a budget: plan it, prepare the model, and train."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from cbp_compress.allocation.widths import with_widths
from cbp_compress.budget.clock import Clock
from cbp_compress.budget.costs import Costs, measure_costs
from cbp_compress.budget.fit_pacing import FIT_SHARE, SHARE_WITH_STAGES, Pacer, affordable_size, check_time, size_at
from cbp_compress.budget.fit_sizes import SMALLEST, size_for_training
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.preparation import Preparation
from cbp_compress.budget.search import TRIALS
from cbp_compress.budget.weighing import Weighing
from cbp_compress.errors import CBPError, Interrupted, is_out_of_memory
from cbp_compress.fit.fit import Sizes
from cbp_compress.fit.journal import Journal, read_state
from cbp_compress.graph.trace import Trace
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import plan_of_state
from cbp_compress.method.schedule import Schedule
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.training.feeds import FEWEST_TO_HOLD_OUT, Feed
from cbp_compress.training.trainer import FitResult, Job, Trainer, settling_batches
from cbp_compress.training.tuning import ALL_STEPS, tuning_steps

LARGE_LOSS = 1.0  # predicted. Binary ResNet-50, which is ruined, has 16; the demo, which loses a point, has 0.1.
_FORESEEING_INPUTS = 8
_FORWARD = 0.28  # of a step
_JUDGED_MODELS = 6  # at the end: the teacher, and the student at each strength of its tuning
_TRIALS_SHARE = 0.4  # of the time, for the quick fits of a search
_TRIAL_SIZE_SHARE = 0.25  # of the fit's size, under a budget of steps


@contextmanager
def _memory_advice() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise CBPError(
            "There is not enough memory for the fit. Give a smaller --fit, such as 64, which stores fewer inputs; "
            "with --force if the run folder holds a part of this fit."
        ) from error


@dataclass
class Compression:
    """`model` is placed on the hardware, and is changed in place. A `clock` decides how many steps it takes."""

    model: nn.Module
    job: Job
    hardware: Hardware
    limits: Limits
    fit_size: int | None = None  # by default, what goes with the budget
    cuts: tuple[tuple[int, int], ...] = ()  # from this layer on, the fit has that size
    clock: Clock | None = None
    report: Report = silent

    costs: Costs | None = None
    synthesis_seconds: float = math.inf
    fit_share: float = FIT_SHARE  # of the time
    largest_fit: int = 0  # should the machine turn out faster than it was timed
    trial_size: int | None = None  # of a search's quick fits

    def foresee(self, feed: Feed) -> int | None:
        """The file's size if it is heading for a large loss. It takes one batch, so that it can be said early."""
        if self.job.recipe.is_paper or self.limits.points:
            return None
        self.model.eval().requires_grad_()
        batches = feed.calibration(_FORESEEING_INPUTS)[:1]
        weighing = Weighing(self.model, Trace(self.model, batches), batches, self.job, self.limits)
        loss, size = self.hardware.first(weighing.foresee())
        return size if loss > LARGE_LOSS else None

    def plan(self, feed: Feed, synthesis: Callable[[int], float] = lambda fit_size: 0.0) -> int:
        """Settles the fit's size. `synthesis` gives the work that goes with a size, counted in inputs of a step."""
        size = self._size_for_the_time(feed, self.clock, synthesis) if self.clock else None
        if self.job.recipe.is_paper:
            self.fit_size = 0
        elif self.fit_size is None:
            self.fit_size = size_for_training(self.job.schedule.planned * feed.size) if size is None else size
        if self.clock and self.costs and self.fit_size and not self.cuts:
            work = synthesis(self.fit_size) * self.costs.item
            self.synthesis_seconds = self.fit_share * self.clock.left * work / (work + self.costs.fit(self.fit_size))
        return self.fit_size

    def _size_for_the_time(self, feed: Feed, clock: Clock, synthesis: Callable[[int], float]) -> int:
        self.report("Timing a few steps to plan the run.")
        teacher = copy.deepcopy(self.model).eval().requires_grad_(False)
        is_coarse = self.limits.leaves_coarse(self.job.plan)
        self.costs = costs = measure_costs(teacher, feed, self.job, self.hardware, clock.seconds, is_coarse)
        left, largest = self.hardware.first(clock.left), size_for_training(clock.most_steps * feed.size)
        check_time(costs, left)
        if self.fit_size is None:
            self.largest_fit = largest
        if self.limits.points and self.trial_size is None:
            self.trial_size = affordable_size(costs.fit, largest, _TRIALS_SHARE * left / TRIALS)
        left *= 1 - _TRIALS_SHARE * bool(self.limits.points)
        if costs.effort.is_coarse and self._tuning_steps(int((1 - FIT_SHARE) * left / costs.step), feed) == ALL_STEPS:
            self.fit_share = SHARE_WITH_STAGES
        return affordable_size(lambda x: costs.fit(x) + synthesis(x) * costs.item, largest, left, self.fit_share)

    def _tuning_steps(self, steps: int, feed: Feed) -> int:
        return tuning_steps(steps, feed.size, sum(layer.weights for layer in self.job.plan if layer.scheme))

    def _pace(self) -> Callable[[Sizes, int], int]:
        planned = self.fit_size or 0
        if self.clock and self.costs and not self.cuts:
            return Pacer(planned, self.largest_fit, self.clock, self.costs, self.fit_share)
        return lambda sizes, fitted: size_at(Schedule(planned, self.cuts), fitted)

    def _prepare(
        self, feed: Feed, journal: Journal, stop: Callable[[], bool]
    ) -> tuple[dict[str, Any], FitResult | None]:
        def check_for_stop() -> None:
            if any(self.hardware.gather(stop())):
                raise Interrupted("Stopped, with the fit's finished blocks saved. Run the same command to go on.")

        def report(event: Progress | str) -> None:
            self.report(event)
            if self.hardware.ranks == 1:  # several report unevenly, and could not agree here
                check_for_stop()

        size = self.fit_size or 0
        if not (size or self.limits.in_place or self.limits.is_coded):
            return {"choice": {}}, None
        if feed.count < FEWEST_TO_HOLD_OUT and not feed.holds_out:
            self.report(f"With fewer than {FEWEST_TO_HOLD_OUT} inputs, none is held out to judge the result by.")
        trial_size = max(SMALLEST, int(_TRIAL_SIZE_SHARE * size)) if self.trial_size is None else self.trial_size
        with _memory_advice():
            preparation = Preparation(self.model, self.job, self.limits, feed, size, journal, report, check_for_stop)
            return preparation.notes, preparation.run(self._pace(), min(size, trial_size))

    def _schedule(self, feed: Feed, fit: FitResult | None) -> Schedule:
        schedule = self.job.schedule
        if self.clock and self.costs:
            guess = self.clock.steps_left(self.costs.step, 0)
            steps = min(self.clock.most_steps, max(1, self.clock.steps_left(self.costs.step, guess)))
            schedule = Schedule(self.hardware.first(steps))
        if not (fit and fit.dials):
            return schedule
        return replace(schedule, start=self._tuning_steps(schedule.planned, feed))

    def trainer(
        self, feed: Feed, path: Path | None = None, parts: Path | None = None, stop: Callable[[], bool] = bool
    ) -> Trainer:
        """Ready to run: resumed from `path`, or else with the fit done and saved there. Until then, the fit keeps its
        finished parts in the folder `parts`."""
        self.model.eval().requires_grad_()
        self.job = replace(self.job, recipe=replace(self.job.recipe, holds_size=self.limits.is_coded))
        teacher = copy.deepcopy(self.model).requires_grad_(False) if self.job.recipe.distils else None
        if self.clock and teacher:
            judging = _JUDGED_MODELS * feed.held_count / feed.size
            self.clock.closing = lambda steps: _FORWARD * (2 * settling_batches(steps) + judging)
        journal = Journal(self.hardware, parts, self.clock)
        if path and self.hardware.first(path.exists()):
            trainer = self._resumed(feed, teacher, read_state(path))
        else:
            notes, fit = self._prepare(feed, journal, stop)
            _follow(teacher, notes)
            plan = with_widths(self.job.plan, notes["choice"].get("widths", {}))
            self.job = replace(self.job, plan=plan)
            self.job = replace(self.job, schedule=self._schedule(feed, fit))
            trainer = Trainer(self.model, teacher, feed, self.job, self.hardware, fit)
            trainer.notes = notes
            trainer.save(path if fit or notes["choice"] else None, self.clock)
        journal.discard()
        return trainer

    def _resumed(self, feed: Feed, teacher: nn.Module | None, saved: Mapping[str, Any]) -> Trainer:
        self.job = resumed_job(self.job, self.model, saved)
        _follow(teacher, saved.get("notes", {}))
        if "spent" not in saved:  # version 1 had fixed its steps
            self.clock = None
        elif self.clock:
            self.clock.resume(saved["spent"])
        trainer = Trainer(self.model, teacher, feed, self.job, self.hardware, saved=saved)
        self.report(f"Resuming at step {trainer.done} of {self.job.schedule.steps}.")
        return trainer


def _follow(teacher: nn.Module | None, notes: Mapping[str, Any]) -> None:
    """The blocks' outputs compare only if the teacher has the student's bases."""
    if teacher:
        teacher.load_state_dict(notes.get("rebased", {}), strict=False)


def resumed_job(job: Job, model: nn.Module, saved: Mapping[str, Any]) -> Job:
    """With the widths and the schedule that the saved run had come to."""
    schedule = Schedule(**saved.get("pace", {"planned": saved["cbp"]["schedule"]["steps"]}))
    widths = saved.get("notes", {}).get("choice", {}).get("widths", {})
    plan = [x for x in plan_of_state(model, job.plan, saved["cbp"]) if x.key in widths or not widths]  # 2 had no tables
    return replace(job, plan=with_widths(plan, widths), schedule=schedule)


def repeating_fit(fit_size: int, trainer: Trainer) -> int | str:
    """As --fit takes it."""
    return Schedule(fit_size, trainer.notes.get("cuts", ())).argument
