"""Keeping a run to its time, whatever the machine's load does."""

import time
from collections import deque
from collections.abc import Callable

UNLIMITED = 10**8  # steps
_TOLERANCE = 0.025  # of the budget
_PATIENCE = 0.1  # of the time of the steps that are left
_FEWEST_TICKS = 4
_MEMORY = 0.04  # the share of the budget over which steps are timed


class Clock:
    def __init__(self, seconds: float, most_steps: int, began: float | None = None) -> None:
        self.seconds, self.most_steps, self._began = seconds, most_steps, began or time.monotonic()
        self.closing: Callable[[int], float] = lambda steps: 0.0  # what follows the last step, counted in steps
        self.wanted = 0
        self._ticks: deque[float] = deque()

    @property
    def spent(self) -> float:
        return time.monotonic() - self._began

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def resume(self, seconds: float) -> None:
        """What an earlier process had spent. This one's start-up is not held against the run."""
        self._began = time.monotonic() - seconds

    def steps_left(self, step: float, steps: int) -> int:
        return int(self.left / step - self.closing(steps))

    def tick(self, done: int, steps: int) -> bool:
        """After each step. True if the run should aim at `wanted` steps from here on."""
        ticks = self._ticks
        ticks.append(self.spent)
        if len(ticks) < _FEWEST_TICKS or ticks[-1] - ticks[0] < _MEMORY * self.seconds or done >= steps - 1:
            return False
        step = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
        while len(ticks) > _FEWEST_TICKS and ticks[-1] - ticks[1] > _MEMORY * self.seconds:
            ticks.popleft()
        self.wanted = min(self.most_steps, done + max(2, self.steps_left(step, steps)))
        # Early on there is time to see whether the load changes back.
        tolerance = _TOLERANCE * self.seconds + _PATIENCE * max(0, steps - done) * step
        if abs(self.wanted - steps) * step <= tolerance or self.wanted == steps:
            return False
        ticks.clear()
        return True
