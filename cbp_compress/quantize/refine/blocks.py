"""CBP on one block at a time, on small crops of stored activations, as in BRECQ (Li et al., 2021).

A step costs a hundredth of one through the whole network, and its gradient is far less noisy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.stretches import Stretch
from cbp_compress.graph.trace import size_of
from cbp_compress.graph.walk import Values
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.layout import ELEMENTWISE, Layout
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.passes import Scope
from cbp_compress.quantize.refine.block import Block
from cbp_compress.quantize.refine.centring import Centring
from cbp_compress.quantize.refine.loop import FORWARDS_A_STEP, UPDATE, Outcome, refine
from cbp_compress.quantize.refine.weights import Weights

FEWEST_STEPS = 100  # fewer flip weights without time to mend that
LAYER_SECONDS = 1.3e-3  # that Python spends on a layer in a step, however small the layer and fast the device
# Of a block's output. With less, the rates fall with its root, since a step's noise must stay below the error. That of
# the scales and biases falls only so far: they are few, and add little noise.
_MUCH_LOST, _LEAST_OTHER_SHARE = 0.4, 0.4
_UNSEEN_POSITIONS, _FEWEST_UNSEEN_BATCHES = 1500, 2  # enough to tell a better block from a worse
_POSITIONS = 400  # of the block's output, in one step
_MOST_POSITIONS = 1600  # a block that cannot be cropped so small gets fewer steps
_ITEMS = 2, 8  # the fewest and the most in a step
# A small fit would learn its inputs by heart. In a larger one the steps pay well: up to binary ResNet-50's layer2,
# two to four times the steps take a third more time in all, and lose a quarter less.
_STEPS_AN_INPUT, _INPUTS_FOR_A_STEP_EACH, _STEPS_A_ROOT = 0.6, 320, 36
_USUAL_WEIGHTS, _MOST_BOOST = 4e5, 3  # a smaller block gets more steps, up to so many times

Example = tuple[Values, Tensor]  # the quantized network's inputs, and the target


class Rates(NamedTuple):
    """As a Recipe's fields."""

    lr: float
    other_lr: float
    momentum: float
    hold: float

    def for_the_error(self, recipe: Recipe, lost: float) -> Recipe:
        share = min(1.0, math.sqrt(lost / _MUCH_LOST))
        other_lr = max(share, _LEAST_OTHER_SHARE) * self.other_lr
        return replace(recipe, lr=share * self.lr, other_lr=other_lr, momentum=self.momentum, hold=self.hold)


class StoredBlocks:
    """One fitted block or several, trained from stored inputs toward the float network's output at their end."""

    @torch.no_grad()
    def __init__(
        self, fit: Fit, stretch: Stretch, block: Block, rates: Rates, count: int, rng: np.random.Generator
    ) -> None:
        self.fit, self.block, self.schedule = fit, block, Schedule(count)
        self._live = fit.own_parameters(stretch)
        self.own = own = {fit.trace.keys[node]: parameter for node, parameter in self._live.items()}
        in_a_batch = max(1, size_of(block.nodes[-1]) // block.channels)
        block.unseen = block.unseen[: max(_FEWEST_UNSEEN_BATCHES, _UNSEEN_POSITIONS // in_a_batch)]
        with fit.hardware.autocast():
            block.stretch_targets(block.axis)
            self._centring = Centring(
                block, [x for x in stretch.sites if fit.trace.is_unshared(x.shift)], rng, fit.hardware
            )
        plan = [PlannedLayer(key, x.numel(), scheme) for key, x in own.items() if (scheme := fit.schemes.get(key))]
        recipe = rates.for_the_error(fit.job.recipe, fit.hardware.first(block.lost))
        self.descent = Descent(fit.model, plan, recipe, self.schedule, starts=fit.starts, among=own.values())
        self._weights = Weights(self.descent, own, None)
        self._weights.before = self._weights.snapshot()

    def examples(self) -> Iterator[tuple[Schedule, int, Example]]:
        return ((self.schedule, done, example) for done, example in self._steps)

    def backward(self, example: Example) -> None:
        (given, target), hardware = example, self.fit.hardware
        with hardware.autocast(), FastDepthwise():
            output = self.block.output(given | self._live, self._centring.apply)
        if output.requires_grad:
            with hardware.autocast():
                gradient = self.block.gradient(output.detach() - target)
            output.backward(gradient)
        hardware.average_gradients(self.own.values())

    def error(self) -> float:
        rate = self.fit.rate
        if rate and not rate.allows({x.key: (x.weight, x.scheme, Start(x.scale)) for x in self.descent.layers}):
            return math.inf
        with self.fit.hardware.autocast():
            return self.block.unseen_error(self._centring.apply)

    @torch.no_grad()
    def train(self, steps: Iterator[tuple[int, Example]]) -> Outcome:
        self._steps = steps
        outcome = refine(self, self._weights, self.fit.hardware)
        self._centring.fold()
        self.fit.starts |= {layer.key: Start(layer.scale, layer.latent) for layer in self.descent.layers}
        self.fit.round_kept(key for key in self.own if key in self.fit.schemes and outcome.kept)
        return outcome


@dataclass(frozen=True)
class RefineBlock:
    scope: ClassVar = Scope.BLOCK
    rates: Rates
    most_steps: int = 2000  # more gain little

    def _step_count(self, effort: int, weights: int) -> int:
        """Small blocks get the most: their steps are cheap, and their errors go through all the rest."""
        usual = min(max(_STEPS_AN_INPUT, effort / _INPUTS_FOR_A_STEP_EACH) * effort, _STEPS_A_ROOT * effort**0.5)
        steps = min(self.most_steps, int(usual * min(_MOST_BOOST, (_USUAL_WEIGHTS / max(1, weights)) ** 0.5)))
        return steps if weights and steps >= FEWEST_STEPS else 0

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        block = layout.blocks[number]
        whole = max((layout.batch_size * layout.positions(x) for x in block.sites), default=0)
        positions = _POSITIONS if any(x.convolves for x in block.sites) else min(whole, _MOST_POSITIONS)  # no crops
        passes = FORWARDS_A_STEP * positions * sum(len(x.weight) * (x.depth + 2 * ELEMENTWISE) for x in block.sites)
        steps = self._step_count(layout.step_effort(size), weights := layout.constrained_weights(block))
        step = (passes + UPDATE * weights) * speed.multiply_add + LAYER_SECONDS * len(block.sites)
        return bool(block.name) * steps * step

    @torch.no_grad()
    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        block, hardware, rng = visit.inputs, fit.hardware, np.random.default_rng(fit.hardware.rank)
        count = self._step_count(fit.layout.step_effort(visit.size), fit.constrained_weights(visit.block))
        if visit.is_alone or not (count and visit.block.name and block and block.seen[0][0]):
            return None
        with hardware.autocast():  # the stored inputs may be in its precision
            positions = block.find_layout(rng)
        if (count := hardware.first(count * _MOST_POSITIONS // max(positions, _MOST_POSITIONS))) < FEWEST_STEPS:
            return None

        def steps() -> Iterator[tuple[int, Example]]:
            for done in range(count):
                true, given = block.sample(rng, max(_ITEMS[0], min(_ITEMS[1], _POSITIONS // positions)))
                with hardware.autocast():
                    target = block.target(true)
                yield done, (given, target)

        outcome = StoredBlocks(fit, visit.block, block, self.rates, count, rng).train(steps())
        if outcome.kept:
            fit.walking.go_back(visit.entry, only_student=True)
            fit.count(site.key for site in visit.block.sites)
            visit.waits = True
        return outcome
