"""One trainer for both recipes. It saves by the clock, and resumes to the same result."""

import copy
import io
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from cbp_compress.budget.clock import Clock
from cbp_compress.errors import CBPError, Interrupted, first_line
from cbp_compress.files import write_whole
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.evaluation import evaluating
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.tasks.output_loss import OutputLoss
from cbp_compress.training.feeds import Feed, Sample
from cbp_compress.training.history import Snapshot, histogram, interval
from cbp_compress.training.objective import Objective

SAVE_EVERY = 60.0  # seconds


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


def read_state(path: Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise anything
        raise CBPError(
            f"{path} cannot be read ({first_line(error)}). Restore it, or delete it to start over."
        ) from error
    return state


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_whole(path, buffer.getbuffer())


def settling_steps(steps: int) -> int:
    """How many batches BatchNorm's statistics are estimated from at the end."""
    return min(40, max(2, steps // 16))


class Trainer:
    """Trains `model` in place. It comes in as the fit left it, or as the float model."""

    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module | None,
        feed: Feed,
        job: Job,
        hardware: Hardware,
        starts: Mapping[str, Start] | None = None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.feed, self.job, self.hardware = model.requires_grad_(), feed, job, hardware
        blocks = find_blocks(model, feed.example()) if teacher and job.recipe.block_weight else []
        self.loss = Objective(model, teacher, blocks, job.output_loss, job.recipe, hardware)
        saved = saved or {}
        # What the fit alone gave stays a candidate to the end.
        self.fitted: dict[str, Any] | None = saved.get("fitted")
        if starts is not None:
            self.fitted = {"model": copy.deepcopy(model.state_dict())}
        self.cbp = job.descent(model, starts=starts, resume=saved.get("cbp"))
        self.objective: nn.Module = self.loss
        if job.compile:
            model.compile()
        if hardware.ranks > 1:
            self.objective = DistributedDataParallel(self.objective, find_unused_parameters=True)
        # A student that copies a teacher has no use for dropout. cuDNN's recurrent layers learn only in train mode.
        for module in model.modules():
            module.training = teacher is None or (isinstance(module, nn.RNNBase) and not module.dropout)

        self.recent: list[list[float]] = saved.get("recent", [])
        self.history = [Snapshot(**point) for point in saved["history"]] if saved else [self.snapshot()]
        self.unreadable: set[str] = set(saved.get("unreadable", ()))
        self.held_out: dict[str, float] = saved.get("held_out", {})  # each candidate's loss, once it is all done
        self.notes: dict[str, Any] = saved.get("notes", {})  # the caller's, saved with the rest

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
            loss, right = self.objective(sample.inputs, sample.labels)
            loss.backward()
        mean_loss, mean_right, *raised = self.hardware.mean(
            [loss.item(), right.item(), *(float(flag()) for flag in flags)]
        )
        if not math.isfinite(mean_loss):
            raise self._diverged("The loss is")
        self.cbp.step(mean_loss)
        self.recent.append([mean_loss, 100 * mean_right])
        return [share > 0 for share in raised]

    def _diverged(self, what: str) -> CBPError:
        return CBPError(
            f"{what} NaN or infinite at step {self.done + 1}. The last saved state is intact. "
            "Go on from it with --precision float32, or start over with a lower --lr and --force."
        )

    def save(self, path: Path | None, clock: Clock | None = None) -> None:
        self.unreadable = self.unreadable.union(*self.hardware.gather(self.unreadable))
        state = self.cbp.state_dict()
        tensors = [*self.model.parameters(), *(layer.latent for layer in self.cbp.layers)]
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise self._diverged("Some weights are")
        if path and self.hardware.rank == 0:
            more = {"recent": self.recent, "unreadable": sorted(self.unreadable), "fitted": self.fitted}
            more |= {"held_out": self.held_out, "notes": self.notes, "pace": asdict(self.cbp.schedule)}
            history = [asdict(point) for point in self.history]
            write_state(path, {"cbp": state, "history": history, "spent": clock.spent if clock else 0.0, **more})

    def run(
        self,
        path: Path | None = None,
        report: Report = silent,
        stop: Callable[[], bool] = bool,
        clock: Clock | None = None,
    ) -> None:
        """Train to the end, saving to `path` on the way. When `stop` says so, save and raise Interrupted."""
        saved_at, cbp = time.monotonic(), self.cbp
        self.feed.augment = (
            cbp.schedule.planned * self.feed.size >= self.job.recipe.augment_from_epochs * self.feed.count
        )
        samples = self.feed.stream(range(self.done, clock.most_steps if clock else cbp.schedule.steps))

        def save_is_due() -> bool:
            return time.monotonic() - saved_at > SAVE_EVERY

        def is_off_course() -> bool:
            return bool(clock and self.hardware.rank == 0 and clock.tick(self.done + 1, cbp.schedule.steps))

        while self.done < cbp.schedule.steps:
            sample = next(samples)
            for message in sorted(set(sample.unreadable) - self.unreadable):
                self.unreadable.add(message)
                report(f"{message} Another image takes its place.")
            stopping, saving, replanning = self.step(sample, stop, save_is_due, is_off_course)
            if clock and replanning:
                cbp.schedule = cbp.schedule.changed(self.done, self.hardware.gather(clock.wanted)[0])
            steps = cbp.schedule.steps
            report(Progress("Training", self.done, steps, f"loss {self.recent[-1][0]:.3f}"))
            if self.done % interval(steps) == 0 or self.done == steps:
                self.history.append(self.snapshot())
                self.recent = []
            if stopping or saving:
                self.save(path, clock)
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(f"Stopped and saved at step {self.done} of {steps}. Run the same command to go on.")
        del samples
        self.model.eval()
        if self.loss.anchors and not self.held_out:
            self.loss.settle(x.inputs for x in self.feed.stream(range(settling_steps(self.done)), whole=True))
            self._keep_the_better(report)
        self.save(path, clock)

    def _keep_the_better(self, report: Report) -> None:
        """So that training never makes a model worse than the fit left it."""
        candidates, (teacher,) = {"trained": self.model}, self.loss.teachers
        if self.fitted:
            candidates["fitted"] = copy.deepcopy(teacher)
            candidates["fitted"].load_state_dict(self.fitted["model"])
        losses: dict[str, list[float]] = {name: [] for name in candidates}
        with evaluating(self.model), self.hardware.autocast():
            for sample in self.feed.held_out():
                target = teacher(*sample.inputs)
                for name, model in candidates.items():
                    losses[name].append(float(self.loss.of_outputs(model(*sample.inputs), target, sample.labels)))
        self.held_out = self.hardware.gather({name: sum(each) / len(each) for name, each in losses.items()})[0]
        if self.fitted and self.held_out["fitted"] < self.held_out["trained"]:
            report("Training did not beat the fit on the held-out train inputs, so the fit's weights are kept.")
            self.cbp.go_back_to(self.fitted["model"])
        self.fitted = None
