"""A block's stored inputs, small crops of them, and its error eᵀ (G + c) e against the float network's block."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node

from cbp_compress.graph.walk import After, Values, Walks
from cbp_compress.quantize.solve.metrics import Metric
from cbp_compress.transfers import read

_CROP = 14  # the side of a crop's output: in a smaller one, the cut edges would be most of the error
_MOST_STRIDE = 4
_EVEN_SHARE = 0.3  # the c: G comes from few inputs, and what it misses must count for something
_MOST_STRETCH = 2.0  # beyond it, the block's output is mostly noise
_SIZE_ARGUMENTS = {"size", "shape", "sizes", "output_size"}


def _knows_its_size(node: Node) -> bool:
    arguments = zip(getattr(getattr(node.target, "_schema", None), "arguments", ()), node.args, strict=False)
    return any(each.name in _SIZE_ARGUMENTS and value not in ([1], [1, 1], None) for each, value in arguments)


def _channel_means(batches: Sequence[Tensor], axis: int) -> Tensor:
    rows = torch.cat([x.movedim(axis, -1).reshape(-1, x.shape[axis]).float() for x in batches])
    return rows.mean(0).view(-1, *[1] * (-1 - axis))


@dataclass
class Block:
    nodes: Sequence[Node]  # the last gives its output
    walks: Walks
    seen: Sequence[tuple[Values, Values]]  # the teacher's inputs and the student's, for each batch
    unseen: Sequence[tuple[Values, Values]]
    metric: Metric | None
    crops: bool = False
    stride: int = 1
    axis: int = -1  # of its output's channels, from the end
    channels: int = 1
    stretch: tuple[Tensor, float] | None = None  # a shift and a factor for the targets
    lost: float = 1.0  # the share of the targets that the outputs do not explain: 1 - ρ²
    _unseen_targets: list[Tensor] = field(default_factory=list)

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Values, Values]:
        """The same crop of the same few items, for the teacher and the student."""
        true, own = self.seen[int(rng.integers(len(self.seen)))]
        if not self.crops:
            return true, own
        items, _, *sides = next(iter(true.values())).shape
        side = self.stride * round(_CROP ** (2 / len(sides))) if sides else 0
        first = rng.integers(max(1, items - count + 1))
        corner = [rng.integers(max(1, length - side + 1)) for length in sides]
        index = (slice(first, first + count), slice(None), *(slice(at, at + side) for at in corner))
        return {node: x[index].float() for node, x in true.items()}, {node: x[index].float() for node, x in own.items()}

    def output(self, values: Values, after: After | None = None) -> Tensor:
        output: Tensor = self.walks.student.run(self.nodes, values, after)[self.nodes[-1]]
        return output

    def target(self, values: Values) -> Tensor:
        with torch.no_grad():
            return self._stretched(self.walks.teacher.run(self.nodes, values)[self.nodes[-1]])

    def _stretched(self, x: Tensor) -> Tensor:
        return x if self.stretch is None else torch.add(self.stretch[0].to(x), x, alpha=self.stretch[1])

    def try_crops(self) -> None:
        """Only a convolutional block is sure to have its batch, channels and positions where they are looked for."""
        first = list(self.seen[0][0].values())
        alike = all(isinstance(x, Tensor) and x.ndim > 2 and x.shape[2:] == first[0].shape[2:] for x in first)
        convolves = any("conv" in str(node.target) for node in self.nodes)
        self.crops = alike and convolves and not any(map(_knows_its_size, self.nodes))
        try:
            output = self.target(crop := self.sample(np.random.default_rng(0), 2)[0])
            self.crops = self.crops and output.ndim == first[0].ndim  # or it ends in tokens, with their channels last
        except RuntimeError:  # its filters are larger than a crop, or a constant has the whole size
            self.crops = False
        if self.crops:  # a block that shrinks its input would otherwise see little but the crop's borders
            self.stride = min(_MOST_STRIDE, max(1, round(next(iter(crop.values())).shape[-1] / output.shape[-1])))

    def find_layout(self, rng: np.random.Generator) -> int:
        """Whether it can be cropped, and where its channels are. Returns the positions of a sample of one item."""
        self.try_crops()
        sample = self.target(self.sample(rng, 1)[0])
        axis = 1 - sample.ndim if sample.ndim > 3 or self.crops else -1
        self.axis = self.metric.axis % sample.ndim - sample.ndim if self.metric else axis
        self.channels = sample.shape[self.axis]
        return sample.numel() // self.channels

    def stretch_targets(self, axis: int) -> None:
        """Least squares shrinks what it cannot predict, and the faded signal would then fall below the thresholds of
        later blocks. Targets that are stretched about their channels' means make up for that."""
        outputs, targets = [self.output(own) for _, own in self.unseen], [self.target(true) for true, _ in self.unseen]
        own_mean, true_mean = _channel_means(outputs, axis), _channel_means(targets, axis)
        own, true = [x - own_mean for x in outputs], [x - true_mean for x in targets]
        # By the error's own measure: loud channels that the network hardly reads must not set the factor.
        energies = self._product(own, own) * self._product(true, true)
        correlation = self._product(own, true) / energies**0.5 if energies > 0 else 1.0
        factor = 1 / max(1 / _MOST_STRETCH, correlation)
        self.stretch, self.lost = (true_mean * (1 - factor), factor), max(0.0, 1 - correlation**2)
        self._unseen_targets = [self._stretched(x) for x in targets]

    def gradient(self, difference: Tensor) -> Tensor:
        """Of the error, in which a direction counts by what it does to the network's output."""
        if self.metric is None:
            return difference
        axis, G = self.metric
        weighed = (difference.movedim(axis, -1) @ G.to(difference.dtype)).movedim(-1, axis)
        return weighed.add_(difference, alpha=_EVEN_SHARE)

    def _product(self, xs: Sequence[Tensor], ys: Sequence[Tensor]) -> float:
        return sum(read((x * self.gradient(y)).float().sum() for x, y in zip(xs, ys, strict=True)))

    def unseen_error(self, after: After | None = None) -> float:
        outputs = [self.output(own, after) for _, own in self.unseen]
        differences = [x - target for x, target in zip(outputs, self._unseen_targets, strict=True)]
        return self._product(differences, differences)
