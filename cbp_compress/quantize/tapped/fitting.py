"""From a model that onnxruntime alone runs to one whose weights are on their levels.

Nothing can be stored between two layers, so the model runs from its start for every *step*. A step rounds the next few
layers, which make up for the errors of all the steps before. With time enough, each layer has a step of its own.

Making up for an error is not always right. A vocoder's waveform may be shifted and sound the same, and regression
would then only blur it. So each step is also taken without that, and the better one is kept.
"""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cbp_compress.graph.rows import Geometry
from cbp_compress.method.constrained_layer import Start, round_to_int8
from cbp_compress.method.descent import Descent
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.packed_model import layer_name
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
_WEIGHED_A_TRIAL, _JUDGED_A_TRIAL = 8, 4  # inputs that tell the covariances, and held-out ones that judge a step
_EFFORTS = 128, 1024  # the least and the most of the solver's
_LAYERS_A_WEIGHING, _WALKS = 1.3, 2.3  # trials with those of a second band; both models, and the held-out inputs
_PLANNED_STEPS, _PLANNED_SHARE = 16, 0.7  # the size is the largest at which so many steps take that share of the time
_PATIENCE = 0.25  # of the steps that are left, by which the clock must want another number


class Sample(NamedTuple):
    geometry: Geometry
    x: Tensor  # rows of the quantized model's inputs to a layer
    y: Tensor  # the float model's outputs there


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
        fitted, done, self._seconds = list(self.waiting), 0, list[tuple[float, float, int]]()
        self._judge = Trials(self.teacher, self.unseen[: _JUDGED_A_TRIAL * trials_for(self.size)], job.loss)
        while self.waiting:
            self._restore(saved := journal.cached(f"block-{done}", partial(self._step, done)))
            del self.waiting[: len(saved["levels"])]
            job.report(Progress("Fitting layers", len(fitted) - len(self.waiting), len(fitted), even=False))
            done += 1
        divergence, choice = self._judge.divergence(model.state_dict), found["choice"]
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
        solving = sum(x[1] for x in self._seconds) / sum(x[2] for x in self._seconds) * len(self.waiting)
        a_step = (self._seconds[-1][0] + max(self._seconds[-1][0], _WALKS * len(self.seen) * self.an_input)) / 2
        left = min(len(self.waiting), max(1, int((self.clock.left - solving) / a_step)))
        if abs(done + left - self.steps.steps) > _PATIENCE * left:
            self.steps = self.steps.changed(done, done + left)

    def _gather(self, tapped: Tapped, batches: Sequence[Inputs], wanted: dict[str, int]) -> dict[str, Sample]:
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
        columns = ((key, zip(*each, strict=True)) for key, each in parts.items() if each)
        return {key: Sample(kinds[0], torch.cat(xs, 1), torch.cat(ys, 1)) for key, (kinds, xs, ys) in columns}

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
        gathered, before = time.monotonic(), copy.deepcopy(self._state_of(keys))
        tried = []
        for makes_up in (True, False) if done else (False,):
            self._restore(before)
            for key in keys:
                self._solve(key, seen.get(key), unseen.get(key), makes_up, effort)
            tried.append((self._judge.divergence(model.state_dict), copy.deepcopy(self._state_of(keys))))
        self._seconds.append((gathered - began, time.monotonic() - gathered, len(keys)))
        return min(tried, key=lambda pair: pair[0])[1]

    def _solve(self, key: str, seen: Sample | None, unseen: Sample | None, makes_up: bool, effort: int) -> None:
        if not (seen and unseen):
            return self._round_plainly([key])
        weight, bias = self.model.get_parameter(key), getattr(self.model.get_submodule(layer_name(key)), "bias", None)
        own = seen.geometry.matrix(weight).mT
        rows, others = (Rows(x.clone(), y.clone() if makes_up else x @ own, None) for _, x, y in (seen, unseen))
        fit = RowFit(self.job.kept_in_int8, self.job.hardware, self.rate)
        layer = Layer(key, weight, seen.geometry, bias)
        self.schemes[key], start, *_ = fit(layer, rows, others, self.schemes[key], None, effort)
        self.starts |= {key: start} if start else {}
        if self.rate and not self.rate.chooses(key):
            self.rate.count({key: (weight, self.schemes[key], start)})

    def _state_of(self, keys: Sequence[str]) -> Record:
        names = set(map(layer_name, keys))
        return {
            "tensors": {key: x for key, x in self.model.state_dict().items() if key.rpartition(".")[0] in names},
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
        if self.rate:
            self.rate.spent = dict(saved["spent_bytes"])
