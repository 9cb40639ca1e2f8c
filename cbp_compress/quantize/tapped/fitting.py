"""From a model that onnxruntime alone runs to one whose weights are on their levels.

Nothing can be stored between two layers, so the model runs from its start for every *step*. A step rounds the next few
layers, which make up for the errors of all the steps before. With time enough, each layer has a step of its own.
"""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from cbp_compress.graph.rows import Geometry
from cbp_compress.method.constrained_layer import Start, round_to_int8
from cbp_compress.method.descent import Descent
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.progress import Progress
from cbp_compress.quantize.allocation.allocator import Allocator
from cbp_compress.quantize.allocation.widths import width_name, with_widths
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.refine.network import ALL_STEPS, STATE
from cbp_compress.quantize.solve.layer_rows import Rows, row_count
from cbp_compress.quantize.solve.regression import UNSEEN_ROWS, Layer, RowFit
from cbp_compress.quantize.solve.rounding import round_layers
from cbp_compress.quantize.tapped.rows import Tapped, in_groups
from cbp_compress.quantize.tapped.weighing import MOST_VALUES, Trials, sensitivities_by_noise
from cbp_compress.store import Journal, Record, Store

_FITTED_A_TRIAL, _MOST_TRIALS = 32, 8  # inputs of the fit for each that a layer's noise is tried on
_WEIGHED_A_TRIAL = 8  # inputs that tell the covariances
_EFFORTS = 128, 1024  # the least and the most of the solver's
_LAYERS_A_WEIGHING, _WALKS = 1.3, 2.3  # trials with those of a second band; both models, and the held-out inputs
_PLANNED_STEPS, _PLANNED_SHARE = 16, 0.7  # the size is the largest at which so many steps take that share of the time
_PATIENCE = 0.25  # of the steps that are left, by which the clock must want another number


