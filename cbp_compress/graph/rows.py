"""A Conv or Linear layer as a matrix product: each row holds the inputs of one output position."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from cbp_compress.transfers import sent

_MOST_TAPS = 4096  # of a very long filter


@dataclass(frozen=True)
class Geometry:
    """Of a Linear layer if `kernel` is empty."""

    kernel: tuple[int, ...] = ()
    stride: tuple[int, ...] = ()
    padding: tuple[tuple[int, int], ...] = ()
    dilation: tuple[int, ...] = ()
    groups: int = 1

    @classmethod
    def of(cls, node: Node, weight: Tensor) -> Self:
        kernel = tuple(weight.shape[2:])
        if not kernel:
            return cls()
        given: dict[str, Any] = dict(zip(("stride", "padding", "dilation", "groups"), node.args[3:], strict=False))
        given |= node.kwargs

        def each(name: str, default: int) -> tuple[int, ...]:
            values = given.get(name, default)
            return (tuple(values if isinstance(values, list | tuple) else [values]) * len(kernel))[: len(kernel)]

        if isinstance(text := given.get("padding"), str):
            reach = [d * (k - 1) * (text == "same") for k, d in zip(kernel, each("dilation", 1), strict=True)]
            padding = tuple((r // 2, r - r // 2) for r in reach)
        else:
            padding = tuple((p, p) for p in each("padding", 0))
        return cls(kernel, each("stride", 1), padding, each("dilation", 1), given.get("groups", 1))

    def matrix(self, weight: Tensor) -> Tensor:
        """groups × outputs × depth."""
        return weight.movedim(1, -1).reshape(self.groups, len(weight) // self.groups, -1)

    def weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(matrix.shape[0] * matrix.shape[1], *self.kernel, -1).movedim(-1, 1)

    def channels_last(self, x: Tensor) -> Tensor:
        return x.movedim(-1 - len(self.kernel), -1)

    def _sides(self, x: Tensor) -> list[int]:
        """Of the output."""
        parts = zip(
            x.shape[x.ndim - len(self.kernel) :], self.padding, self.dilation, self.kernel, self.stride, strict=True
        )
        return [(n + sum(p) - d * (k - 1) - 1) // s + 1 for n, p, d, k, s in parts]

    def positions(self, x: Tensor) -> int:
        return math.prod(x.shape[: -1 - len(self.kernel)]) * math.prod(self._sides(x))

    def choose(self, xs: Sequence[Tensor], rows: int) -> list[Tensor]:
        """About `rows` output positions in all, spread evenly over the batches."""
        counts, generator = [self.positions(x) for x in xs], torch.Generator().manual_seed(0)
        return [torch.randperm(n, generator=generator)[: -(-rows * n // sum(counts))].sort().values for n in counts]

    def inputs(self, x: Tensor, chosen: Tensor) -> Tensor:
        """groups × rows × depth."""
        sides, x = self._sides(x), self.channels_last(x)
        if any(map(sum, self.padding)):
            x = F.pad(x, [0, 0, *(amount for pair in reversed(self.padding) for amount in pair)])
        first, taps, step = torch.zeros_like(chosen), torch.zeros(1, dtype=torch.int64), 1
        for axis in range(-1, -1 - len(sides), -1):
            first += chosen % sides[axis] * self.stride[axis] * step
            taps = (torch.arange(self.kernel[axis])[:, None] * self.dilation[axis] * step + taps).flatten()
            chosen, step = chosen // sides[axis], step * x.shape[axis - 1]
        places = (sent(first + chosen * step, x.device)[:, None] + sent(taps, x.device)).flatten()
        rows = x.reshape(-1, x.shape[-1]).index_select(0, places).view(len(first), len(taps), self.groups, -1)
        return rows.permute(2, 0, 1, 3).flatten(2).float()

    def sample(self, xs: Sequence[Tensor], rows: int) -> Tensor:
        """About so many rows of inputs from these batches."""
        return torch.cat([self.inputs(*pair) for pair in zip(xs, self.choose(xs, rows), strict=True)], 1)

    def outputs(self, y: Tensor, chosen: Tensor) -> Tensor:
        """groups × rows × outputs."""
        y = self.channels_last(y)
        return (
            y.reshape(-1, y.shape[-1])[sent(chosen, y.device)]
            .view(len(chosen), self.groups, -1)
            .transpose(0, 1)
            .float()
        )


def first_channels(weight: Tensor, depth: int) -> Tensor:
    """About `depth` columns of a layer's matrix. They are all the taps of some channels, since taps are much alike."""
    columns, channels = weight[0].numel(), weight.shape[1]
    kept = max(1, depth * channels // columns)
    return sent((torch.arange(columns) % channels < kept).nonzero()[:_MOST_TAPS, 0], weight.device)
