"""CBP on one block at a time, on small crops of stored activations, as in BRECQ (Li et al., 2021).

A step costs a hundredth of one through the whole network, and its gradient is far less noisy.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn
from torch.fx import Node

from cbp_compress.fit.attempt import Attempt
from cbp_compress.fit.block import Block
from cbp_compress.fit.centring import Centring
from cbp_compress.fit.rounding import Layers, Rounding
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.trace import Site, Trace, size_of
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import ConstrainedLayer, Start
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.rules import FastRule
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme

POSITIONS = 400  # of the block's output, in one step
_MOST_POSITIONS = 1600  # a block that cannot be cropped so small gets fewer steps
_ITEMS = 2, 8  # the fewest and the most in a step
# Of a block's output. With less, the rates fall with its root, since a step's noise must stay below the error. That of
# the scales and biases falls only so far: they are few, and add little noise.
_MUCH_LOST, _LEAST_OTHER_SHARE = 0.4, 0.4
_FEWEST_STEPS, _MOST_STEPS = 100, 2000  # fewer flip weights without time to mend that, and more gain little
# A small fit would learn its inputs by heart. In a larger one the steps pay well: up to binary ResNet-50's layer2,
# two to four times the steps take a third more time in all, and lose a quarter less.
_STEPS_AN_INPUT, _INPUTS_FOR_A_STEP_EACH, _STEPS_A_ROOT = 0.6, 320, 36
_USUAL_WEIGHTS, _MOST_BOOST = 4e5, 3  # a smaller block gets more steps, up to so many times
_UNSEEN_POSITIONS, _FEWEST_UNSEEN_BATCHES = 1500, 2  # enough to tell a better block from a worse


def step_count(fit_size: int, weights: int) -> int:
    """Small blocks get the most: their steps are cheap, and their errors go through all the rest."""
    usual = min(max(_STEPS_AN_INPUT, fit_size / _INPUTS_FOR_A_STEP_EACH) * fit_size, _STEPS_A_ROOT * fit_size**0.5)
    steps = min(_MOST_STEPS, int(usual * min(_MOST_BOOST, (_USUAL_WEIGHTS / max(1, weights)) ** 0.5)))
    return steps if weights and steps >= _FEWEST_STEPS else 0


def own_parameters(trace: Trace, model: nn.Module, nodes: Sequence[Node]) -> dict[Node, nn.Parameter]:
    """Those that these nodes read, and no others do."""
    named, inside = dict(model.named_parameters()), set(nodes)
    read = dict.fromkeys(x for node in nodes for x in node.all_input_nodes if trace.keys.get(x) in named)
    elsewhere = {key for x, key in trace.keys.items() if not inside.issuperset(x.users)}
    return {x: named[trace.keys[x]] for x in read if trace.keys[x] not in elsewhere}


@dataclass
class BlockFit:
    """Trains a block whose layers are fitted."""

    model: nn.Module
    trace: Trace
    schemes: Mapping[str, Scheme | None]
    starts: dict[str, Start]
    recipe: Recipe
    hardware: Hardware
    rate: Rounding | None = None

    def _recipe_for(self, lost: float) -> Recipe:
        share, recipe = self.hardware.first(min(1.0, math.sqrt(lost / _MUCH_LOST))), self.recipe
        return replace(recipe, lr=share * recipe.lr, other_lr=max(share, _LEAST_OTHER_SHARE) * recipe.other_lr)

    @torch.no_grad()
    def __call__(self, block: Block, sites: Sequence[Site], fit_size: int) -> bool:
        """Changes the model and `starts`, unless the block would come out worse. Returns whether it did."""
        live, hardware = own_parameters(self.trace, self.model, block.nodes), self.hardware
        own = {self.trace.keys[node]: parameter for node, parameter in live.items()}
        layers = [ConstrainedLayer.of(key, scheme, own[key], True) for key in own if (scheme := self.schemes.get(key))]
        steps = step_count(fit_size, sum(layer.latent.numel() for layer in layers))
        if not steps:
            return False
        rng = np.random.default_rng(hardware.rank)
        with hardware.autocast():  # the stored inputs may be in its precision
            block.try_crops()
            sample = block.target(block.sample(rng, 1)[0])
        axis = 1 - sample.ndim if sample.ndim > 3 or block.crops else -1
        axis = block.metric.axis % sample.ndim - sample.ndim if block.metric else axis
        positions = sample.numel() // sample.shape[axis]
        steps = hardware.first(steps * _MOST_POSITIONS // max(positions, _MOST_POSITIONS))
        if steps < _FEWEST_STEPS:
            return False

        in_a_batch = max(1, size_of(block.nodes[-1]) // sample.shape[axis])
        block.unseen = block.unseen[: max(_FEWEST_UNSEEN_BATCHES, _UNSEEN_POSITIONS // in_a_batch)]
        with hardware.autocast():
            error_before = block.stretch_targets(axis)
            centring = Centring(block, [site for site in sites if self.trace.is_unshared(site.shift)], rng, hardware)
        for layer in layers:
            layer.start(True, self.starts[layer.key])
        others = [parameter for key, parameter in own.items() if not self.schemes.get(key)]
        rule, schedule = FastRule(layers, self.model, others, self._recipe_for(block.lost)), Schedule(steps)
        attempt = Attempt(layers, others, hardware)
        for done in range(steps):
            true, given = block.sample(rng, max(_ITEMS[0], min(_ITEMS[1], POSITIONS // positions)))
            with torch.enable_grad(), hardware.autocast():
                target = block.target(true)
                with FastDepthwise():
                    output = block.output(given | live, centring.apply)
            if output.requires_grad:
                output.backward(block.gradient(output.detach() - target))
            hardware.average_gradients(own.values())
            rule.step(schedule, done, None)

        def as_they_are() -> Layers:
            return {x.key: (x.weight, x.scheme, Start(x.scale)) for x in layers}

        def error() -> float:
            if self.rate and not self.rate.allows(as_they_are()):
                return math.inf
            with hardware.autocast():  # anew each time, since it keeps copies of the weights
                return block.unseen_error(centring.apply)

        strength, _ = attempt.keep_the_best(error, error_before)
        centring.fold()
        self.starts |= {layer.key: Start(layer.scale, layer.latent) for layer in layers}
        return strength > 0
