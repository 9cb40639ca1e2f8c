"""Holds each layer's mean output while its weights are trained:

    y = W x + b - (W - W₀) μ

where μ is the mean of its inputs. After a ReLU that mean is the inputs' largest direction by far. Without the last
term, every weight that flips would shift its whole channel, and that would drown the gradient.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node

from cbp_compress.graph.trace import Site
from cbp_compress.hardware import Hardware
from cbp_compress.quantize.refine.block import Block

_SAMPLES, _ITEMS = 6, 4  # for μ, which need not be exact: the biases learn the rest


class Centring:
    """For those of a block's layers that have a bias or a BatchNorm of their own. `apply` follows a walk's nodes."""

    def __init__(self, block: Block, sites: Iterable[Site], rng: np.random.Generator, hardware: Hardware) -> None:
        self._sites, self._tensors = {site.node: site for site in sites}, block.walks.student.fixed
        means: dict[Node, list[Tensor]] = {node: [] for node in self._sites}

        def measure(node: Node, arguments: Sequence[Any], y: Any) -> Any:
            if node in means:
                x = arguments[0].movedim(self._sites[node].channel_axis, -1)
                means[node].append(x.reshape(-1, x.shape[-1]).float().mean(0))
            return y

        for _ in range(_SAMPLES):
            block.output(block.sample(rng, _ITEMS)[1], measure)
        self._means = {node: hardware.share(torch.stack(each).mean(0)) for node, each in means.items()}
        self._before = {node: self._mean_output(node, self._tensors[node.args[1]]) for node in means}

    def _mean_output(self, node: Node, weight: Tensor) -> Tensor:
        if weight[0].numel() > weight.shape[1]:
            weight = weight.flatten(2).sum(2)  # over its taps
        by_group = self._means[node].view(-1, 1, weight.shape[1])
        return (weight.reshape(len(by_group), -1, weight.shape[1]) * by_group).sum(2).flatten()

    def apply(self, node: Node, arguments: Sequence[Any], y: Any) -> Any:
        if node not in self._sites:
            return y
        drift = self._mean_output(node, arguments[1]) - self._before[node]
        return y - drift.to(y.dtype).view(-1, *[1] * (-1 - self._sites[node].channel_axis))

    def fold(self) -> None:
        """Into the biases, or the means of the BatchNorms."""
        for node, site in self._sites.items():
            drift = self._mean_output(node, self._tensors[node.args[1]]) - self._before[node]
            self._tensors[site.shift].add_(drift, alpha=1 if site.norm else -1)
