"""The fit's share of the time. Its size follows the machine where that is slower or faster than it was timed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cbp_compress.budget.clock import Clock
from cbp_compress.budget.costs import Costs
from cbp_compress.budget.fit_sizes import SMALLEST, next_smaller
from cbp_compress.errors import InputError
from cbp_compress.fit.fit import Sizes
from cbp_compress.method.schedule import Schedule

# Of the time, with synthesis. What the fit leaves, training on fresh inputs mends faster than a larger fit would.
FIT_SHARE = 0.72
# But a fit that trains its stages gains more from a minute than the gains do, should they be all that follows.
SHARE_WITH_STAGES = 0.88
# The part of training's time that a late fit may take. Once its inputs have come far, dropping them saves little.
_OVERRUN, _OVERRUN_WHEN_FAR = 0.3, 0.65
_LEAST_FIT_SHARE = 0.9  # even the smallest fit gains far more than training does
_TO_RISE = 0.85  # of what is left: it rises only with room to spare, unless training has little use for that
_RISES_WITHIN = 0.5  # of the layers: later, the new inputs would first have to catch up through most of the network
_MOST_FALL = 2  # times, from its largest size: the last layers need inputs most, so it first takes training's time
_TRUST = 0.05  # the trial's timing counts as much as this share of the time


def affordable_size(seconds_for: Callable[[int], float], largest: int, left: float, share: float = FIT_SHARE) -> int:
    """0 where even the smallest fit would take nearly all the time that is `left`."""
    size = largest
    while size > SMALLEST and seconds_for(size) > share * left:
        size = next_smaller(size)
    return size if seconds_for(size) <= _LEAST_FIT_SHARE * left else 0


def check_time(costs: Costs, left: float) -> None:
    if left < costs.step:
        raise InputError(
            f"The time is too short for one step, by about {math.ceil(costs.step - left)} s. Give a longer --time."
        )


def size_at(schedule: Schedule, layer: int) -> int:
    """Under a schedule whose changes are by the number of layers that were done."""
    return [schedule.planned, *(size for since, size in schedule.changes if since <= layer)][-1]


def as_schedule(planned: int, sizes: Sizes) -> Schedule:
    schedule = Schedule(planned)
    for layer, size in dict(sizes).items():
        if size != schedule.steps:
            schedule = schedule.changed(layer, size)
    return schedule


@dataclass
class Pacer:
    """Gives the fit its size before each block."""

    planned: int
    largest: int  # that it may rise to
    clock: Clock
    costs: Costs
    share: float = FIT_SHARE
    _last: tuple[int, float] | None = None  # layers and seconds, when it was last asked
    _slowness: float = 1.0  # the seconds that the fit takes for each that was worked out

    def __call__(self, sizes: Sizes, fitted: int) -> int:
        clock, schedule = self.clock, as_schedule(self.planned, sizes)
        if sizes and sizes[-1][0] == fitted:  # one size for each number of layers, or --fit could not repeat it
            return schedule.steps
        (fitted_before, spent_before), self._last = self._last or (fitted, clock.spent), (fitted, clock.spent)
        past, trust = [size_at(schedule, layer) for layer in range(fitted)], _TRUST * clock.seconds
        expected = sum(self.costs.by_layer(schedule.steps, past)[fitted_before:fitted])
        self._slowness = (trust * self._slowness + clock.spent - spent_before) / (trust + expected)

        def largest_by(share: float, size: int) -> int:
            """Up to `size`, for the fit to end by that share of the time."""
            left = (share * clock.seconds - clock.spent) / self._slowness
            to_rise = left * (1 if self.share == SHARE_WITH_STAGES else _TO_RISE)
            while size > SMALLEST:
                if sum(self.costs.by_layer(size, past)[fitted:]) <= (to_rise if size > schedule.steps else left):
                    break
                size = next_smaller(size)
            return size

        latest, latest_when_far = (self.share + x * (1 - self.share) for x in (_OVERRUN, _OVERRUN_WHEN_FAR))
        if fitted <= _RISES_WITHIN * len(self.costs.layers):
            # It rises only to what a right timing would have planned. Time that early blocks save goes to training.
            timed = affordable_size(self.costs.fit, self.largest, clock.seconds / self._slowness, self.share)
            on_time = largest_by(latest, max(self.planned, timed))
        else:
            on_time = max(largest_by(latest, self.planned), largest_by(latest_when_far, schedule.steps))
        return max(on_time, largest_by(1.0, min(schedule.steps, max(past, default=0) // _MOST_FALL)))
