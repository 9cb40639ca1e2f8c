"""One trainer for both recipes. It saves by the clock, and resumes to the same result."""

import copy
import io
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from cbp_compress.data.batches import Batch, Batches
from cbp_compress.errors import CBPError, Interrupted, first_line
from cbp_compress.files import write_whole
from cbp_compress.method.cbp import CBP
from cbp_compress.method.recipes import Recipe
from cbp_compress.packing.evaluation import evaluating
from cbp_compress.packing.module_state import batch_norms
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.training.hardware import Hardware, example_input
from cbp_compress.training.history import Snapshot, histogram, interval
from cbp_compress.training.objective import Objective

SAVE_EVERY = 60.0  # seconds


@dataclass(frozen=True)
class Job:
    scheme: str
    recipe: Recipe
    steps: int
    keep: Sequence[str] = ()
    layer_schemes: Mapping[str, str] = field(default_factory=dict)
    compile: bool = False

    def cbp(self, model: nn.Module, example: Tensor, resume: Any = None) -> CBP:
        layers: dict[str, Any] = {"keep": self.keep, "layer_schemes": self.layer_schemes, "check_export": False}
        return CBP(model, example, self.scheme, steps=self.steps, recipe=self.recipe, resume=resume, **layers)

    @property
    def refresh_batches(self) -> int:
        """How many batches BatchNorm's statistics are estimated from at the end."""
        return 0 if self.recipe.is_paper else min(50, max(2, self.steps // 20))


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


def refresh_batch_norms(model: nn.Module, batches: Iterable[Tensor], hardware: Hardware) -> None:
    """Replace the running statistics, which trail the weights, with a plain mean over these batches."""
    norms = {norm: norm.momentum for norm in batch_norms(model).values()}
    if not norms:
        return
    with evaluating(model), hardware.autocast():
        for norm in norms:
            norm.reset_running_stats()
            norm.train().momentum = None
        for inputs in batches:
            model(inputs.to(hardware.device))
    for norm, momentum in norms.items():
        norm.momentum = momentum


class Trainer:
    """Trains `model` in place. It comes in as the float model, also when a saved state is resumed."""

    def __init__(
        self, model: nn.Module, batches: Batches, job: Job, hardware: Hardware, saved: Mapping[str, Any] | None = None
    ) -> None:
        recipe = job.recipe
        epochs = job.steps * batches.size / len(batches.images)
        augment = batches.augment and epochs >= recipe.augment_from_epochs
        self.batches = replace(batches, augment=augment, rank=hardware.rank, ranks=hardware.ranks)
        example = example_input(batches.preprocessing).to(hardware.device)
        self.model, self.job, self.hardware = hardware.place(model, example).requires_grad_(), job, hardware
        teacher = copy.deepcopy(model).eval().requires_grad_(False) if recipe.distils else None

        self.cbp = job.cbp(model, example, saved and saved["cbp"])

        objective = Objective(model, teacher, recipe, example, hardware)
        self.objective: nn.Module = objective
        self.hooks = objective.hooks
        if job.compile:
            self.objective.compile()
        if hardware.ranks > 1:
            self.objective = DistributedDataParallel(self.objective, find_unused_parameters=True)
        # A student that copies a teacher has no use for dropout.
        model.train(not recipe.distils)
        for norm in batch_norms(model).values():
            norm.train()

        self.done: int = saved["cbp"]["done"] if saved else 0
        self.recent: list[list[float]] = saved["recent"] if saved else []
        self.history = [Snapshot(**point) for point in saved["history"]] if saved else [self.snapshot()]
        self.unreadable: set[str] = set(saved["unreadable"]) if saved else set()

    def snapshot(self) -> Snapshot:
        recent = self.recent
        loss, accuracy = (sum(column) / len(recent) for column in zip(*recent, strict=True)) if recent else (None, None)
        latents = (layer["latent"] for layer in self.cbp.state_dict()["layers"].values())
        return Snapshot(self.done, loss, accuracy, self.cbp.verify().relative_cfs, 1 / self.cbp.g, histogram(latents))

    def step(self, batch: Batch, *flags: Callable[[], bool]) -> list[bool]:
        """One step. Returns for each flag whether any rank raised it, so that all ranks act alike."""
        inputs = self.hardware.inputs(batch.pixels, self.batches.preprocessing)
        labels = None if batch.labels is None else self.hardware.send(batch.labels)
        if not self.job.recipe.distils:  # for dropout
            torch.manual_seed(hash((self.batches.seed, self.done, self.hardware.rank)) % 2**63)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loss, right = self.objective(inputs, labels)
            loss.backward()
        mean_loss, mean_right, *raised = self.hardware.mean(
            [loss.item(), right.item(), *(float(flag()) for flag in flags)]
        )
        if not math.isfinite(mean_loss):
            raise self._diverged("The loss is")
        self.cbp.step(mean_loss)
        self.done += 1
        self.recent.append([mean_loss, 100 * mean_right])
        return [share > 0 for share in raised]

    def _diverged(self, what: str) -> CBPError:
        return CBPError(
            f"{what} NaN or infinite at step {self.done + 1}. The last saved state is intact. "
            "Go on from it with --precision float32, or start over with a lower --lr and --force."
        )

    def save(self, path: Path) -> None:
        self.unreadable = self.unreadable.union(*self.hardware.gather(self.unreadable))
        state = self.cbp.state_dict()
        tensors = [*state["model"].values(), *(layer["latent"] for layer in state["layers"].values())]
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise self._diverged("Some weights are")
        if self.hardware.rank == 0:
            history = [asdict(point) for point in self.history]
            write_state(
                path, {"cbp": state, "history": history, "recent": self.recent, "unreadable": sorted(self.unreadable)}
            )

    def run(self, path: Path | None = None, report: Report = silent, stop: Callable[[], bool] = bool) -> None:
        """Train to the end, saving to `path` on the way. When `stop` says so, save and raise Interrupted."""
        steps, saved_at = self.job.steps, time.monotonic()

        def save_is_due() -> bool:
            return time.monotonic() - saved_at > SAVE_EVERY

        for batch in self.batches.stream(range(self.done, steps)):
            for message in sorted(set(batch.unreadable) - self.unreadable):
                self.unreadable.add(message)
                report(f"{message} Another image takes its place.")
            stopping, saving = self.step(batch, stop, save_is_due)
            report(Progress("Training", self.done, steps, f"loss {self.recent[-1][0]:.3f}"))
            if self.done % interval(steps) == 0 or self.done == steps:
                self.history.append(self.snapshot())
                self.recent = []
            if path and (stopping or saving):
                self.save(path)
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(f"Stopped and saved at step {self.done} of {steps}. Run the same command to go on.")

        self.hooks.close()
        # Augmented as in training, since the layers after each BatchNorm have adapted to those statistics.
        whole = replace(self.batches, rank=0, ranks=1).stream(range(self.job.refresh_batches))
        if self.job.refresh_batches:
            inputs = (self.hardware.inputs(batch.pixels, self.batches.preprocessing) for batch in whole)
            refresh_batch_norms(self.model, inputs, self.hardware)
        self.model.eval()
        if path:
            self.save(path)
