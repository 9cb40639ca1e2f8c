"""The layers of one scheme in flat buffers, so that a step takes as many operations for fifty layers as for one."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import CHUNK, ConstrainedLayer


class Chunk(NamedTuple):
    latent: Tensor
    multiplier: Tensor
    scale: Tensor  # repeated for each weight
    work: Tensor  # gradients on their way in, then weights on their way out


def views_like(flat: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Each with its tensor's shape and memory layout."""
    parts = flat.split([x.numel() for x in tensors])
    return [part.as_strided(x.shape, x.stride()) for part, x in zip(parts, tensors, strict=True)]


class FlatLayers:
    """From here on the layers' latent weights and multipliers are views of its buffers, and their scales are fixed."""

    def __init__(self, layers: Sequence[ConstrainedLayer]) -> None:
        self.layers, self.scheme = layers, layers[0].scheme
        count = sum(layer.latent.numel() for layer in layers)
        self.buffers = Chunk(*(layers[0].latent.new_zeros(count) for _ in Chunk._fields))
        self.work = self._views(self.buffers.work)
        for layer, latent, multiplier, scale in zip(layers, *map(self._views, self.buffers[:3]), strict=True):
            layer.latent, layer.multiplier = latent.copy_(layer.latent), multiplier.copy_(layer.multiplier)
            scale.copy_(layer.scale)

    def _views(self, flat: Tensor) -> list[Tensor]:
        return views_like(flat, [layer.latent for layer in self.layers])

    def chunks(self) -> Iterator[Chunk]:
        """A GPU gets the buffers whole."""
        size = CHUNK if self.buffers.latent.is_cpu else len(self.buffers.latent)
        return (Chunk(*parts) for parts in zip(*(tensor.split(size) for tensor in self.buffers), strict=True))

    def take_gradients(self) -> None:
        """Straight through, from the weights to the latent weights. A layer that did not run gets zeros."""
        ran = {index: x.weight.grad for index, x in enumerate(self.layers) if x.weight.grad is not None}
        if len(ran) < len(self.layers):
            self.buffers.work.zero_()
        if ran:
            torch._foreach_copy_([self.work[index] for index in ran], list(ran.values()))
        for layer, gradient in zip(self.layers, self.work, strict=True):
            layer.latent.grad, layer.weight.grad = gradient, None

    def give_weights(self) -> None:
        torch._foreach_copy_([layer.weight.detach() for layer in self.layers], self.work)


def flatten_by_scheme(layers: Sequence[ConstrainedLayer]) -> list[FlatLayers]:
    kinds = dict.fromkeys((layer.scheme, layer.weight.device) for layer in layers)
    return [FlatLayers([layer for layer in layers if (layer.scheme, layer.weight.device) == kind]) for kind in kinds]


def load_optimizer(optimizer: torch.optim.Optimizer, state: dict[str, object]) -> None:
    """A fused optimizer walks raw memory, so its moments must lie as their parameters now do."""
    optimizer.load_state_dict(state)
    for parameter, moments in optimizer.state.items():
        for name, moment in moments.items():
            if isinstance(moment, Tensor) and moment.ndim:
                moments[name] = torch.empty_like(parameter).copy_(moment)