def trials_for(size: int) -> int:
    return min(_MOST_TRIALS, max(1, size // _FITTED_A_TRIAL))


def size_for(seconds: float, an_input: float, layers: int, most: int) -> int:
    """The inputs that a fit of so many seconds takes, if the model takes so long on one."""

    def runs(size: int) -> float:
        return _LAYERS_A_WEIGHING * layers * trials_for(size) + _WALKS / 2 * size * min(layers, _PLANNED_STEPS)

    return next((x for x in range(most, 1, -1) if runs(x) * an_input <= _PLANNED_SHARE * seconds), 1)


def steps_for(seconds: float, an_input: float, layers: int, size: int) -> int:
    return max(1, min(layers, int(_PLANNED_SHARE * seconds / (_WALKS * max(1, size) * an_input))))


@dataclass
class TappedFit:
    """`model` is changed in place."""

    model: OwnGraph
    job: Job
    seen: Sequence[Inputs]  # batches of one item. They are only weighed if `size` is 0.
    unseen: Sequence[Inputs]
    size: int
    steps: Schedule
    clock: Clock | None
    an_input: float  # seconds that the model takes
    store: Store

    @torch.no_grad()
    def run(self) -> Record:
        """Saves the state that training would leave, and returns what was chosen."""
        job, model = self.job, self.model
        self.teacher, journal = copy.deepcopy(model), Journal(job.hardware, self.store, self.clock)
        found = journal.cached("weighing", self._weigh)
        plan = with_widths(job.plan, found["choice"].get("widths", {}))
        self.rate = Allocator(self.teacher, plan, job.limits, found["importances"]).rate(plan)
        self.schemes, self.starts = {x.key: x.scheme for x in plan}, dict[str, Start]()
        self.waiting = [x.key for x in plan if self.size and x.kind != "table" and x.key not in model.form.unreached]
        self._round_plainly([x.key for x in plan if x.key not in self.waiting])
        fitted, done, self._seconds = list(self.waiting), 0, list[tuple[float, float]]()
        while self.waiting:
            journal.cached(f"block-{done}", partial(self._step, done), self._restore)
            job.report(Progress("Fitting layers", len(fitted) - len(self.waiting), len(fitted), even=False))
            done += 1
        divergence, choice = self._no_worse_than_plain(fitted), found["choice"]
        if self.rate:
            choice = self.rate.as_choice() | {"widths": {key: width_name(x) for key, x in self.schemes.items()}}
        plan, pace = with_widths(job.plan, choice.get("widths", {})), Schedule(1, start=ALL_STEPS)
        descent = Descent(model, plan, job.recipe, pace, starts=self.starts, kept_in_int8=job.kept_in_int8)
        self.store.write_state(STATE, {"cbp": descent.state_dict(), "pace": asdict(pace), "notes": {"choice": choice}})
        journal.discard()
        return {"choice": choice, "held_out": {"fitted": divergence}, "steps": done}

    def _weigh(self) -> Record:
        model, job, tried = self.model, self.job, trials_for(self.size)
        keys = [x.key for x in job.plan if x.key not in model.form.unreached]
        found = sensitivities_by_noise(model, keys, self.seen[: tried * _WEIGHED_A_TRIAL], tried, job.loss, job.report)
        found |= {key: torch.zeros(len(model.get_parameter(key)), 1) for key in model.form.unreached}
        return {"choice": Allocator(model, job.plan, job.limits, found).widths(), "importances": found}

    def _round_plainly(self, keys: Sequence[str]) -> None:
        self.starts |= round_layers({key: self.model.get_parameter(key) for key in keys}, self.schemes, self.rate)
        for key in (key for key in keys if self.job.kept_in_int8 and not self.schemes[key]):
            round_to_int8(self.model.get_parameter(key))

    def _keep_time(self, done: int) -> None:
        """The steps so far tell what one takes, and a later one runs more of the model."""
        if not (self.clock and self._seconds):
            return
        solving = sum(x for _, x in self._seconds) / (len(self.schemes) - len(self.waiting)) * len(self.waiting)
        a_step = (self._seconds[-1][0] + max(self._seconds[-1][0], _WALKS * len(self.seen) * self.an_input)) / 2
        left = min(len(self.waiting), max(1, int((self.clock.left - solving) / a_step)))
        if abs(done + left - self.steps.steps) > _PATIENCE * left:
            self.steps = self.steps.changed(done, done + left)

    def _gather(
        self, tapped: Tapped, batches: Sequence[Inputs], wanted: dict[str, int]
    ) -> dict[str, tuple[Geometry, Rows]]:
        counts = {key: -(-count // len(batches)) for key, count in wanted.items()}
        true, own = self.teacher.weights(), self.model.weights()
        parts = defaultdict[str, list[tuple[Geometry, Tensor, Tensor]]](list)
        for inputs in batches:
            self.job.check_for_stop()
            own_rows = tapped.rows(inputs, own, counts)
            for key, (geometry, x) in tapped.rows(inputs, true, counts).items():
                # Where the two models took different turns, their rows do not belong together.
                is_usable = key in own_rows and own_rows[key][1].shape == x.shape and own_rows[key][1].isfinite().all()
                y = x @ geometry.matrix(self.teacher.get_parameter(key)).mT
                parts[key] += [(geometry, own_rows[key][1] if is_usable else x, y)] * bool(
                    y.numel() and y.isfinite().all()
                )
        columns = {key: list(zip(*each, strict=True)) for key, each in parts.items() if each}
        return {
            key: (each[0][0], Rows(torch.cat(each[1], 1), torch.cat(each[2], 1), None)) for key, each in columns.items()
        }

    def _step(self, done: int) -> Record:
        self._keep_time(done)
        began, model, effort = time.monotonic(), self.model, min(_EFFORTS[1], max(_EFFORTS[0], self.size))
        shapes = {key: (len(w := model.get_parameter(key)), w[0].numel(), model.groups(key)) for key in self.waiting}
        wanted = {
            key: row_count(depth, outputs, groups, _EFFORTS[1]) for key, (outputs, depth, groups) in shapes.items()
        }
        values = {key: wanted[key] * (outputs + depth * groups) for key, (outputs, depth, groups) in shapes.items()}
        keys = next(in_groups(values, MOST_VALUES, math.ceil(len(values) / max(1, self.steps.at(done) - done))))
        tapped = Tapped(model, keys, self.seen[0])
        seen = self._gather(tapped, self.seen, {key: wanted[key] for key in keys})
        unseen = self._gather(tapped, self.unseen, {key: min(wanted[key], UNSEEN_ROWS) for key in keys})
        gathered, fit = time.monotonic(), RowFit(self.job.kept_in_int8, self.job.hardware, self.rate)
        for key in keys:
            if key not in seen or key not in unseen:
                self._round_plainly([key])
                continue
            (geometry, rows), bias = seen.pop(key), getattr(model.get_submodule(key.rpartition(".")[0]), "bias", None)
            layer = Layer(key, model.get_parameter(key), geometry, bias)
            self.schemes[key], start, *_ = fit(layer, rows, unseen.pop(key)[1], self.schemes[key], None, effort)
            self.starts |= {key: start} if start else {}
            if self.rate and not self.rate.chooses(key):
                self.rate.count({key: (model.get_parameter(key), self.schemes[key], start)})
        self._seconds.append((gathered - began, time.monotonic() - gathered))
        del self.waiting[: len(keys)]
        names = {key.rpartition(".")[0] for key in keys}
        return {
            "tensors": {key: x for key, x in model.state_dict().items() if key.rpartition(".")[0] in names},
            "levels": {key: scheme and scheme.levels for key, scheme in self.schemes.items() if key in keys},
            "starts": {key: tuple(start) for key, start in self.starts.items() if key in keys},
            "spent_bytes": self.rate.spent if self.rate else {},
            "steps": asdict(self.steps),
        }

    def _restore(self, saved: Record) -> None:
        self.model.load_state_dict(saved["tensors"], strict=False)
        self.schemes |= {key: levels and Scheme(levels) for key, levels in saved["levels"].items()}
        self.starts |= {key: Start(*start) for key, start in saved["starts"].items()}
        self.steps = Schedule(**saved["steps"])
        del self.waiting[: len(saved["levels"])]
        if self.rate:
            self.rate.spent = dict(saved["spent_bytes"])

    def _no_worse_than_plain(self, keys: Sequence[str]) -> float:
        """Returns the divergence on the held-out inputs."""
        trials = Trials(self.teacher, list(islice(self.unseen, _MOST_TRIALS * _WEIGHED_A_TRIAL)), self.job.loss)
        fitted, kept = trials.divergence(self.model.state_dict), copy.deepcopy(self.model.state_dict())
        state, names = (dict(self.schemes), dict(self.starts), self.rate), {key.rpartition(".")[0] for key in keys}
        true = {key: x for key, x in self.teacher.state_dict().items() if key.rpartition(".")[0] in names}
        self.model.load_state_dict(true, strict=False)
        self.rate = self.rate and self.rate.without(keys)
        self._round_plainly(keys)
        if (plain := trials.divergence(self.model.state_dict)) < fitted:
            self.job.report(
                "The fit did not beat plain rounding on the held-out inputs, so the weights are plainly rounded."
            )
            return plain
        self.model.load_state_dict(kept)
        self.schemes, self.starts, self.rate = state
        return fitted
