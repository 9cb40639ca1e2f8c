"""One trainer for both recipes. It saves by the clock, and resumes to the same result.

After a fit it has two phases: the layers' gains are tuned, and then CBP trains the weights if the steps are enough.
Each is judged on held-out inputs, and counts only if it lowers the loss there.
"""

import copy
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from cbp_compress.errors import CBPError, Interrupted
from cbp_compress.fit.gains import Dial
from cbp_compress.fit.journal import write_state
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.tasks.output_loss import OutputLoss
from cbp_compress.training.feeds import Feed, Sample
from cbp_compress.training.history import Snapshot, histogram, interval
from cbp_compress.training.judge import Judge, coded_bytes
from cbp_compress.training.objective import Objective
from cbp_compress.training.tuning import Tuning

SAVE_EVERY = 60.0  # seconds
_STEPS_A_SETTLING_BATCH, _SETTLING_BATCHES = 16, (2, 40)


@dataclass(frozen=True)
class Job:
    plan: Sequence[PlannedLayer]
    recipe: Recipe
    schedule: Schedule
    output_loss: OutputLoss
    kept_in_int8: bool = True
    compile: bool = False
    seed: int = 0

    def descent(self, model: nn.Module, **state: Any) -> Descent:
        return Descent(model, self.plan, self.recipe, self.schedule, kept_in_int8=self.kept_in_int8, **state)


@dataclass(frozen=True)
class FitResult:
    starts: Mapping[str, Start]
    dials: Mapping[str, Dial] = field(default_factory=dict)
    divergence: float = 0.0
    spare_bytes: int | None = None  # by which the entropy-coded weights may grow


class Deadline(Protocol):
    """See budget.clock.Clock."""

    most_steps: int
    wanted: int

    @property
    def spent(self) -> float: ...

    def tick(self, done: int, steps: int) -> bool: ...


