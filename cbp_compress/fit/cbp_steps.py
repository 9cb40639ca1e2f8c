"""CBP's steps on some layers that are fitted, toward the float network's output at the end of those layers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.fit.attempt import Attempt
from cbp_compress.fit.block import Block
from cbp_compress.fit.centring import Centring
from cbp_compress.fit.rounding import Rounding
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.trace import Site, Trace, size_of
from cbp_compress.graph.walk import Values
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import ConstrainedLayer, Start
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.rules import FastRule
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme

FEWEST_STEPS = 100  # fewer flip weights without time to mend that
# Of a block's output. With less, the rates fall with its root, since a step's noise must stay below the error. That of
# the scales and biases falls only so far: they are few, and add little noise.
_MUCH_LOST, _LEAST_OTHER_SHARE = 0.4, 0.4
_UNSEEN_POSITIONS, _FEWEST_UNSEEN_BATCHES = 1500, 2  # enough to tell a better block from a worse


@dataclass
class Student:
    """The network that is being fitted."""

    model: nn.Module
    trace: Trace
    schemes: Mapping[str, Scheme | None]
    starts: dict[str, Start]
    hardware: Hardware
    rate: Rounding | None = None

    def own_parameters(self, nodes: Sequence[Node]) -> dict[Node, nn.Parameter]:
        """Those that these nodes read, and no others do."""
        named, inside, keys = dict(self.model.named_parameters()), set(nodes), self.trace.keys
        read = dict.fromkeys(x for node in nodes for x in node.all_input_nodes if keys.get(x) in named)
        elsewhere = {key for x, key in keys.items() if not inside.issuperset(x.users)}
        return {x: named[keys[x]] for x in read if keys[x] not in elsewhere}

    def constrained_weights(self, nodes: Sequence[Node]) -> int:
        own = {self.trace.keys[node]: parameter for node, parameter in self.own_parameters(nodes).items()}
        return sum(parameter.numel() for key, parameter in own.items() if self.schemes.get(key))


def _for_the_error(recipe: Recipe, lost: float) -> Recipe:
    share = min(1.0, math.sqrt(lost / _MUCH_LOST))
    return replace(recipe, lr=share * recipe.lr, other_lr=max(share, _LEAST_OTHER_SHARE) * recipe.other_lr)


class Steps:
    """They change the student, and `finish` undoes them as far as they did harm. Use it under no_grad."""

    def __init__(
        self,
        student: Student,
        block: Block,
        sites: Sequence[Site],
        recipe: Recipe,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.student, self.block, self.schedule = student, block, Schedule(count)
        trace, hardware, schemes = student.trace, student.hardware, student.schemes
        self._live = student.own_parameters(block.nodes)
        self._own = own = {trace.keys[node]: parameter for node, parameter in self._live.items()}
        self._layers = [ConstrainedLayer.of(k, scheme, own[k], True) for k in own if (scheme := schemes.get(k))]
        in_a_batch = max(1, size_of(block.nodes[-1]) // block.channels)
        block.unseen = block.unseen[: max(_FEWEST_UNSEEN_BATCHES, _UNSEEN_POSITIONS // in_a_batch)]
        with hardware.autocast():
            self._error_before = block.stretch_targets(block.axis)
            self._centring = Centring(block, [x for x in sites if trace.is_unshared(x.shift)], rng, hardware)
        for layer in self._layers:
            layer.start(True, student.starts[layer.key])
        others = [parameter for key, parameter in own.items() if not schemes.get(key)]
        self._rule = FastRule(self._layers, student.model, others, _for_the_error(recipe, hardware.first(block.lost)))
        self._attempt = Attempt(self._layers, others, hardware)

    def take(self, done: int, given: Values, target: Tensor) -> None:
        with torch.enable_grad(), self.student.hardware.autocast(), FastDepthwise():
            output = self.block.output(given | self._live, self._centring.apply)
        if output.requires_grad:
            with self.student.hardware.autocast():
                gradient = self.block.gradient(output.detach() - target)
            output.backward(gradient)
        self.student.hardware.average_gradients(self._own.values())
        self._rule.step(self.schedule, done, None)

    def _error(self) -> float:
        rate = self.student.rate
        if rate and not rate.allows({x.key: (x.weight, x.scheme, Start(x.scale)) for x in self._layers}):
            return math.inf
        with self.student.hardware.autocast():
            return self.block.unseen_error(self._centring.apply)

    def finish(self) -> bool:
        """Returns whether any of the steps' change is kept."""
        strength, _ = self._attempt.keep_the_best(self._error, self._error_before)
        self._centring.fold()
        self.student.starts |= {layer.key: Start(layer.scale, layer.latent) for layer in self._layers}
        return strength > 0

    def _changing(self) -> list[Tensor]:
        return [x.detach() for x in self._own.values()] + [x for y in self._layers for x in (y.latent, y.multiplier)]

    def state_dict(self) -> dict[str, Any]:
        return {"tensors": self._changing(), "rule": self._rule.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for tensor, saved in zip(self._changing(), state["tensors"], strict=True):
            tensor.copy_(saved)
        self._rule.load_state_dict(state["rule"])
