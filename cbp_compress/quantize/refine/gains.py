"""Tuning every layer's scales and biases by the loss at the network's output, with its levels left as they are.

A layer's output y becomes

    m + exp(g + G) (y - m) + s (b + B)

where m and s are each channel's mean and spread, g and b are that channel's own, and G and B the layer's. The fit sets
each layer right by its own error. But errors that ReLUs rectify, and signals that fade, add up over the layers to a
bias that only the output shows. Most of it is the same for a layer's channels, so G and B learn in a few steps.
g and b are many, and may learn more noise than bias, so how much of them counts is chosen by itself.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.packing.packed_model import layer_name

_CHANNEL_RATE, _LAYER_RATE = 0.005, 0.01  # at the last layer, of a network that has lost much
_FIRST_LAYER_SHARE = 0.1  # of those: a change early on moves all that follows
_MUCH_LOST = 0.25  # below this divergence, the rates fall with its root: a step's noise must stay below the error
_WARM_UP, _STEPS_FOR_PARTS = 3, 16

Strength = tuple[float, float]  # of the layers' G and B, and of the channels' g and b
_NONE, _WHOLE = (0.0, 0.0), (1.0, 1.0)
_PARTS = (1.0, 0.6), (1.0, 0.3), (0.5, 0.15)  # half has a quarter of the noise


class Dial(NamedTuple):
    """What it takes to tune one layer."""

    mean: Tensor
    spread: Tensor
    axis: int  # of its output's channels, from the end
    depth: float  # how far through the network's layers it is, from 0 to 1
    bias: str | None  # the keys of its bias, and of its BatchNorm's mean
    norm_mean: str | None


class Gains:
    strengths: Sequence[Strength] = (_NONE, _WHOLE, *_PARTS)

    def __init__(self, dials: Mapping[str, Dial], divergence: float, hardware: Hardware) -> None:
        """`divergence` is the network's now."""
        self.dials, self.hardware = dials, hardware
        self.counts = [len(dial.mean) for dial in dials.values()]
        self.mean, self.spread = (torch.cat([getattr(x, part) for x in dials.values()]) for part in ("mean", "spread"))
        self.layer_of = torch.arange(len(dials)).repeat_interleave(torch.tensor(self.counts)).to(self.mean.device)
        shares = self.mean.new_tensor([_FIRST_LAYER_SHARE ** (1 - dial.depth) for dial in dials.values()])
        self.unit = shares[self.layer_of] * min(1.0, math.sqrt(max(0.0, divergence) / _MUCH_LOST))
        # The last layer's channels would learn which classes the latest inputs happened to have.
        self.is_hidden = self.mean.new_tensor([x.depth < 1 for x in dials.values()])[self.layer_of]
        can_shift = self.mean.new_tensor([bool(x.bias or x.norm_mean) for x in dials.values()])[self.layer_of]
        self.mean, self.spread = self.mean * can_shift, self.spread * can_shift
        self._channels = self.mean.new_tensor(self.counts)
        self.own, self.shared = (self.mean.new_zeros(2, n).requires_grad_() for n in (len(self.mean), len(dials)))
        groups = [{"params": [self.own]}, {"params": [self.shared]}]
        self.optimizer = torch.optim.Adam(groups, betas=(0.8, 0.99), eps=1e-12)
        self.divergence = divergence
        self.take(_WHOLE)

    @torch.enable_grad()
    def take(self, strength: Strength) -> None:
        means = torch.zeros_like(self.shared).index_add(1, self.layer_of, self.own) / self._channels
        shared, own = (self.shared + means)[:, self.layer_of], self.own - means[:, self.layer_of]
        logarithm, shift = (strength[0] * shared + strength[1] * own * self.is_hidden) * self.unit
        gain = logarithm.exp()
        parts = gain.split(self.counts), (self.mean * (1 - gain) + self.spread * shift).split(self.counts)
        self._affine = dict(zip(self.dials, zip(*parts, strict=True), strict=True))

    def expect(self, steps: int) -> None:
        """Each strength takes a pass over the held-out inputs, which so few steps cannot repay."""
        self.strengths = self.strengths if steps >= _STEPS_FOR_PARTS else (_NONE, _PARTS[1])

    def renew(self) -> None:
        """Before each forward pass of the steps."""
        self.take(_WHOLE)

    def apply(self, key: str, y: Tensor) -> Tensor:
        gain, shift = (x.to(y.dtype).view(-1, *[1] * (-1 - self.dials[key].axis)) for x in self._affine[key])
        return torch.addcmul(shift, y, gain)

    def step(self, schedule: Schedule, done: int, loss: Tensor | None) -> None:
        share = min(1, (done + 1) / _WARM_UP) * (1 + math.cos(math.pi * schedule.progress(done))) / 2
        for group, rate in zip(self.optimizer.param_groups, (_CHANNEL_RATE, _LAYER_RATE), strict=True):
            group["lr"] = rate * share
        self.hardware.average_gradients([self.own, self.shared])
        self.optimizer.step()
        self.optimizer.zero_grad()

    @torch.no_grad()
    def fold(self, model: nn.Module, scales: Mapping[str, Tensor]) -> None:
        """At the strength that was last taken: into the model, and into its constrained layers' `scales`."""
        state = model.state_dict()
        for key, (gain, shift) in self._affine.items():
            dial, column = self.dials[key], gain.view(-1, *[1] * (state[key].ndim - 1))
            state[key].mul_(column)
            if key in scales:
                scales[key].mul_(column)
            if dial.bias:
                state[dial.bias].mul_(gain).add_(shift)
            elif dial.norm_mean:
                state[dial.norm_mean].sub_(shift)

    def state_dict(self) -> dict[str, Any]:
        own = {"own": self.own.detach(), "shared": self.shared.detach(), "optimizer": self.optimizer.state_dict()}
        return {"dials": {key: tuple(x) for key, x in self.dials.items()}, "divergence": self.divergence, "gains": own}

    @classmethod
    def resumed(cls, state: Mapping[str, Any], hardware: Hardware) -> Self:
        dials = {k: Dial(m.to(hardware.device), s.to(hardware.device), *x) for k, (m, s, *x) in state["dials"].items()}
        gains = cls(dials, state["divergence"], hardware)
        gains.own.detach().copy_(state["gains"]["own"])
        gains.shared.detach().copy_(state["gains"]["shared"])
        gains.optimizer.load_state_dict(state["gains"]["optimizer"])
        gains.take(_WHOLE)
        return gains


def tunable(model: nn.Module, dials: Mapping[str, Dial]) -> dict[str, Dial]:
    """Those whose module returns the layer's output as it is. A subclass may go on to an activation."""
    if isinstance(model, OnnxNetwork):  # its subclasses only pad
        return dict(dials)
    modules = dict(model.named_modules())
    plain = (nn.Conv1d.forward, nn.Conv2d.forward, nn.Conv3d.forward, nn.Linear.forward)
    found = {key: modules.get(layer_name(key)) for key in dials}
    return {key: dials[key] for key, module in found.items() if module is not None and type(module).forward in plain}
