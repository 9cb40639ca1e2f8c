"""A constrained layer: latent weights beside a model that holds the weights of the forward pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cbp_compress.method.cfs import LayerCFS
from cbp_compress.method.constraint import codes, quantize, sawtooth, soften
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.packed_model import PackedTensor, layer_name

_SCALE_ROUNDS = 10
CHUNK = 1 << 16  # weights, so that a run of passes over them stays in a CPU's cache


def divide(weight: Tensor, scale: Tensor) -> Tensor:
    """Weights in units of their scale. A dead channel has scale 0, and stays dead whatever its codes."""
    return weight / torch.where(scale > 0, scale, 1)


def least_squares_scale(rows: Tensor, scheme: Scheme) -> Tensor:
    """For each row the a that minimises |w - a q|, by rounding and fitting in turn."""
    if rows.is_cpu and len(rows) > (count := max(1, CHUNK // max(1, rows.shape[1]))):
        return torch.cat([least_squares_scale(some, scheme) for some in rows.split(count)])
    spread = sum(abs(level) for level in scheme.levels) / len(scheme.levels)
    scale = rows.abs().mean(1, keepdim=True) / spread
    for _ in range(1 if scheme.levels == (-1, 1) else _SCALE_ROUNDS):
        q = quantize(divide(rows, scale), scheme)
        fitted = (rows * q).sum(1, keepdim=True) / q.square_().sum(1, keepdim=True)
        scale = torch.where(fitted > 0, fitted, scale)
    return scale


def round_to_int8(weight: Tensor) -> None:
    """In place, to the values that packing as int8 keeps."""
    step = weight.abs().amax(tuple(range(1, weight.ndim)), keepdim=True) / 127
    weight.copy_(divide(weight, step).round_().mul_(step))


class Start(NamedTuple):
    """For a weight that is on its levels already."""

    scale: Tensor
    latent: Tensor | None = None


@dataclass(eq=False)
class ConstrainedLayer:
    """weight = scale * soften(latent). Nothing here flattens a tensor that it writes to:
    for a channels_last weight that would make a copy, and the write would be lost."""

    key: str
    scheme: Scheme
    weight: nn.Parameter
    scale: Tensor  # the paper's a: one for the layer, or one per output channel
    latent: Tensor  # in units of a
    multiplier: Tensor  # λ

    @classmethod
    def of(cls, key: str, scheme: Scheme, weight: nn.Parameter, per_channel: bool) -> "ConstrainedLayer":
        scale = weight.new_zeros(len(weight) if per_channel else 1, *[1] * (weight.ndim - 1))
        no_multipliers = weight.new_zeros(()).expand_as(weight)  # they take no memory until a rule gives them some
        return cls(key, scheme, weight, scale, torch.zeros_like(weight), no_multipliers)

    def start(self, per_channel: bool, fitted: Start | None = None) -> None:
        """Take the scale and the latent weights from the fit, or else from the pretrained weights."""
        weight = self.weight.detach()
        if fitted:
            self.scale.copy_(fitted.scale)
        elif per_channel:
            for part, scale in self.chunks(weight, self.scale):
                scale.copy_(least_squares_scale(part.flatten(1), self.scheme).view_as(scale))
        else:
            self.scale.fill_(weight.abs().mean())
        torch.div(weight, self.scale, out=self.latent)
        if fitted and fitted.latent is not None:  # but none so far out that it would round to another level
            for own, given in self.chunks(self.latent.nan_to_num_(), fitted.latent):
                own.copy_(torch.where(codes(given, self.scheme) == codes(own, self.scheme), given, own))
        self.latent.masked_fill_(self.scale == 0, self.scheme.levels[-1])
        if per_channel:
            self.latent.clamp_(self.scheme.levels[0], self.scheme.levels[-1])

    def chunks(self, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Matching runs of output channels. A GPU gets each tensor whole."""
        rows = max(1, CHUNK // self.latent[0].numel()) if self.latent.is_cpu else len(self.latent)
        return zip(*(tensor.split(rows) for tensor in tensors), strict=True)

    def softened(self, width: float) -> Tensor:
        result = torch.empty_like(self.latent)
        for w, part in self.chunks(self.latent, result):
            part.copy_(soften(w, self.scheme, width))
        return result

    def write(self, width: float = 0.0) -> None:
        for w, scale, weight in self.chunks(self.latent, self._row_scales(), self.weight.detach()):
            torch.mul(soften(w, self.scheme, width), scale, out=weight)

    def is_written(self, width: float) -> bool:
        parts = self.chunks(self.latent, self._row_scales(), self.weight.detach())
        return all(torch.allclose(weight, soften(w, self.scheme, width) * a, 1e-5, 0) for w, a, weight in parts)

    def _row_scales(self) -> Tensor:
        return self.scale.expand(len(self.weight), *self.scale.shape[1:])

    def codes(self) -> Tensor:
        return torch.cat([codes(w, self.scheme).to(torch.uint8) for (w,) in self.chunks(self.latent)])

    def cfs(self, weights: Tensor, earlier_codes: Tensor | None = None) -> LayerCFS:
        by_channel = torch.cat(
            [sawtooth(w, self.scheme).mean(tuple(range(1, w.ndim))) for (w,) in self.chunks(weights)]
        )
        absolute = float((by_channel * self.scale.flatten()).mean())
        changing = 0 if earlier_codes is None else int((self.codes() != earlier_codes.to(weights.device)).sum())
        return LayerCFS(layer_name(self.key), weights.numel(), absolute, float(by_channel.mean()), changing)

    def packed(self) -> PackedTensor:
        return PackedTensor.from_codes(
            self.codes().cpu().numpy(), self.scheme.levels, self.scale.flatten().cpu().numpy()
        )
