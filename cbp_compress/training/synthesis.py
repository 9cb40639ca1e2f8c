"""Images made from the float model alone, for runs without data.

Noise is optimised until its activations have the means and variances that the model's BatchNorm layers
recorded, and the model assigns it a chosen class. Without BatchNorm, the class and smoothness must do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.data.batches import SMALL
from cbp_compress.data.preprocessing import Pixels, Preprocessing
from cbp_compress.errors import CBPError
from cbp_compress.packing.module_state import batch_norms
from cbp_compress.training.blocks import hooked
from cbp_compress.training.hardware import Hardware, logits_of

_ITERATIONS = 60
_WORK = 1.0  # image iterations for each image that training sees
_MOST_BYTES = 1 << 30
_LR = 0.1
_CLASS_WEIGHT = 0.2


@dataclass(frozen=True)
class Synthesis:
    batches: int
    batch_size: int
    iterations: int

    @classmethod
    def for_training(cls, images_seen: int, view: Preprocessing) -> "Synthesis":
        """It follows from the length of training alone, so that a step count repeats a whole run."""
        size = 64 if view.size <= SMALL else 16
        work = int(_WORK * images_seen / size)
        iterations = min(_ITERATIONS, max(1, work // 2))
        most = _MOST_BYTES // (size * view.channels * view.size**2)
        return cls(max(2, min(work // iterations, most)), size, iterations)

    @property
    def images(self) -> int:
        return self.batches * self.batch_size

    @property
    def held_out(self) -> int:
        return min(256, max(self.images // 10, self.batch_size // 2))


class _Moments(torch.autograd.Function):
    """Mean and mean square per channel. The gradient is one fused pass: (dmean + 2 dsquare x) / n."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x)
        rows = x.movedim(1, -1).reshape(-1, x.shape[1]).float()
        return rows.mean(0), rows.square().mean(0)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        shape, count = (-1, *[1] * (x.ndim - 2)), x.numel() // x.shape[1]
        mean, square = ((gradient / count).to(x.dtype).view(shape) for gradient in gradients)
        return torch.addcmul(mean, x, 2 * square)


def _mismatch(norm: Any, x: Tensor) -> Tensor:
    """In units of the recorded standard deviation, so that every layer counts alike."""
    mean, square = _Moments.apply(x)
    recorded = (norm.running_var + norm.eps).sqrt()
    deviation = ((square - mean**2).clamp_min(0) + norm.eps).sqrt()
    gaps = ((mean - norm.running_mean) / recorded, deviation / recorded - 1)
    return torch.stack([gap.norm() for gap in gaps]).sum() / math.sqrt(len(mean))


def synthesise(
    model: nn.Module,
    view: Preprocessing,
    plan: Synthesis,
    hardware: Hardware,
    seed: tuple[int, int],
    tick: Callable[[], object] = bool,
) -> Pixels:
    """One batch. `model` is in eval mode, and `tick` is called after each iteration: true gives up."""
    rng = np.random.default_rng([2, *seed])
    # Smooth noise is nearer to a picture than white noise is.
    coarse = rng.standard_normal((plan.batch_size, view.channels, *[max(1, view.size // 4)] * 2), np.float32)
    x = F.interpolate(torch.from_numpy(coarse), view.size, mode="bilinear")
    x = x.to(hardware.device, memory_format=hardware.layout).requires_grad_()
    mean, std = (x.new_tensor(values)[:, None, None] for values in (view.mean, view.std))
    optimizer = torch.optim.Adam([x], _LR, betas=(0.5, 0.9))
    classes = torch.from_numpy(rng.permutation(plan.batch_size) + rng.integers(1 << 20)).to(hardware.device)

    terms: list[Tensor] = []
    norms, jitter = list(batch_norms(model)), max(1, view.size // 16)
    with hooked(model, norms, lambda name, norm, inputs, output: terms.append(_mismatch(norm, inputs[0]))):
        for iteration in range(plan.iterations):
            optimizer.param_groups[0]["lr"] = _LR * (0.55 + 0.45 * math.cos(math.pi * iteration / plan.iterations))
            # Shifts and flips keep the images from relying on single pixels.
            moved = x.roll(rng.integers(-jitter, jitter + 1, 2).tolist(), (2, 3))
            with hardware.autocast():
                logits = logits_of(model(moved.flip(3) if iteration % 2 else moved))
            prior = sum(terms) if terms else x.diff(dim=2).square().mean() + x.diff(dim=3).square().mean()
            loss = prior + _CLASS_WEIGHT * F.cross_entropy(logits, classes % logits.shape[1])
            terms.clear()
            (x.grad,) = torch.autograd.grad(loss, x)
            optimizer.step()
            x.detach().clamp_(-mean / std, (1 - mean) / std)
            if tick():
                break
    if not x.isfinite().all():
        raise CBPError("Synthesis gave NaN images. Try --precision float32, or give some images with --data.")
    pixels = ((x.detach() * std + mean) * 255).round().clamp(0, 255)
    return pixels.to(torch.uint8).permute(0, 2, 3, 1).cpu().numpy()
