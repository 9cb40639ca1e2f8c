"""How a budget of steps or of time is shared out between the fit and training."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from torch import nn

from cbp_compress.errors import InputError
from cbp_compress.feeds.feed import Feed
from cbp_compress.method.schedule import Schedule
from cbp_compress.quantize.allocation.target import TRIALS
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import LARGEST, SMALLEST, Pace, Speed, sizes_up_to
from cbp_compress.quantize.recipe import expected_seconds
from cbp_compress.quantize.refine.loop import FORWARDS_A_STEP, UPDATE
from cbp_compress.quantize.refine.network import ALL_STEPS, settling_batches

# Of the time, with synthesis. What the fit leaves, CBP on fresh inputs mends faster than a larger fit would. But the
# gains alone mend little, so the fit gets more if they are all that follows.
_FIT_SHARE, _SHARE_WITHOUT_CBP = 0.72, 0.88
_TRANSFORMERS_SHARE = 0.94  # their gains mend only a few hundredths of the loss
_LONG_RUN = 100  # times the inputs from which CBP pays. Beyond it, the fit's share falls with their root.
_LEAST_FIT_SHARE = 0.9  # even the smallest fit gains far more than training does
_TRIALS_SHARE, _TRIAL_SIZE_SHARE = 0.4, 0.25  # for a search's quick fits: of the time, or else of the fit's size
_SEEN_A_FITTED = 1.25  # inputs of training, for each that the fit gets under a budget of steps
_TIMED_BATCHES = 3  # texts differ in length from one to the next
_JUDGED_MODELS = 6  # at the end: the teacher, and the student at each strength of its tuning
_WEIGHING_STEPS = 2  # for each input whose gradients are taken: for the sensitivities, and for the metrics


def size_for_training(inputs_seen: float) -> int:
    """In powers of two, so that a step count mostly implies it."""
    power = 2 ** int(math.log2(max(1.0, inputs_seen / _SEEN_A_FITTED)))
    return int(min(LARGEST, max(SMALLEST, power)))


def steps_to_pay(job: Job, batch_size: int) -> int:
    return math.ceil(job.inputs_to_pay / batch_size)


def _tuning_steps(job: Job, steps: int, batch_size: int) -> int:
    """Where CBP on the whole network takes over, or ALL_STEPS if too few would be left for it."""
    first = steps_to_pay(job, batch_size)
    usual = first if steps >= 2 * first else ALL_STEPS
    return min(usual, steps // 2) if job.needs_cbp else usual


@dataclass
class Budget:
    """A `clock` decides how many steps there are. Without one, `steps` does."""

    steps: Schedule
    clock: Clock | None = None
    fit_size: int | None = None  # by default, what goes with the rest
    cuts: tuple[tuple[int, int], ...] = ()  # from this layer on, the fit has that size
    trial_size: int | None = None  # of a search's quick fits

    synthesis_seconds: float = math.inf
    _speed: Speed | None = None
    _share: float = _FIT_SHARE
    _largest: int = 0  # that the fit may grow to, should the machine turn out faster than it was timed

    def plan(
        self, model: nn.Module, job: Job, feed: Feed, layout: Callable[[], Layout], synthesis: Callable[[int], float]
    ) -> int:
        """Settles the fit's size. `synthesis` gives the work that goes with a size, counted in inputs of a step."""
        self.fit_size = 0 if job.recipe.is_paper else self.fit_size
        if self.clock:
            self._speed = Speed.measured(
                model, [x.inputs for x in feed.stream(range(_TIMED_BATCHES), whole=True)], job.hardware
            )
            if (lacking := self._step_seconds(job, feed) - job.hardware.first(self.clock.left)) > 0:
                raise InputError(
                    f"The time is too short for one step, by about {math.ceil(lacking)} s. Give a longer --time."
                )
        if self.clock and self._speed and self.fit_size != 0:
            self._plan_by_time(job, feed, layout(), self.clock, self._speed, synthesis)
        if self.fit_size is None:
            self.fit_size = size_for_training(self.steps.planned * feed.size)
        if self.trial_size is None and job.limits.points:
            self.trial_size = max(SMALLEST, int(_TRIAL_SIZE_SHARE * self.fit_size))
        return self.fit_size

    def _step_seconds(self, job: Job, feed: Feed) -> float:
        assert self._speed is not None
        weights = sum(layer.weights for layer in job.plan)
        return feed.size * FORWARDS_A_STEP * self._speed.forward + weights * UPDATE * self._speed.multiply_add

    def _plan_by_time(
        self, job: Job, feed: Feed, layout: Layout, clock: Clock, speed: Speed, synthesis: Callable[[int], float]
    ) -> None:
        left, largest = job.hardware.first(clock.left), size_for_training(clock.most_steps * feed.size)
        an_input = FORWARDS_A_STEP * speed.forward

        @cache
        def fit_seconds(size: int) -> float:
            weighing = _WEIGHING_STEPS * layout.weighed_inputs(size) * an_input
            return weighing + sum(map(sum, expected_seconds(layout, speed, size).values()))

        def affordable(seconds: Callable[[int], float], left: float, share: float) -> int:
            size = next((x for x in sizes_up_to(largest) if seconds(x) <= share * left), SMALLEST)
            return size if seconds(size) <= _LEAST_FIT_SHARE * left else 0

        if job.limits.points:
            if self.trial_size is None:
                self.trial_size = affordable(fit_seconds, _TRIALS_SHARE * left / TRIALS, _FIT_SHARE)
            left *= 1 - _TRIALS_SHARE
        steps = left / self._step_seconds(job, feed)  # if they had all the time
        length = min(clock.most_steps, max(1.0, steps)) * feed.size / job.inputs_to_pay
        self._share = _FIT_SHARE * min(1.0, math.sqrt(_LONG_RUN / length))
        if _tuning_steps(job, int((1 - _FIT_SHARE) * steps), feed.size) == ALL_STEPS:
            self._share = _SHARE_WITHOUT_CBP if layout.convolves else _TRANSFORMERS_SHARE
        if self.fit_size is None:
            self.fit_size = affordable(lambda size: fit_seconds(size) + synthesis(size) * an_input, left, self._share)
            self._largest = largest
        if self.fit_size and not self.cuts and (making := synthesis(self.fit_size) * an_input):
            self.synthesis_seconds = self._share * clock.left * making / (making + fit_seconds(self.fit_size))

    def pace(self, layout: Layout) -> Pace | None:
        """None where the fit's sizes are settled."""
        if not (self.clock and self._speed) or self.cuts:
            return None
        return Pace(cache(partial(expected_seconds, layout, self._speed)), self.clock, self._share, self._largest)

    def watch_the_end(self, job: Job, feed: Feed) -> None:
        """Tells the clock what follows the last step."""
        if self.clock and job.recipe.distils:
            judging = _JUDGED_MODELS * feed.held_count / feed.size
            self.clock.closing = lambda steps: (2 * settling_batches(steps) + judging) / FORWARDS_A_STEP

    def schedule(self, job: Job, feed: Feed, tunes: bool) -> Schedule:
        """Of training, once the fit is done. With `tunes`, it begins with the gains."""
        schedule = self.steps
        if self.clock and self._speed:
            seconds = self._step_seconds(job, feed)
            steps = self.clock.steps_left(seconds, self.clock.steps_left(seconds, 0))
            schedule = Schedule(job.hardware.first(min(self.clock.most_steps, max(1, steps))))
        return replace(schedule, start=_tuning_steps(job, schedule.planned, feed.size)) if tunes else schedule
