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
from cbp_compress.errors import CBPError, InputError
from cbp_compress.graph.blocks import hooked
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.module_state import batch_norms
from cbp_compress.tasks.output_loss import ExactProbabilities, OutputLoss

_ITERATIONS = 40
_AT_HALF_SIZE = 0.75  # of a large image's iterations, which then cost a quarter
_MOST_BYTES = 1 << 30
_LR = 0.1
_STRIDE = 7919  # a prime, so that a few images spread over many classes


@dataclass(frozen=True)
class Synthesis:
    batches: int
    batch_size: int
    iterations: int
    halved: int = 0  # the first iterations

    @classmethod
    def for_effort(cls, effort: int, view: Preprocessing) -> "Synthesis":
        """It follows from the fit's effort alone, so that a run can be repeated."""
        size, images = (64 if view.size <= SMALL else 8), effort // 4
        iterations = min(_ITERATIONS, max(4, effort // 2))
        halved = 0 if view.size <= SMALL else int(_AT_HALF_SIZE * iterations)
        return cls(max(2, min(images, _MOST_BYTES // math.prod(view.shape)) // size), size, iterations, halved)

    @property
    def images(self) -> int:
        return self.batches * self.batch_size

    @property
    def held_out(self) -> int:
        return min(256, max(self.images // 12, self.batch_size // 2))

    @property
    def work(self) -> float:
        """In images of a training step."""
        return 0.7 * self.images * (self.iterations - 0.7 * self.halved)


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


def _image(pyramid: list[Tensor]) -> Tensor:
    """The sum of its levels, the finest first. Coarse shapes so form as fast as fine texture does."""
    x = pyramid[-1]
    for level in reversed(pyramid[:-1]):
        x = F.interpolate(x, level.shape[2:], mode="bilinear") + level
    return x


def _runs_on(model: nn.Module, x: Tensor) -> bool:
    try:
        try_model(model, x)
    except InputError:
        return False
    return True


def synthesise(
    model: nn.Module,
    view: Preprocessing,
    plan: Synthesis,
    hardware: Hardware,
    seed: tuple[int, int],
    tick: Callable[[], object] = bool,
    kind: str = "logits",
) -> Pixels:
    """One batch. `model` is in eval mode, and `tick` is called after each iteration: true gives up."""
    rng, (channels, height, width), pyramid = np.random.default_rng([2, *seed]), view.shape, []
    for level in range(max(1, min(height, width).bit_length() - 2)):
        noise = rng.standard_normal((plan.batch_size, channels, height >> level, width >> level), np.float32)
        pyramid.append((torch.from_numpy(noise).to(hardware.device) * (0.3 if level > 1 else 0.06)).requires_grad_())
    mean, std = (pyramid[0].new_tensor(values)[:, None, None] for values in (view.mean, view.std))
    optimizer = torch.optim.Adam(pyramid, _LR, betas=(0.5, 0.9))
    classes = (torch.arange(plan.batch_size, device=hardware.device) + seed[1] * plan.batch_size) * _STRIDE + seed[0]
    halved = plan.halved if len(pyramid) > 1 and _runs_on(model, pyramid[1][:2]) else 0

    terms: list[Tensor] = []
    with hooked(
        model, list(batch_norms(model)), lambda name, norm, inputs, _: terms.append(_mismatch(norm, inputs[0]))
    ):
        for iteration in range(plan.iterations):
            optimizer.param_groups[0]["lr"] = _LR * (0.55 + 0.45 * math.cos(math.pi * iteration / plan.iterations))
            x = _image(levels := pyramid[iteration < halved :])
            x = x + (x.clamp(-mean / std, (1 - mean) / std) - x).detach()
            # Shifts and flips keep the images from relying on single pixels.
            jitter = max(1, x.shape[2] // 16)
            moved = x.roll(rng.integers(-jitter, jitter + 1, 2).tolist(), (2, 3))
            with hardware.autocast(), FastDepthwise(), ExactProbabilities():
                output = model((moved.flip(3) if iteration % 2 else moved).contiguous(memory_format=hardware.layout))
            logits = OutputLoss(kind).logits(output)
            prior = sum(terms) if terms else x.diff(dim=2).square().mean() + x.diff(dim=3).square().mean()
            loss = prior + F.cross_entropy(logits, classes % logits.shape[1])
            terms.clear()
            for each, gradient in zip(levels, torch.autograd.grad(loss, levels), strict=True):
                each.grad = gradient
            optimizer.step()
            if tick():
                break
    if not (x := _image(pyramid).detach()).isfinite().all():
        raise CBPError("Synthesis gave NaN images. Try --precision float32, or give some images with --data.")
    pixels = ((x * std + mean) * 255).round().clamp(0, 255)
    return (pixels.flip(1) if view.bgr else pixels).to(torch.uint8).permute(0, 2, 3, 1).cpu().numpy()
