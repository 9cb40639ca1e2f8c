"""How far a run has come. A time budget may change the number of steps on the way."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Schedule:
    planned: int
    changes: tuple[tuple[int, int], ...] = ()  # from this step on, the run aimed at that many
    start: int = 0  # the steps before it are no part of CBP's schedule

    @property
    def steps(self) -> int:
        return self.changes[-1][1] if self.changes else self.planned

    def progress(self, done: int) -> float:
        """From 0 to 1. A change spreads what is left over the new number of steps, and leaves the past alone."""
        since, reached, total = self.start, 0.0, self.planned
        if done < self.start:
            return 0.0
        for step, new_total in self.changes:
            if step <= self.start:
                total = new_total
            elif step < done:
                since, reached, total = step, reached + (1 - reached) * (step - since) / (total - since), new_total
        return 1.0 if done >= total else reached + (1 - reached) * (done - since) / (total - since)

    def at(self, done: int) -> int:
        """The count that was aimed at by then."""
        return [self.planned, *(total for step, total in self.changes if step <= done)][-1]

    def changed(self, done: int, steps: int) -> "Schedule":
        return replace(self, changes=(*self.changes, (done, steps)))

    @property
    def argument(self) -> int | str:
        """What repeats it: a plain number, unless it changed."""
        return str(self) if self.changes else self.planned

    def __str__(self) -> str:
        """As --steps takes it."""
        return ",".join([str(self.planned), *(f"{step}:{total}" for step, total in self.changes)])
