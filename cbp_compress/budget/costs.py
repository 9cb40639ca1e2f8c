"""What the work takes on this machine: a few steps and products are timed, and the fit's time is worked out."""

import copy
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import groupby
from statistics import fmean, median

import torch
from torch import nn

from cbp_compress.budget.effort import Effort, Layer, layers_of
from cbp_compress.budget.fit_sizes import first_inputs
from cbp_compress.fit import tail
from cbp_compress.fit.layer_rows import POSITIONS_A_ROW, row_count
from cbp_compress.fit.rebase import round_count
from cbp_compress.fit.refine import POSITIONS, step_count
from cbp_compress.fit.regression import GAIN_ROWS, UNSEEN_ROWS, solver_plan
from cbp_compress.fit.sharpening import is_sharpened
from cbp_compress.fit.solver import FEWEST_STEPS, Autocast
from cbp_compress.fit.stage import SHOWINGS, items_a_step, stage_step_count
from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule
from cbp_compress.training.feeds import Feed
from cbp_compress.training.trainer import Job, Trainer

_TRIAL_SHARE, _TRIAL_SECONDS, _TRIAL_STEPS = 0.01, 10.0, 40  # of the budget, and at most
_TRIAL_MATRIX = 768
_LARGEST_STEP = 8  # items, in a stage: a batch of large images
_TAIL_FITS = 1.3  # a guess: some of the last blocks may be fitted both ways

# Measured once, as multiples of what is timed at each run.
_WALK = 0.5  # of a step's passes: the float and the quantized network's forward passes, over seen and unseen inputs
_WALKS_A_BLOCK = 2  # the second is for its stops, and for going through it again after its steps
_ELEMENTWISE = 200  # multiply-adds that take as long as a layer's norm and activation do for one output
_GATHER = 500  # and as gathering, centring and converting one value of a row
_TRIANGLE = 0.6  # of a covariance's products, since one triangle is enough
_OUTPUT_PRODUCTS = 3  # of the rows with a matrix of the layer's size
_UNSEEN_PRODUCTS = 11  # the same for the unseen rows: one for each ridge, and three more
_EIGEN = 9  # times n³ multiply-adds, for an eigendecomposition
_SHARPENING = 30  # and for one of those with its other products, in float64
_BLOCK_PASSES = 4  # in a block's step: the teacher's, the student's, and two backward
_SOLVER_PASSES = 300  # multiply-adds that take half as long as a step's passes over one weight
_SOLVER_STEP = 2e-4  # seconds that a step of the solver takes, however small
_BLOCK_STEP = 1.5e-3  # and that a layer takes in a step of its block
_STAGE_PASS = 0.7  # of a step's passes: the student's alone
_UPDATE = 1500  # multiply-adds that take as long as one weight's gradient, update and new level do
_WEIGHING_STEPS = 2  # for each input whose gradients are taken: for the widths, and for the metrics


def _work(layer: Layer) -> int:
    """In a forward pass."""
    return layer.outputs * layer.positions * (layer.depth + _ELEMENTWISE)


def _tail_start(layers: Sequence[Layer]) -> int:
    """The index of its first layer, which opens a block if the network has any."""
    work = [x.outputs * x.positions * x.depth for x in layers]
    opens = [index + 1 for index, x in enumerate(layers) if x.block_output] or range(len(layers))
    return next((index for index in opens if sum(work[index:]) <= tail.WORK_SHARE * sum(work)), len(layers))


def _stages(layers: Sequence[Layer]) -> dict[int, Sequence[Layer]]:
    """As graph/stretches.py finds them, by the index of their last layer."""
    ends = [index for index, x in enumerate(layers[: _tail_start(layers)]) if x.block_output]
    stages, start = {}, 0
    for _, run in groupby(ends, lambda index: layers[index].block_output):
        *earlier, last = run
        if earlier:
            stages[last] = layers[start : last + 1]
        start = last + 1
    return stages


