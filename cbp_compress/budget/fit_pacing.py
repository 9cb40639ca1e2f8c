"""The fit's effort, layer by layer. It follows the machine where that is slower or faster than it was timed."""

from dataclasses import dataclass

from cbp_compress.budget.clock import Clock
from cbp_compress.budget.costs import FEWEST_FITTED, Costs, lower_effort
from cbp_compress.method.schedule import Schedule

_LATEST = 0.93  # the share of the time by which the fit should end
_TO_RISE = 0.85  # of what is left: it rises only with room to spare
_TRUST = 0.05  # the trial's timing counts as much as this share of the time


@dataclass
class Effort:
    schedule: Schedule  # its changes are by the number of layers that were done
    clock: Clock | None = None
    costs: Costs | None = None
    most: int = 0  # that it may rise to, if that is above the plan
    _last: tuple[int, float] | None = None  # layers and seconds, when it was last asked
    _slowness: float = 1.0

    def __call__(self, fitted: int) -> int:
        if self.clock and self.costs:
            self._keep_to(self.clock, self.costs, fitted)
        return self._at(fitted)

    def _at(self, fitted: int) -> int:
        return [self.schedule.planned, *(effort for layer, effort in self.schedule.changes if layer <= fitted)][-1]

    def _keep_to(self, clock: Clock, costs: Costs, fitted: int) -> None:
        effort, (before, then) = self.schedule.steps, self._last or (fitted, clock.spent)
        if self._last and fitted == before:
            return
        self._last = fitted, clock.spent
        trust, past = _TRUST * clock.seconds, [self._at(layer) for layer in range(fitted)]
        self._slowness = (trust * self._slowness + clock.spent - then) / (
            trust + sum(costs.by_layer(effort, past)[before:fitted])
        )
        left = (_LATEST * clock.seconds - clock.spent) / self._slowness

        def fits(effort: int) -> bool:
            return sum(costs.by_layer(effort, past)[fitted:]) <= left * (
                _TO_RISE if effort > self.schedule.steps else 1
            )

        effort = max(self.schedule.planned, self.most)
        while effort > FEWEST_FITTED and not fits(effort):
            effort = lower_effort(effort)
        if effort != self.schedule.steps:
            self.schedule = self.schedule.changed(fitted, effort)
