"""The one driver of the fit's passes."""

import math
import time
from dataclasses import dataclass, field
from functools import partial

from cbp_compress.method.schedule import Schedule
from cbp_compress.quantize import recipe
from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.pace import Pace
from cbp_compress.quantize.passes import Scope
from cbp_compress.quantize.refine.loop import Outcome
from cbp_compress.quantize.solve.passes import Enter
from cbp_compress.store import Record


def note_pass(ledger: dict[str, Record], name: str, seconds: float, outcome: Outcome | None) -> None:
    """Adds to a pass's seconds, to how often it was judged and kept, and to the shares of the error that it removed."""
    entry = ledger.setdefault(name, {"name": name, "seconds": 0.0, "judged": 0, "kept": 0, "gain": 0.0})
    entry["seconds"] = round(entry["seconds"] + seconds, 3)
    if outcome and len(outcome.errors) > 1:
        gain = 1 - outcome.after / outcome.before if 0 < outcome.before < math.inf else 0.0
        entry["gain"] += (gain - entry["gain"]) / (entry["judged"] + 1)
        entry["judged"], entry["kept"] = entry["judged"] + 1, entry["kept"] + outcome.kept


@dataclass
class Driver:
    """Walks the graph block by block, and runs each pass whose scope has just ended. A rerun takes up the journal."""

    fit: Fit
    sizes: Schedule  # of the fit, by the number of layers that are done
    pace: Pace | None = None  # which changes them
    ledger: dict[str, Record] = field(default_factory=dict)

    def run(self) -> None:
        fit, planned = self.fit, self.sizes
        self.sizes = Schedule(planned.planned)
        fit.prepare()
        for number, block in enumerate(fit.layout.blocks):
            visit = Visit(number, block, planned.at(fit.fitted))
            saved = fit.journal.cached(f"block-{number}", partial(self._block, visit), partial(self._replay, visit))
            if saved["ends_stage"]:
                fit.journal.cached(f"stage-{number}", partial(self._stage, visit), partial(self._replay_stage, visit))
        self._passes(Scope.LAST_BLOCKS, visit)

    def _passes(self, scope: Scope, visit: Visit) -> list[Outcome | None]:
        outcomes = []
        for each in (x for x in recipe.FIT if x.scope is scope):
            name, began = type(each).__name__, time.monotonic()
            outcomes.append(each(self.fit, visit))
            note_pass(self.ledger, name, seconds := time.monotonic() - began, outcomes[-1])
            if self.pace:
                self.pace.record(name, visit.number, visit.size, seconds)
        return outcomes

    def _settle(self, visit: Visit, size: int) -> None:
        visit.size = size
        if size != self.sizes.steps:
            self.sizes = self.sizes.changed(self.fit.fitted, size)

    def _block(self, visit: Visit) -> Record:
        fit, size = self.fit, visit.size
        if self.pace:  # one size for each number of layers, or --fit could not repeat it
            is_settled = visit.number and not fit.layout.blocks[visit.number - 1].sites
            had = [self.sizes.planned, *(size for _, size in self.sizes.changes)]
            size = had[-1] if is_settled else fit.hardware.first(self.pace.size(visit.number, had))
        self._settle(visit, size)
        self._passes(Scope.BLOCK, visit)
        ends_stage = Scope.STAGE.ends_with(fit.layout, visit.number)
        return {"size": size, "refined": visit.waits, "ends_stage": ends_stage} | fit.state_of(visit.block)

    def _replay(self, visit: Visit, saved: Record) -> None:
        """With the same stops as the first time, since each rounds the stored values."""
        self._settle(visit, saved["size"])
        Enter()(self.fit, visit)
        self.fit.restore(visit.block, saved)
        list(self.fit.walk_through(visit.block, only_teacher=saved["refined"]))

    def _stage(self, visit: Visit) -> Record:
        visit.inputs, visit.entry = None, ()  # their memory is needed
        trained = any(self._passes(Scope.STAGE, visit))
        return {"trained": trained} | (self.fit.state_of(self.fit.layout.stages[visit.number]) if trained else {})

    def _replay_stage(self, visit: Visit, saved: Record) -> None:
        if saved["trained"]:
            self.fit.walking.start_over()
            self.fit.restore(self.fit.layout.stages[visit.number], saved)