@dataclass(frozen=True)
class Costs:
    """Seconds."""

    step: float
    item: float  # of a step's passes, shared among the ranks
    multiply_add: float  # in training's precision
    exact_multiply_add: float
    layers: list[Layer]
    effort: Effort

    def _solver(self, layer: Layer, steps: int, slices: int = 1, couples: bool = True) -> float:
        products = 2 * layer.outputs * layer.depth * (layer.depth / slices + layer.outputs * couples + _SOLVER_PASSES)
        return steps * (products * self.multiply_add + slices * _SOLVER_STEP) if layer.groups == 1 else 0.0

    def _layer(self, layer: Layer, rows: int, fit_size: int) -> float:
        """Its regression, its solver, and its share of its block's steps."""
        depth, outputs, groups = layer.depth, layer.outputs, layer.groups
        slices, steps, couples = solver_plan(depth, outputs // groups, self.effort(fit_size))
        width = depth / slices
        regression = rows * depth * (groups * (_TRIANGLE * width + _GATHER) + _OUTPUT_PRODUCTS * outputs)
        judging = min(rows, UNSEEN_ROWS) * depth * (groups * width + _UNSEEN_PRODUCTS * outputs)
        eigenbases = depth * width * (_EIGEN * groups * width + 2 * outputs)
        eigenbases += couples * _EIGEN * slices * (outputs // groups) ** 3
        side = min(depth, outputs) * is_sharpened(layer.convolves, groups, slices, outputs, depth)
        sharpening = side * (min(rows, GAIN_ROWS) * (depth + 2 * outputs) + _SHARPENING * side**2)
        block_step = _BLOCK_PASSES * POSITIONS * outputs * (depth + 2 * _ELEMENTWISE) * self.multiply_add + _BLOCK_STEP
        return (
            regression * self.multiply_add
            + (judging + eigenbases + sharpening) * self.exact_multiply_add
            + self._solver(layer, steps, slices, couples)
            + step_count(self.effort.of_steps(fit_size), 2 * depth * outputs) * block_step  # with two such layers
        )

    def _stage(self, stage: Sequence[Layer], fit_size: int, behind: float) -> float:
        """`behind` is the share of the network's work up to its end."""
        weights, share = sum(x.depth * x.outputs for x in stage), sum(map(_work, stage)) / sum(map(_work, self.layers))
        items = items_a_step(stage[-1].positions, _LARGEST_STEP)
        passes = items * self.item * (_STAGE_PASS * share + _WALK * (behind - share / 2) / SHOWINGS)
        update = weights * _UPDATE * self.multiply_add + len(stage) * _BLOCK_STEP
        return stage_step_count(fit_size, weights, items) * (passes + update)

    def by_layer(self, fit_size: int, past: Sequence[int] = ()) -> list[float]:
        """Roughly: what the fit does take comes off the steps. `past` has its sizes at the layers that are done."""
        sizes = [*past, *[fit_size] * len(self.layers)]
        whole = max(1, sum(_work(layer) for layer in self.layers))
        seconds, inputs, behind = [], float(first_inputs(sizes[0]) if sizes else 0), 0.0
        stages, tail_start = _stages(self.layers) if self.effort.is_coarse else {}, _tail_start(self.layers)
        for index, (layer, size) in enumerate(zip(self.layers, sizes, strict=False)):
            rows = min(size * layer.positions, row_count(layer.depth, layer.outputs, layer.groups, self.effort(size)))
            in_tail = index >= tail_start
            wanted = size if in_tail else min(size, POSITIONS_A_ROW * rows / layer.positions)
            joining, inputs = max(0, wanted - inputs), min(size, max(inputs, wanted))
            walking = _WALK * self.item * (joining * behind + _WALKS_A_BLOCK * inputs * _work(layer) / whole)
            seconds.append(walking + self._layer(layer, rows, size) * (_TAIL_FITS if in_tail else 1))
            behind += _work(layer) / whole
            if index in stages and (training := self._stage(stages[index], size, behind)):
                seconds[-1], inputs = seconds[-1] + training, 0  # the walks start over
        if seconds:
            seconds[-1] += tail.EPOCHS * inputs * tail.WORK_SHARE * self.item
        return seconds

    def fit(self, fit_size: int) -> float:
        """With what comes before its first layer."""
        is_mobile = any(layer.groups > 1 for layer in self.layers)  # such networks mostly have streams to rebase
        rounds = round_count(self.effort(fit_size)) if is_mobile else 0
        bases = sum(self._solver(layer, FEWEST_STEPS * rounds) for layer in self.layers) / 2  # half are in streams
        weighing = (_WEIGHING_STEPS + is_mobile) * self.effort.weighed_inputs(fit_size) * self.item
        return 1 + weighing + bases + sum(self.by_layer(fit_size))


def _multiply_add(device: torch.device, autocast: Autocast) -> float:
    matrix, times = torch.ones(_TRIAL_MATRIX, _TRIAL_MATRIX, device=device), []
    for _ in range(6):
        before = time.monotonic()
        with autocast():
            float((matrix @ matrix)[0, 0])
        times.append(time.monotonic() - before)
    return median(times[1:]) / _TRIAL_MATRIX**3


def measure_costs(model: nn.Module, feed: Feed, job: Job, hardware: Hardware, seconds: float, is_coarse: bool) -> Costs:
    """By a few steps on a copy of the model."""
    teacher, endless = model if job.recipe.distils else None, 10**4
    trainer = Trainer(
        copy.deepcopy(model), teacher, feed, replace(job, schedule=Schedule(endless), compile=False), hardware
    )
    samples, allowed = feed.stream(range(endless)), min(_TRIAL_SHARE * seconds, _TRIAL_SECONDS)
    trainer.step(next(samples))  # the first step sets up kernels, and is several times slower
    times, passes, finished = list[float](), list[float](), False

    def after_the_passes() -> bool:
        passes.append(time.monotonic() - before)  # with many weights, their update takes as long again
        return len(times) > _TRIAL_STEPS or 2 * sum(times) > allowed or passes[-1] > allowed / 2

    while not finished:
        before = time.monotonic()
        (finished,) = trainer.step(next(samples), after_the_passes)
        times.append(time.monotonic() - before)
    trainer.close()
    step, item = fmean(times[len(times) // 3 :]), fmean(passes[len(times) // 3 :]) / feed.size
    products = _multiply_add(hardware.device, hardware.autocast), _multiply_add(hardware.device, nullcontext)
    layers = layers_of(model, feed.example())
    return hardware.first(Costs(step, item, *products, layers, Effort.of(layers, feed.example(), is_coarse)))