def settling_batches(steps: int) -> int:
    """Those that BatchNorm's statistics are estimated from, before and after so many steps of CBP."""
    return min(_SETTLING_BATCHES[1], max(_SETTLING_BATCHES[0], steps // _STEPS_A_SETTLING_BATCH))


class Trainer:
    """Trains `model` in place. It comes in as the fit left it, or as the float model."""

    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module | None,
        feed: Feed,
        job: Job,
        hardware: Hardware,
        fit: FitResult | None = None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.feed, self.job, self.hardware = model.requires_grad_(), feed, job, hardware
        blocks = find_blocks(model, feed.example()) if teacher and job.recipe.block_weight else []
        self.loss = Objective(model, teacher, blocks, job.output_loss, job.recipe, hardware)
        self.objective: nn.Module = self.loss
        self.judge = None if teacher is None else Judge(teacher, feed, self.loss.of_outputs, hardware)
        saved = saved or {}
        self.recent: list[list[float]] = saved.get("recent", [])
        self.unreadable: set[str] = set(saved.get("unreadable", ()))
        self.held_out: dict[str, float] = saved.get("held_out", {})  # the loss after the fit and after each phase
        self.discarded: list[int] | None = saved.get("discarded")  # the first and last step that did not count
        self.notes: dict[str, Any] = saved.get("notes", {})  # the caller's, saved with the rest
        self.spare_bytes: int | None = fit.spare_bytes if fit else saved.get("spare_bytes")
        self.fallback: dict[str, Any] | None = saved.get("fitted")  # what CBP started from, until it is judged
        self.is_finished: bool = saved.get("finished", bool(self.held_out))
        self.tuning: Tuning | None = None

        if fit and not job.schedule.start:
            self._begin_cbp(fit.starts, job.schedule, 0)
        else:
            self.cbp = job.descent(model, starts=fit and fit.starts, resume=saved.get("cbp"))
            if fit:
                self.tuning = Tuning(model, fit.dials, fit.divergence, hardware)
            elif saved.get("tuning"):
                self.tuning = Tuning.resumed(model, saved["tuning"], hardware)
            else:
                self._wrap()
        self._set_modes()
        self.history = [Snapshot(**point) for point in saved["history"]] if saved else [self.snapshot()]

    def _set_modes(self) -> None:
        """A student that copies a teacher has no use for dropout. cuDNN's recurrent layers learn only in train mode."""
        for module in self.model.modules():
            module.training = not self.judge
            if self.judge and isinstance(module, nn.RNNBase):
                module.training, module.dropout = True, 0.0

    def _wrap(self) -> None:
        if self.job.compile:
            self.model.compile()
        if self.hardware.ranks > 1:
            self.objective = DistributedDataParallel(self.loss, find_unused_parameters=True)

    def _begin_cbp(self, starts: Mapping[str, Start], schedule: Schedule, done: int) -> None:
        self.loss.adopt_statistics(self._settling_inputs(schedule.planned - done))
        self.fallback = {"model": copy.deepcopy(self.model.state_dict())}
        self.cbp = self.job.descent(self.model, starts=starts, done=done)
        self.cbp.schedule = schedule
        if self.spare_bytes is not None:
            self.fallback["most_bytes"] = coded_bytes(self.cbp) + self.spare_bytes
        self._wrap()

    def _settling_inputs(self, steps: int) -> Any:
        return (sample.inputs for sample in self.feed.stream(range(settling_batches(steps)), whole=True))

    def close(self) -> None:
        """Takes its hooks off the models."""
        self.loss.hooks.close()

    @property
    def done(self) -> int:
        return self.cbp.done

    def snapshot(self) -> Snapshot:
        recent = self.recent
        loss, accuracy = (sum(column) / len(recent) for column in zip(*recent, strict=True)) if recent else (None, None)
        shares = histogram(self.cbp.running())
        return Snapshot(self.done, loss, accuracy, self.cbp.verify().relative_cfs, 1 / self.cbp.g, shares)

    def step(self, sample: Sample, *flags: Callable[[], bool]) -> list[bool]:
        """One step. Returns for each flag whether any rank raised it, so that all ranks act alike."""
        if self.model.training:  # for dropout
            torch.manual_seed(hash((self.job.seed, self.done, self.hardware.rank)) % 2**63)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.simplefilter("ignore")
            if self.tuning:
                self.tuning.gains.prepare()
            loss, right = (self.loss.for_tuning if self.tuning else self.objective)(sample.inputs, sample.labels)
            loss.backward()
        mean_loss, mean_right, *raised = self.hardware.mean(
            [loss.item(), right.item(), *(float(flag()) for flag in flags)]
        )
        if not math.isfinite(mean_loss):
            raise self._diverged("The loss is")
        if self.tuning:
            self.tuning.step(self.cbp.schedule, self.done)
            self.cbp.done += 1
        else:
            self.cbp.step(mean_loss)
        self.recent.append([mean_loss, 100 * mean_right])
        return [share > 0 for share in raised]

    def _diverged(self, what: str) -> CBPError:
        return CBPError(
            f"{what} NaN or infinite at step {self.done + 1}. The last saved state is intact. "
            "Go on from it with --precision float32, or start over with a lower --lr and --force."
        )

    def save(self, path: Path | None, clock: Deadline | None = None) -> None:
        self.unreadable = self.unreadable.union(*self.hardware.gather(self.unreadable))
        tensors = [*self.model.parameters(), *(layer.latent for layer in self.cbp.layers)]
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise self._diverged("Some weights are")
        if path and self.hardware.rank == 0:
            state = {
                "cbp": self.cbp.state_dict(),
                "pace": asdict(self.cbp.schedule),
                "tuning": self.tuning and self.tuning.state_dict(),
                "fitted": self.fallback,
                "spare_bytes": self.spare_bytes,
                "history": [asdict(point) for point in self.history],
                "recent": self.recent,
                "unreadable": sorted(self.unreadable),
                "held_out": self.held_out,
                "discarded": self.discarded,
                "finished": self.is_finished,
                "notes": self.notes,
                "spent": clock.spent if clock else 0.0,
            }
            write_state(path, state)

    def run(
        self,
        path: Path | None = None,
        report: Report = silent,
        stop: Callable[[], bool] = bool,
        clock: Deadline | None = None,
    ) -> None:
        """Train to the end, saving to `path` on the way. When `stop` says so, save and raise Interrupted."""
        saved_at, planned = time.monotonic(), self.cbp.schedule.planned
        self.feed.augment = planned * self.feed.size >= self.job.recipe.augment_from_epochs * self.feed.count
        self.feed.fitted = self.notes.get("fit_inputs", 0)
        samples = self.feed.stream(range(self.done, clock.most_steps if clock else self.cbp.schedule.steps))

        def save_is_due() -> bool:
            return time.monotonic() - saved_at > SAVE_EVERY

        def is_off_course() -> bool:
            return bool(clock and self.hardware.rank == 0 and clock.tick(self.done + 1, self.cbp.schedule.steps))

        while self.done < self.cbp.schedule.steps:
            if self.tuning and self.done == self.cbp.schedule.start:
                self._begin_cbp(self._end_tuning(self.tuning, report), self.cbp.schedule, self.done)
            sample = next(samples)
            for message in sorted(set(sample.unreadable) - self.unreadable):
                self.unreadable.add(message)
                report(f"{message} Another image takes its place.")
            stopping, saving, replanning = self.step(sample, stop, save_is_due, is_off_course)
            if clock and replanning:
                self.cbp.schedule = self.cbp.schedule.changed(self.done, self.hardware.first(clock.wanted))
            steps, task = self.cbp.schedule.steps, "Tuning scales and biases" if self.tuning else "Training"
            report(Progress(task, self.done, steps, f"loss {self.recent[-1][0]:.3f}"))
            if self.done % interval(steps) == 0 or self.done == steps:
                self.history.append(self.snapshot())
                self.recent = []
            if stopping or saving:
                self.save(path, clock)
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(f"Stopped and saved at step {self.done} of {steps}. Run the same command to go on.")
        del samples
        self._finish(report)
        self.save(path, clock)

    def _finish(self, report: Report) -> None:
        self.model.eval()
        self.close()
        if self.tuning:
            self._end_tuning(self.tuning, report)
            self.cbp.go_back_to(self.model.state_dict())  # which puts the weights exactly on the new scales
            self.held_out["trained"] = self.held_out["tuned"]
        elif self.judge and not self.is_finished:
            self.loss.settle(self._settling_inputs(self.done - self.cbp.schedule.start))
            self._judge_cbp(self.judge, report)
        self.is_finished = True

    def _end_tuning(self, tuning: Tuning, report: Report) -> dict[str, Start]:
        assert self.judge is not None
        starts = {layer.key: Start(layer.scale, layer.latent) for layer in self.cbp.layers}
        before, after = tuning.end(self.judge.loss_of, {key: start.scale for key, start in starts.items()})
        self.tuning, self.held_out = None, {"fitted": before, "tuned": after}
        if after >= before:
            self.discarded = [0, self.done]
            report("Tuning the scales and biases did not lower the loss on the held-out inputs, and is left out.")
        return starts

    def _judge_cbp(self, judge: Judge, report: Report) -> None:
        """So that training never makes a model worse than it found it."""
        self.held_out["trained"] = judge.loss_of(self.model)
        if self.fallback:
            if "tuned" not in self.held_out:
                before = copy.deepcopy(judge.teacher)
                before.load_state_dict(self.fallback["model"])
                self.held_out["fitted"] = judge.loss_of(before)
            is_too_large = "most_bytes" in self.fallback and coded_bytes(self.cbp) > self.fallback["most_bytes"]
            if is_too_large or self.held_out["trained"] > self.held_out.get("tuned", self.held_out["fitted"]):
                why = "made the file too large" if is_too_large else "did not lower the loss on the held-out inputs"
                report(f"CBP's steps on the whole network {why}, and are left out.")
                self.discarded = [0 if self.discarded else self.cbp.schedule.start, self.done]
                self.cbp.go_back_to(self.fallback["model"])
        self.fallback = None
