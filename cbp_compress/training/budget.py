"""Turning a time budget into a step count, by timing a trial on a copy of the model."""

import copy
import math
import time
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from torch import nn

from cbp_compress.data.batches import Batches
from cbp_compress.errors import InputError
from cbp_compress.training.hardware import Hardware
from cbp_compress.training.history import interval
from cbp_compress.training.synthesis import Synthesis, synthesise
from cbp_compress.training.trainer import SAVE_EVERY, Job, Trainer

_TRIAL_SHARE, _TRIAL_MOST = 0.05, 30.0
_FORWARD_SHARE = 0.3  # of a step


@dataclass(frozen=True)
class Costs:
    """Seconds."""

    start: float
    step: float
    snapshot: float
    save: float
    synthesis_iteration: float

    def total(self, job: Job, batches: Batches) -> float:
        plan = Synthesis.for_training(job.steps * batches.size, batches.preprocessing)
        steps = self.step * (job.steps + _FORWARD_SHARE * job.refresh_batches)
        training = steps * (1 + self.save / SAVE_EVERY) + self.snapshot * math.ceil(job.steps / interval(job.steps))
        return self.start + training + self.save + self.synthesis_iteration * plan.batches * plan.iterations


def _timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def measure_costs(
    model: nn.Module, batches: Batches, job: Job, hardware: Hardware, seconds: float, scratch: Path, synthetic: bool
) -> Costs:
    """`job.steps` is the most that could be wanted. The trial ends early once they plainly fit."""
    began = time.monotonic()
    trainer = Trainer(copy.deepcopy(model), batches, replace(job, steps=max(job.steps, 10**4)), hardware)
    start, allowed = time.monotonic() - began, min(_TRIAL_SHARE * seconds, _TRIAL_MOST)
    stream = trainer.batches.stream(range(10**4))
    trainer.step(next(stream))  # the first step sets up kernels, and is several times slower
    times: list[float] = []

    def enough() -> bool:
        return sum(times) > allowed or (len(times) > 2 and fmean(times) * job.steps < seconds / 2)

    before = time.monotonic()
    for batch in stream:
        (finished,) = trainer.step(batch, enough)
        times.append(time.monotonic() - before)
        before += times[-1]
        if finished:
            break
    del stream
    snapshot, save = _timed(trainer.snapshot), _timed(lambda: trainer.save(scratch))
    scratch.unlink(missing_ok=True)

    iteration = 0.0
    if synthetic:
        ticks: list[float] = []
        count = min(40, max(3, int(allowed / 2 / fmean(times))))
        plan = replace(Synthesis.for_training(1, batches.preprocessing), iterations=count)
        synthesise(model, batches.preprocessing, plan, hardware, (0, 0), lambda: ticks.append(time.monotonic()))
        iteration = (ticks[-1] - ticks[0]) / (count - 1) / hardware.ranks
    return hardware.gather(Costs(start, fmean(times[len(times) // 5 :]), snapshot, save, iteration))[0]


def steps_within(seconds: float, costs: Costs, job: Job, batches: Batches) -> int:
    """The most steps, up to `job.steps`, that fit."""
    steps = bisect_right(range(1, job.steps + 1), seconds, key=lambda n: costs.total(replace(job, steps=n), batches))
    if not steps:
        missing = costs.total(replace(job, steps=1), batches) - seconds
        raise InputError(f"The time is too short for one step, by about {math.ceil(missing)} s. Give a longer --time.")
    return steps
