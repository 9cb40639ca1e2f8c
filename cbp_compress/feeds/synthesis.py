"""Images made from the float model alone, for runs without data. Pictures of dead leaves are changed to minimise

    Σ over BatchNorms (|mean - recorded mean| + |deviation - recorded deviation| + roughness)  -  ½ log p(their classes)

as noise is in ZeroQ (Cai et al., 2020). From DGH (Dikstein et al., 2024) comes that the statistics are those of the
whole set, that images are shifted and mirrored meanwhile, and that their logits are stretched. Without BatchNorm, the
classes and the roughness must do.

Noise can meet those statistics too, but ends as a gaudy texture, and layers that are fitted to it fail on photographs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.data.batches import SMALL
from cbp_compress.data.preprocessing import Floats, Pixels, Preprocessing
from cbp_compress.errors import CBPError
from cbp_compress.feeds.dead_leaves import OPPONENT_COLOURS, dead_leaves
from cbp_compress.graph.blocks import hooked
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.hardware import Hardware
from cbp_compress.packing.module_state import batch_norms
from cbp_compress.tasks.losses import ClassLoss, Loss
from cbp_compress.transfers import sent_like

_ITERATIONS, _FEWEST_ITERATIONS = 40, 4
_LARGE_IMAGE_ITERATIONS = 12  # more bring its activations' covariances hardly nearer to a photograph's
_ITERATION_COST = 0.7  # of a training step, which has the teacher's pass too
_VIEWS, _LARGE_IMAGE_VIEWS = 4, 3  # that the fit makes of each image
_MOST_BYTES = 1 << 30
_HELD_OUT_SHARE, _MOST_HELD_OUT = 1 / 12, 256
_LR, _LAST_LR = 0.06, 0.006
_COLOUR_RATES = 1, 0.25, 0.125  # of the opponent colours, as photographs vary in them
_FINE_NOISE, _COARSE_NOISE = 0.018, 0.09  # at the start: photographs have little at the two finest scales
_CLASS_WEIGHT = 0.5  # more makes textures of the classes, which are less like photographs
_USUAL_DEVIATION = 0.225  # of a photograph's pixels, from 0 to 1. Rates, noise and roughness are in this unit.
_SMOOTH_SIDE = 224  # a smaller photograph changes more from pixel to pixel, so its roughness counts less
_FLAT = 1e-3  # a squared difference between neighbours below which they count as equal
_JITTER = 16  # an image is shifted by up to this part of its side, so that it cannot rely on single pixels
_STRIDE = 7919  # a prime, so that a few images spread over many classes
_IMAGES_FOR_ALL_CLASSES, _MOST_CLASSES = 192, 6  # with more classes than that, an image gets several, up to so many
_STRETCH = 2.0  # a temperature: at 1 the loss is content long before a logit stands out as on a photograph
_LEAST_BATCH_SHARE = 0.25  # in the set's statistics: with less, a batch overshoots to make up for all before it


@dataclass(frozen=True)
class Synthesis:
    batches: int
    batch_size: int
    iterations: int

    @classmethod
    def for_fit(cls, fit_size: int, view: Preprocessing) -> Self:
        """It follows from the fit's size alone, so that a run can be repeated."""
        small, large = (64, _VIEWS, _ITERATIONS), (8, _LARGE_IMAGE_VIEWS, _LARGE_IMAGE_ITERATIONS)
        size, views, most = small if view.size <= SMALL else large
        images = min(fit_size // views, _MOST_BYTES // math.prod(view.shape))
        return cls(max(2, images // size), size, min(most, max(_FEWEST_ITERATIONS, fit_size // 2)))

    @property
    def images(self) -> int:
        return self.batches * self.batch_size

    @property
    def held_out(self) -> int:
        return min(_MOST_HELD_OUT, max(int(self.images * _HELD_OUT_SHARE), self.batch_size // 2))

    @property
    def work(self) -> float:
        """In images of a training step."""
        return _ITERATION_COST * self.images * self.iterations


@dataclass(frozen=True)
class SetStatistics:
    """The mean and the mean square of every BatchNorm's input, over the batches that are made so far."""

    batches: int = 0
    moments: Floats | None = None  # 2 × all their channels

    @property
    def next_share(self) -> float:
        return 1.0 if self.moments is None else max(_LEAST_BATCH_SHARE, 1 / (self.batches + 1))

    def with_batch(self, moments: Floats) -> "SetStatistics":
        before = moments if self.moments is None else self.moments
        return SetStatistics(self.batches + 1, before + np.float32(self.next_share) * (moments - before))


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


def _mismatch(norm: Any, moments: Tensor) -> Tensor:
    """In units of the recorded standard deviation, so that every layer counts alike."""
    (mean, square), recorded = moments, (norm.running_var + norm.eps).sqrt()
    deviation = ((square - mean**2).clamp_min(0) + norm.eps).sqrt()
    gaps = ((mean - norm.running_mean) / recorded, deviation / recorded - 1)
    return torch.stack([gap.norm() for gap in gaps]).sum() / math.sqrt(len(mean))


def _set_mismatch(seen: list[tuple[Any, Tensor]], statistics: SetStatistics) -> Tensor:
    """Of the set with this batch in it. Its gradient is as large as that of a batch alone."""
    moments = torch.cat([each for _, each in seen], 1)
    if statistics.moments is not None:
        moments = torch.lerp(sent_like(moments, statistics.moments), moments, statistics.next_share)
    parts = moments.split([each.shape[1] for _, each in seen], 1)
    mismatches = [_mismatch(norm, part) for (norm, _), part in zip(seen, parts, strict=True)]
    return torch.stack(mismatches).sum() / statistics.next_share


def _class_loss(logits: Tensor, first_image: int, first_class: int) -> Tensor:
    count = logits.shape[1]
    each = min(_MOST_CLASSES, -(-count // _IMAGES_FOR_ALL_CLASSES))
    numbers = torch.arange(len(logits) * each, device=logits.device).view(-1, each) + first_image * each
    return -_STRETCH * (logits / _STRETCH).log_softmax(1).gather(1, (numbers * _STRIDE + first_class) % count).mean()


def _change(pyramid: list[Tensor], view: Preprocessing) -> Tensor:
    """The sum of its levels, the finest first. Coarse shapes so form as fast as fine texture does."""
    x = pyramid[-1]
    for level in reversed(pyramid[:-1]):
        x = F.interpolate(x, level.shape[2:], mode="bilinear") + level
    if view.channels != 3:
        return x
    colours = sent_like(x, OPPONENT_COLOURS) * sent_like(x, _COLOUR_RATES)[:, None]
    return torch.einsum("nchw,cd->ndhw", x, colours.flip(1) if view.bgr else colours)


def _roughness(x: Tensor) -> Tensor:
    """The total variation, which spares sharp edges."""
    along = [(x.diff(dim=axis).square().sum(1) + _FLAT).sqrt().mean() for axis in (2, 3) if x.shape[axis] > 1]
    return min(1, max(x.shape[2:]) / _SMOOTH_SIDE) * sum(along, x.new_zeros(()))


def _noise_pyramid(view: Preprocessing, count: int, rng: np.random.Generator, device: torch.device) -> list[Tensor]:
    (channels, height, width), pyramid = view.shape, []
    for level in range(max(1, min(height, width).bit_length() - 2)):
        noise = torch.from_numpy(rng.standard_normal((count, channels, height >> level, width >> level), np.float32))
        pyramid.append((noise.to(device) * (_COARSE_NOISE if level > 1 else _FINE_NOISE)).requires_grad_())
    return pyramid


def synthesise(
    model: nn.Module,
    view: Preprocessing,
    plan: Synthesis,
    hardware: Hardware,
    seed: tuple[int, int],
    statistics: SetStatistics = SetStatistics(),
    tick: Callable[[], object] = bool,
    loss: Loss = ClassLoss(),
) -> tuple[Pixels, Floats]:
    """One batch, and its moments. `seed` is the run's and the batch's number. `model` is in eval mode, and `tick` is
    called after each iteration: true gives up."""
    rng = np.random.default_rng([2, *seed])
    pyramid = _noise_pyramid(view, plan.batch_size, rng, hardware.device)
    start = hardware.inputs(np.stack([dead_leaves(view.shape, rng) for _ in range(plan.batch_size)]), view)
    mean, std = (pyramid[0].new_tensor(values)[:, None, None] for values in (view.mean, view.std))
    unit = _USUAL_DEVIATION / std  # so that a change is the same in pixels under any preprocessing
    cast = torch.zeros_like(mean, requires_grad=True)  # of the whole batch: not all data has a photograph's colours
    optimizer = torch.optim.Adam(changing := [*pyramid, cast], _LR, betas=(0.5, 0.9))
    seen: list[tuple[Any, Tensor]] = []

    def images() -> Tensor:
        return start + unit * (_change(pyramid, view) + cast)

    def watch(name: str, norm: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        seen.append((norm, torch.stack(_Moments.apply(inputs[0]))))

    with hooked(model, list(batch_norms(model)), watch):
        for iteration in range(plan.iterations):
            fall = (1 + math.cos(math.pi * iteration / plan.iterations)) / 2
            optimizer.param_groups[0]["lr"] = _LAST_LR + (_LR - _LAST_LR) * fall
            x = images()
            x = x + (x.clamp(-mean / std, (1 - mean) / std) - x).detach()
            jitter = max(1, x.shape[2] // _JITTER)
            moved = x.roll(rng.integers(-jitter, jitter + 1, 2).tolist(), (2, 3))
            seen.clear()
            with hardware.autocast(), FastDepthwise(), loss.precision():
                output = model((moved.flip(3) if iteration % 2 else moved).contiguous(memory_format=hardware.layout))
            total = _CLASS_WEIGHT * _class_loss(loss.logits(output), seed[1] * plan.batch_size, seed[0])
            total = total + max(1, len(seen)) * _roughness(x / unit) + (_set_mismatch(seen, statistics) if seen else 0)
            for each, gradient in zip(changing, torch.autograd.grad(total, changing), strict=True):
                each.grad = gradient
            optimizer.step()
            if tick():
                break
    if not (x := images().detach()).isfinite().all():
        raise CBPError("Synthesis gave NaN images. Try --precision float32, or give some images with --data.")
    pixels = ((x * std + mean) * 255).round().clamp(0, 255)
    pixels = (pixels.flip(1) if view.bgr else pixels).to(torch.uint8).permute(0, 2, 3, 1)
    return pixels.cpu().numpy(), torch.cat([x.new_zeros(2, 0), *(each.detach() for _, each in seen)], 1).cpu().numpy()
