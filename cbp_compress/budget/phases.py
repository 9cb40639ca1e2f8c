"""From a float model and its inputs to a trained one: choose the widths, fit, and train within the budget."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.allocation.sensitivity import measure_losses
from cbp_compress.allocation.widths import choose, widths_of, with_widths
from cbp_compress.budget.clock import Clock
from cbp_compress.budget.costs import (
    FEWEST_FITTED,
    MOST_WEIGHED,
    Costs,
    affordable_effort,
    closing_steps,
    first_items,
    fit_effort,
    measure_costs,
)
from cbp_compress.budget.fit_pacing import Effort
from cbp_compress.errors import Interrupted
from cbp_compress.fit.fit import fit
from cbp_compress.fit.rebase import rebase
from cbp_compress.graph.trace import Trace
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.layer_plan import plan_of_state
from cbp_compress.method.recipes import for_blocks
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.sizes import Sizes
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.training.feeds import Feed
from cbp_compress.training.trainer import Job, Trainer, read_state


@dataclass
class Compression:
    """`model` is placed on the hardware, and is changed in place. A `clock` decides how many steps it takes."""

    model: nn.Module
    job: Job
    hardware: Hardware
    sizes: Sizes | None = None
    narrowest: str = "binary"
    limit: int | None = None  # bytes
    effort: int | None = None  # the items of the fit, or by default what goes with the budget
    clock: Clock | None = None
    report: Report = silent
    cuts: tuple[tuple[int, int], ...] = ()  # from this layer on, the fit has that effort
    costs: Costs | None = None
    synthesis_seconds: float = math.inf
    most_effort: int = 0  # should the machine turn out faster than it was timed

    def plan(self, feed: Feed, synthesis: Callable[[int], float] = lambda effort: 0.0) -> int:
        """Settles the effort. `synthesis` gives its work for an effort, counted in items of a step."""
        if self.clock:
            self.report("Timing a few steps to plan the run.")
            teacher = copy.deepcopy(self.model).eval().requires_grad_(False)
            self.costs = costs = measure_costs(teacher, feed, self.job, self.hardware, self.clock.seconds)

            def synthesising(effort: int) -> float:
                return synthesis(effort) * costs.step / feed.size

            effort = affordable_effort(costs, feed, self.clock, synthesising)
            self.most_effort = fit_effort(self.clock.most_steps * feed.size) if self.effort is None else 0
        else:
            effort = fit_effort(self.job.schedule.planned * feed.size)
        if self.job.recipe.is_paper or self.effort is None:
            self.effort = 0 if self.job.recipe.is_paper else self.hardware.gather(effort)[0]
        if self.clock and self.costs and self.effort and not self.cuts:
            work = synthesising(self.effort)
            self.synthesis_seconds = (
                (self.clock.seconds - self.clock.spent) * work / (work + self.costs.fit(self.effort))
            )
        return self.effort

    def _probe(self, inputs: Inputs, generator: torch.Generator) -> Tensor:
        return self.job.output_loss.probe(self.model(*inputs), generator)

    def _prepare(self, feed: Feed, report: Report) -> tuple[dict[str, Any], dict[str, Start] | None]:
        """Notes on the choice of widths and the new bases, and the fit."""
        job, choice, effort = self.job, dict[str, Any](), self.effort or 0
        if not effort and not self.limit:
            return {"choice": choice}, None
        batches = feed.calibration(first_items(effort) or FEWEST_FITTED)
        trace = Trace(self.model, batches)
        few = batches[: max(1, min(MOST_WEIGHED, effort // 4) // len(batches[0][0]))]
        if self.sizes:
            widths = widths_of(job.plan, self.narrowest if self.limit else "binary")
            for layer in job.plan if not self.limit else ():
                widths[layer.key] = list(dict.fromkeys([layer.scheme, *widths[layer.key]]))
            schemes = {key: list(filter(None, each)) for key, each in widths.items()}
            losses = measure_losses(self.model, trace, few, schemes, self._probe, report)
            choice = choose(self.model, job.plan, widths, losses, self.sizes, self.limit)
        if not effort:
            return {"choice": choice}, None
        plan, autocast = with_widths(job.plan, choice.get("widths", {})), self.hardware.autocast
        rebased = rebase(self.model, trace, plan, few, self._probe, effort, autocast, report)
        paced = Effort(Schedule(effort, self.cuts), None if self.cuts else self.clock, self.costs, self.most_effort)
        how = for_blocks(job.recipe), paced, job.kept_in_int8, autocast
        starts = fit(self.model, trace, plan, batches, feed.beyond(first_items(effort)), few, self._probe, *how, report)
        return {"choice": choice, "rebased": rebased, "cuts": paced.schedule.changes}, starts

    def _start(self, feed: Feed, teacher: nn.Module | None, stop: Callable[[], bool]) -> Trainer:
        def report(event: Progress | str) -> None:
            self.report(event)
            if stop():
                raise Interrupted("Stopped before the fit was done. Run the same command to start it again.")

        # The first rank alone: on GPUs, each would come to slightly different weights.
        prepared: Any = None
        if self.hardware.rank == 0:
            prepared = self._prepare(feed, report)
        if self.hardware.ranks > 1:
            prepared, state = self.hardware.share((prepared, self.model.state_dict()))
            self.model.load_state_dict(state)
        notes, starts = prepared
        _follow(teacher, notes)
        self.job = replace(self.job, plan=with_widths(self.job.plan, notes["choice"].get("widths", {})))
        if self.clock and self.costs:
            guess = self.clock.steps_left(self.costs.step, 0)
            steps = min(self.clock.most_steps, max(1, self.clock.steps_left(self.costs.step, guess)))
            self.job = replace(self.job, schedule=Schedule(self.hardware.gather(steps)[0]))
        trainer = Trainer(self.model, teacher, feed, self.job, self.hardware, starts)
        trainer.notes = notes | {"effort": self.effort}
        return trainer

    def trainer(self, feed: Feed, path: Path | None = None, stop: Callable[[], bool] = bool) -> Trainer:
        """Ready to run: resumed from `path`, or else with the fit done and saved there."""
        self.model.eval().requires_grad_()
        teacher = copy.deepcopy(self.model).requires_grad_(False) if self.job.recipe.distils else None
        if self.clock and teacher:
            self.clock.closing = closing_steps(feed)
        if not (path and self.hardware.gather(path.exists())[0]):
            trainer = self._start(feed, teacher, stop)
            trainer.save(path if self.effort or self.limit else None, self.clock)
            return trainer
        saved = read_state(path)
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
        teacher.load_state_dict(teacher.state_dict() | notes.get("rebased", {}))


def resumed_job(job: Job, model: nn.Module, saved: Mapping[str, Any]) -> Job:
    """With the widths and the schedule that the saved run had come to."""
    schedule = Schedule(**saved.get("pace", {"planned": saved["cbp"]["schedule"]["steps"]}))
    return replace(
        job,
        plan=with_widths(
            plan_of_state(model, job.plan, saved["cbp"]), saved.get("notes", {}).get("choice", {}).get("widths", {})
        ),
        schedule=schedule,
    )


def repeating_fit(effort: int, trainer: Trainer) -> int | str:
    """As --fit takes it."""
    return Schedule(effort, trainer.notes.get("cuts", ())).argument
