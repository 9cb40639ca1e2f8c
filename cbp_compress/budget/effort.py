"""The work that goes with a fit's size: its rows, its solver's steps and its blocks' steps.

    effort = size / u,   u = 200 / the positions that an input has where most of the weights are, from 1 to 3

A layer needs rows, and an input gives it one for each position. Where those are few, more inputs gain more than more
work does: in ResNet-50 a fit of three times the size gains in the last layers alone. But binary and ternary layers
leave so much error that their blocks' steps keep paying, so for images those go with the size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor, nn

from cbp_compress.graph.blocks import find_blocks, hooked
from cbp_compress.method.layer_plan import LAYERS
from cbp_compress.packing.evaluation import Inputs, try_model

_ENOUGH_POSITIONS, _MOST_A_UNIT = 200, 3
_TEXTS_A_UNIT = 8  # a text has some twenty positions
_FULL_UP_TO = 256  # images: with less work, the blocks would get no steps
_MOST_WEIGHED, _WEIGHED_SHARE, _FEWEST_WEIGHED = 64, 1 / 12, 16


class Layer(NamedTuple):
    depth: int  # weights of one output
    outputs: int
    groups: int
    positions: int  # of its output, for one input
    convolves: bool = True
    block_output: int = 0  # the values of its block's output, if it is that block's last layer


def layers_of(model: nn.Module, example: Inputs) -> list[Layer]:
    layers, blocks = list[Layer](), find_blocks(model, example, with_first=True)

    def keep(name: str, module: nn.Conv2d, inputs: object, output: Tensor) -> None:
        outputs = len(module.weight)
        positions = max(1, output.numel() // outputs // len(example[0]))
        groups, convolves = getattr(module, "groups", 1), module.weight.ndim > 2
        layers.append(Layer(module.weight[0].numel(), outputs, groups, positions, convolves))

    def end_block(name: str, module: nn.Module, inputs: object, output: object) -> None:
        if layers and isinstance(output, Tensor):
            layers[-1] = layers[-1]._replace(block_output=output.numel())

    names = [name for name, module in model.named_modules() if isinstance(module, LAYERS)]
    with hooked(model, names, keep), hooked(model, blocks, end_block):
        try_model(model, example)
    return layers


@dataclass(frozen=True)
class Effort:
    inputs_a_unit: int = 1
    of_texts: bool = False
    is_coarse: bool = False

    @classmethod
    def of(cls, layers: Sequence[Layer], example: Inputs, is_coarse: bool = False) -> Self:
        if not example[0].is_floating_point():
            return cls(_TEXTS_A_UNIT, True)  # more texts gain more than more steps, whatever the scheme
        ordered = sorted(layers, key=lambda layer: layer.positions)
        if not len(weights := np.cumsum([layer.depth * layer.outputs for layer in ordered])):
            return cls()
        positions = ordered[weights.searchsorted(weights[-1] / 2)].positions
        return cls(max(1, min(_MOST_A_UNIT, _ENOUGH_POSITIONS // positions)), False, is_coarse)

    def __call__(self, size: int) -> int:
        return max(size // self.inputs_a_unit, 0 if self.of_texts else min(size, _FULL_UP_TO))

    def of_steps(self, size: int) -> int:
        return size if self.is_coarse else self(size)

    def weighed_inputs(self, size: int) -> int:
        """Those whose gradients tell what matters."""
        images = min(_MOST_WEIGHED, max(_FEWEST_WEIGHED, int(self(size) * _WEIGHED_SHARE)))
        return images * (self.inputs_a_unit if self.of_texts else 1)
