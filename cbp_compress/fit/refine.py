"""CBP on one block at a time, on small crops of stored activations.

A step costs a hundredth of one through the whole network, and its gradient is far less noisy.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.allocation.sensitivity import Metric
from cbp_compress.fit.solver import Autocast
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.trace import Trace, Walk
from cbp_compress.method.constrained_layer import ConstrainedLayer, Start
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.rules import FastRule
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme

Values = dict[Node, Any]

_CROP, _MOST_STRIDE = 14, 4  # the side is that of the output
_EVEN_SHARE = 0.3
POSITIONS = 400  # of the block's output, in one step
_FEWEST_STEPS, _MOST_STEPS = 100, 1000
_SIZE_ARGUMENTS = {"size", "shape", "sizes", "output_size"}


def step_count(effort: int, weights: int) -> int:
    """Small blocks get the most: their steps are cheap, and their errors go through all the rest."""
    steps = min(_MOST_STEPS, int(min(0.6 * effort, 10 * effort**0.5) * min(3, (4e5 / max(1, weights)) ** 0.5)))
    return steps if weights and steps >= _FEWEST_STEPS else 0


def _knows_its_size(node: Node) -> bool:
    arguments = zip(getattr(getattr(node.target, "_schema", None), "arguments", ()), node.args, strict=False)
    return any(each.name in _SIZE_ARGUMENTS and value not in ([1], [1, 1], None) for each, value in arguments)


def _channel_means(batches: Sequence[Tensor], axis: int) -> Tensor:
    rows = torch.cat([x.movedim(axis, -1).reshape(-1, x.shape[axis]).float() for x in batches])
    return rows.mean(0).view(-1, *[1] * (-1 - axis))


@dataclass
class Block:
    nodes: Sequence[Node]  # the last gives its output
    teacher: Walk
    student: Walk
    inputs: Sequence[Sequence[Values]]  # the teacher's and the student's, for each batch
    metric: Metric | None
    crops: bool = False
    stride: int = 1
    stretch: tuple[Tensor, float] | None = None  # a shift and a factor for the targets

    def part(self, rng: np.random.Generator, count: int) -> list[Values]:
        """The same crop of the same few items, for the teacher and the student."""
        pair = self.inputs[int(rng.integers(len(self.inputs)))]
        if not self.crops:
            return list(pair)
        items, _, *sides = next(iter(pair[0].values())).shape
        side = self.stride * round(_CROP ** (2 / len(sides))) if sides else 0
        starts = [
            rng.integers(max(1, n - length + 1))
            for n, length in zip((items, *sides), (count, *[side] * len(sides)), strict=True)
        ]
        index = (slice(starts[0], starts[0] + count), slice(None), *(slice(at, at + side) for at in starts[1:]))
        return [{node: x[index].float() for node, x in values.items()} for values in pair]

    def target(self, values: Values) -> Tensor:
        with torch.no_grad():
            output: Tensor = self.teacher.run(self.nodes, values)[self.nodes[-1]]
        return output if self.stretch is None else torch.add(self.stretch[0].to(output), output, alpha=self.stretch[1])

    def _outputs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The student's and the target, for a few batches."""
        for true, own in self.inputs[:2]:
            with torch.no_grad():
                pair = self.student.run(self.nodes, own)[self.nodes[-1]], self.target(true)
            yield pair

    def stretch_targets(self, axis: int) -> None:
        """Least squares shrinks what it cannot predict, and the faded signal would then fall below the thresholds of
        later blocks. Targets that are stretched about their channels' means make up for that."""
        sides = list(zip(*self._outputs(), strict=True))
        means = [_channel_means(xs, axis) for xs in sides]
        own, true = ([x - mean for x in xs] for xs, mean in zip(sides, means, strict=True))
        # By the error's own measure: loud channels that the network hardly reads must not set the factor.
        shared, a, b = (sum(map(self._product, *pair)) for pair in ((own, true), (own, own), (true, true)))
        factor = 1 / max(0.5, shared / (a * b) ** 0.5) if a * b > 0 else 1.0
        self.stretch = means[1] * (1 - factor), factor

    def try_crops(self) -> None:
        """Only a convolutional block is sure to have its batch, channels and positions where they are looked for."""
        first = list(self.inputs[0][0].values())
        alike = all(isinstance(x, Tensor) and x.ndim > 2 and x.shape[2:] == first[0].shape[2:] for x in first)
        convolves = any("conv" in str(node.target) for node in self.nodes)
        self.crops = alike and convolves and not any(map(_knows_its_size, self.nodes))
        try:
            output = self.target(crop := self.part(np.random.default_rng(0), 2)[0])
        except RuntimeError:  # its filters are larger than a crop, or a constant has the whole size
            self.crops = False
        if self.crops:  # a block that shrinks its input would otherwise see little but the crop's borders
            self.stride = min(_MOST_STRIDE, max(1, round(next(iter(crop.values())).shape[-1] / output.shape[-1])))

    def gradient(self, difference: Tensor) -> Tensor:
        """Of the error, in which a direction counts by what it does to the network's output."""
        if self.metric is None:
            return difference
        axis, matrix = self.metric
        weighed = (difference.movedim(axis, -1) @ matrix.to(difference.dtype)).movedim(-1, axis)
        return weighed.add_(difference, alpha=_EVEN_SHARE)

    def _product(self, a: Tensor, b: Tensor) -> float:
        return float((a * self.gradient(b)).float().sum())

    def error(self) -> float:
        differences = (own - target for own, target in self._outputs())
        return sum(self._product(difference, difference) for difference in differences)


