"""Steps through the whole network, for both recipes. It saves by the clock, and resumes to the same result.

After a fit, the gains of all layers are tuned first, on inputs that the fit has not seen. CBP then trains the weights,
if the steps are enough.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from cbp_compress.errors import CBPError, Interrupted
from cbp_compress.feeds.feed import Feed, Sample
from cbp_compress.graph.blocks import find_blocks, hooked
from cbp_compress.method.descent import Descent
from cbp_compress.method.recipes import block_share
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.entropy import coded_size
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.packed_model import PackedTensor, layer_name
from cbp_compress.progress import Progress
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.refine.batch_parts import BatchParts, StepLoss
from cbp_compress.quantize.refine.gains import Gains
from cbp_compress.quantize.refine.history import Snapshot, histogram, interval
from cbp_compress.quantize.refine.loop import Outcome, refine
from cbp_compress.quantize.refine.objective import Objective
from cbp_compress.quantize.refine.replay import Replay
from cbp_compress.quantize.refine.weights import Weights
from cbp_compress.store import Record, Store
from cbp_compress.transfers import STEPS_A_WAIT, read

STATE = "training.pt"
SAVE_EVERY = 60.0  # seconds
ALL_STEPS = 10**9  # as the step at which CBP takes over from the gains: never
_STEPS_A_SETTLING_BATCH, _SETTLING_BATCHES = 16, (2, 40)


def settling_batches(steps: int) -> int:
    """Those that BatchNorm's statistics are estimated from, before and after so many steps of CBP."""
    return min(_SETTLING_BATCHES[1], max(_SETTLING_BATCHES[0], steps // _STEPS_A_SETTLING_BATCH))


@dataclass
class Log:
    """What is saved beside the weights and their optimizers."""

    notes: Record  # on what was chosen before the steps
    spare_bytes: int | None = None  # by which the entropy-coded weights may grow
    fitted: Record | None = None  # what CBP started from, until it is judged
    history: list[Record] = field(default_factory=list)  # of snapshots
    recent: list[list[float]] = field(default_factory=list)  # each step's loss and accuracy, since the last of those
    unreadable: list[str] = field(default_factory=list)
    held_out: dict[str, float] = field(default_factory=dict)  # the loss after the fit and after each phase
    discarded: list[int] | None = None  # the first and the last step that did not count
    finished: bool = False


@dataclass
class Network:
    descent: Descent
    teacher: nn.Module | None  # the paper's recipe has none
    gains: Gains | None  # until they are folded in
    log: Log
    feed: Feed
    job: Job
    store: Store
    clock: Clock | None

    def __post_init__(self) -> None:
        model, recipe, self.hardware = self.descent.model, self.job.recipe, self.job.hardware
        blocks = find_blocks(model, self.feed.example()) if self.teacher and recipe.block_weight else []
        self.model, self.objective = model, Objective(model, self.teacher, blocks, self.job.loss, recipe, self.hardware)
        self._loss: StepLoss = self._tuning_loss
        self._saved_at, self._raised = time.monotonic(), list[float]()
        self._unread, self._last_loss, self._parts = list[Tensor](), "", BatchParts(self.job, self.feed.size)
        self.log.history = self.log.history or [self._snapshot()]
        inputs = self.descent.schedule.planned * self.feed.size
        self._length = inputs / self.job.inputs_to_pay
        self.feed.augment = inputs >= recipe.augment_from_epochs * self.feed.count
        self.feed.fitted = self.log.notes["fit_inputs"]

    @property
    def done(self) -> int:
        return self.descent.done

    def tune_gains(self) -> Outcome | None:
        if not (gains := self.gains):
            return None
        keys = {layer_name(key): key for key in gains.dials}
        self.model.requires_grad_(False)
        gains.expect(self.descent.schedule.planned)
        with hooked(self.model, list(keys), lambda name, module, x, y: gains.apply(keys[name], y), first=True):
            outcome = refine(self, gains, self.hardware)
        gains.fold(self.model.requires_grad_(), {layer.key: layer.scale for layer in self.descent.layers})
        for layer in self.descent.layers:
            layer.write()  # exactly on the new scales
        self.gains, self.log.held_out = (
            None,
            {"fitted": outcome.before, "tuned": outcome.after, "trained": outcome.after},
        )
        if not outcome.kept:
            self.log.discarded = [0, self.done]
            self.job.report(
                "Tuning the scales and biases did not lower the loss on the held-out inputs, and is left out."
            )
        if self.done < self.descent.schedule.steps:
            self.prepare_for_cbp()
        else:
            self._mark_as_settled()
        return outcome

    def _weights(self) -> Weights:
        return Weights(self.descent, self.model.state_dict(keep_vars=True), self.log.fitted)

    def prepare_for_cbp(self) -> None:
        """After a fit, so that its result can be gone back to."""
        self.objective.adopt_statistics(self._settling_inputs(self.descent.schedule.planned - self.done))
        self.log.fitted = self._weights().snapshot()
        if self.log.spare_bytes is not None:
            self.log.fitted["most_bytes"] = self._coded_bytes() + self.log.spare_bytes
        for layer in self.descent.layers:
            layer.write(self.descent.width)

    def train_weights(self) -> Outcome | None:
        log, descent = self.log, self.descent
        if log.finished:
            return None
        if self.job.compile:
            self.model.compile()
        is_shared = self.hardware.ranks > 1
        self._loss = (
            DistributedDataParallel(self.objective, find_unused_parameters=True) if is_shared else self.objective
        )
        if self.hardware.device.type == "cuda" and not (is_shared or self.job.compile):
            self._parts.replay = Replay(list(self.model.parameters()))
        outcome = refine(self, self._weights(), self.hardware)
        if self.teacher:
            before = {"fitted": outcome.before} if log.fitted else {}
            log.held_out = before | log.held_out | {"trained": min(x for part, x in outcome.errors.items() if part)}
        if log.fitted and not outcome.kept:
            is_too_large = log.held_out["trained"] == math.inf and log.spare_bytes is not None
            why = "made the file too large" if is_too_large else "did not lower the loss on the held-out inputs"
            self.job.report(f"CBP's steps on the whole network {why}, and are left out.")
            log.discarded = [0 if log.discarded else descent.schedule.start, self.done]
            log.held_out = {name: x for name, x in log.held_out.items() if x < math.inf}  # which JSON cannot hold
            self._mark_as_settled()
        log.fitted, log.finished = None, True
        return outcome

    def _mark_as_settled(self) -> None:
        """No weight has changed its level since the fit."""
        self.descent.marks, self.log.finished = {layer.key: layer.codes() for layer in self.descent.layers}, True

    def _settling_inputs(self, steps: int) -> Iterator[Inputs]:
        return (sample.inputs for sample in self.feed.stream(range(settling_batches(steps)), whole=True))

    def _set_modes(self) -> None:
        """A student that copies a teacher has no use for dropout. cuDNN's recurrent layers learn only in train mode."""
        for module in self.model.modules():
            module.training = not self.teacher
            if self.teacher and isinstance(module, nn.RNNBase):
                module.training, module.dropout = True, 0.0

    def examples(self) -> Iterator[tuple[Schedule, int, Sample]]:
        descent, log, clock = self.descent, self.log, self.clock
        samples = self.feed.stream(range(self.done, clock.most_steps if clock else descent.schedule.steps))
        self._set_modes()
        while (done := self.done) < min(descent.schedule.steps, descent.schedule.start if self.gains else math.inf):
            sample, schedule = next(samples), descent.schedule
            for message in sorted(set(sample.unreadable) - set(log.unreadable)):
                log.unreadable.append(message)
                self.job.report(f"{message} Another image takes its place.")
            if self.gains:
                schedule = replace(schedule, start=0) if schedule.start == ALL_STEPS else Schedule(schedule.start)
            self.objective.block_share.fill_(block_share(self._length, descent.schedule.progress(done)))
            yield schedule, done, sample
            descent.done = done + 1
            self._after_a_step()
        del samples
        self._parts.replay = None  # its graph holds a step's memory
        self.model.eval()
        if not self.gains:
            self.objective.settle(self._settling_inputs(self.done - descent.schedule.start))

    def _tuning_loss(self, inputs: Inputs, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        assert self.gains
        self.gains.renew()
        return self.objective.for_tuning(inputs, labels)

    def _undo_the_pass(self) -> None:
        self.objective.forget_the_batch()
        (self.gains.optimizer if self.gains else self.model).zero_grad()

    def backward(self, example: Sample) -> Tensor:
        if self.model.training:  # for dropout
            torch.manual_seed(hash((self.job.seed, self.done, self.hardware.rank)) % 2**63)
        figures = self.hardware.total(self._parts.backward(example, self._loss, self._undo_the_pass))
        self._unread.append(figures := figures / self.hardware.ranks)
        is_off_course = (
            self.clock and not self.hardware.rank and self.clock.tick(self.done + 1, self.descent.schedule.steps)
        )
        flags = self.job.stop(), time.monotonic() - self._saved_at > SAVE_EVERY, bool(is_off_course)
        self._raised = self.hardware.mean(list(map(float, flags)))  # any rank may raise one, and then all act on it
        if figures.is_cpu or len(self._unread) >= STEPS_A_WAIT:
            self._read_losses()
        return figures[0]

    def _read_losses(self) -> None:
        unread, self._unread = torch.stack(self._unread).tolist() if self._unread else [], []
        if not all(math.isfinite(loss) for loss, _ in unread):
            raise self._diverged("The loss is")
        self.log.recent += [[loss, 100 * right] for loss, right in unread]
        self._last_loss = f"loss {unread[-1][0]:.3f}" if unread else self._last_loss

    def _after_a_step(self) -> None:
        (stopping, saving, replanning), descent = self._raised, self.descent
        if self.clock and replanning:
            descent.schedule = descent.schedule.changed(self.done, self.hardware.first(self.clock.wanted))
        epoch = self.job.recipe.epoch_steps
        is_epochs_end = epoch is not None and self.done % epoch == 0
        if is_epochs_end and self.hardware.first(descent.has_converged()):
            descent.schedule = descent.schedule.changed(self.done, self.done)
        steps, doing = descent.schedule.steps, "Tuning scales and biases" if self.gains else "Training"
        detail = f"g = {descent.g:g}, {self._last_loss}" if epoch else self._last_loss  # g tells how far it has come
        self.job.report(Progress(doing, self.done, steps, detail, even=not epoch))
        # A run by epochs may stop long before its last step, so each g gets a snapshot.
        has_new_g = is_epochs_end and self.log.history[-1]["window"] != 1 / descent.g
        if self.done % interval(steps) == 0 or self.done == steps or has_new_g:
            self.log.history.append(self._snapshot())
            self.log.recent = []
        if (stopping or saving) and self.store.resumes:
            self.save()
        if stopping:
            raise Interrupted(f"Stopped and saved at step {self.done} of {steps}. Run the same command to go on.")

    @cached_property
    def _held_out(self) -> list[tuple[Sample, Any]]:
        assert self.teacher is not None
        with self.hardware.autocast():
            return [(sample, self.teacher(*sample.inputs)) for sample in self.feed.held_out()]

    def error(self) -> float:
        if not self.teacher:
            return 0.0
        if self.log.fitted and "most_bytes" in self.log.fitted and self._coded_bytes() > self.log.fitted["most_bytes"]:
            return math.inf
        with self.hardware.autocast():
            outputs = ((self.model(*sample.inputs), target, sample.labels) for sample, target in self._held_out)
            return fmean(read(self.objective.of_outputs(*each) for each in outputs))

    def _coded_bytes(self) -> int:
        """Of the layers' weights alone."""
        matrices = [layer.codes().flatten(1).cpu().numpy() for layer in self.descent.layers]
        matrices += [PackedTensor.int8(weight.detach().cpu().numpy()).symbols() for weight in self.descent.kept]
        return sum(map(coded_size, matrices))

    def _snapshot(self) -> Record:
        self._read_losses()
        loss, accuracy = map(fmean, zip(*self.log.recent, strict=True)) if self.log.recent else (None, None)
        if self.gains and self.done:  # no weight has moved, and a large table is slow to count
            return self.log.history[-1] | {"step": self.done, "loss": loss, "accuracy": accuracy}
        cfs, shares = self.descent.verify().relative_cfs, histogram(self.descent.running())
        return asdict(Snapshot(self.done, loss, accuracy, cfs, 1 / self.descent.g, shares))

    def _diverged(self, what: str) -> CBPError:
        return CBPError(
            f"{what} NaN or infinite at step {self.done + 1}. The last saved state is intact. "
            "Go on from it with --precision float32, or start over with a lower --lr and --force."
        )

    def save(self) -> None:
        self._read_losses()
        self.log.unreadable = sorted(set[str]().union(*self.hardware.gather(self.log.unreadable)))
        if not all(
            read(x.isfinite().all() for x in (*self.model.parameters(), *(x.latent for x in self.descent.layers)))
        ):
            raise self._diverged("Some weights are")
        state = {"cbp": self.descent.state_dict(), "pace": asdict(self.descent.schedule)} | vars(self.log)
        more = {"tuning": self.gains and self.gains.state_dict(), "spent": self.clock.spent if self.clock else 0.0}
        self.store.write_state(STATE, state | more)
        self._saved_at = time.monotonic()