def refine(
    block: Block,
    trace: Trace,
    model: nn.Module,
    schemes: Mapping[str, Scheme | None],
    starts: dict[str, Start],
    recipe: Recipe,
    effort: int,
    autocast: Autocast,
) -> bool:
    """Changes the model and `starts`, unless the block would come out worse. Returns whether it did."""
    named = dict(model.named_parameters())
    keys = {x: trace.keys[x] for node in block.nodes for x in node.all_input_nodes if trace.keys.get(x) in named}
    if any(user not in block.nodes for node in keys for user in node.users):
        return False  # it shares a parameter with another block
    own = {key: named[key] for key in keys.values()}
    layers = [ConstrainedLayer.of(key, scheme, own[key], True) for key in own if (scheme := schemes.get(key))]
    steps, rng = step_count(effort, sum(layer.latent.numel() for layer in layers)), np.random.default_rng(0)
    if not steps:
        return False
    with autocast():  # the stored inputs may be in its precision
        block.try_crops()
        sample = block.target(block.part(rng, 1)[0])
    axis = 1 - sample.ndim if sample.ndim > 3 or block.crops else -1
    positions = sample.numel() // sample.shape[axis]
    steps = steps * 4 * POSITIONS // max(positions, 4 * POSITIONS)
    if steps < _FEWEST_STEPS:
        return False

    with autocast():
        block.stretch_targets(axis)
        before, saved = block.error(), {key: parameter.detach().clone() for key, parameter in own.items()}
    for layer in layers:
        layer.start(True, starts[layer.key])
    rule, schedule = (
        FastRule(layers, model, [p for key, p in own.items() if not schemes.get(key)], recipe),
        Schedule(steps),
    )
    live = {node: own[key] for node, key in keys.items()}
    for done in range(steps):
        true, given = block.part(rng, max(2, min(4, POSITIONS // positions)))
        with torch.enable_grad(), autocast():
            target = block.target(true)
            with FastDepthwise():
                output = block.student.run(block.nodes, given | live)[block.nodes[-1]]
        output.backward(block.gradient(output.detach() - target))
        with torch.no_grad():
            rule.step(schedule, done, None)
    with autocast():
        better = block.error() < before
    if better:
        starts |= {layer.key: Start(layer.scale, layer.latent) for layer in layers}
    for key, values in () if better else saved.items():
        own[key].detach().copy_(values)
    return better
