"""The sensitivities g_r h of allocation/sensitivity.py, without gradients. A layer's weights get a little noise e, and

    g = the divergence that follows / Σ_r e_r H e_rᵀ

The noise is drawn with the covariance H⁻¹, as the solver leaves its errors. It tells of no single row. So the rows are
weighed in two bands if their outputs' variances v differ much, and within a band g_r is taken to go with 1 / √v_r.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle, islice

import torch
from torch import Tensor

from cbp_compress.graph.rows import Geometry, first_channels
from cbp_compress.method.constrained_layer import divide, round_to_int8
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.progress import Progress, Report
from cbp_compress.quantize.allocation.sensitivity import MOST_DEPTH, MOST_ROWS, covariance_and_h, of_table
from cbp_compress.quantize.tapped.rows import Tapped, in_groups
from cbp_compress.tasks.losses import Loss

_NOISE = 0.1  # of each output's deviation: about the error of 3 bits
_MOST_LOSS, _FAINTER, _MOST_TRIES = 0.05, 0.15, 3  # beyond that loss it is no longer quadratic, so the noise is lowered
_LEAST_LOSS = 1e-4  # of the layers' median: the few inputs may have missed what a layer is for
_WIDE_SPREAD = 16.0  # between the variances of the loud rows and the quiet ones
MOST_VALUES = 1 << 27  # of rows at once, which is half a gigabyte
_TOO_COARSE = 0.005  # a divergence that one layer in int8 must not cause


class Trials:
    """What changed weights cost on a few inputs."""

    def __init__(self, model: OwnGraph, batches: Sequence[Inputs], loss: Loss) -> None:
        self._model, self._batches, self._loss = model, batches, loss
        self._targets, self._turns = [model(*x) for x in batches], cycle(range(len(batches)))

    def divergence(self, change: Callable[[], Mapping[str, Tensor]], count: int = 0) -> float:
        """On the next so many of the batches, or on all. Each gets a change of its own."""
        chosen = list(islice(self._turns, count or len(self._batches)))
        outputs = [self._model(*self._batches[n], changed=change()) for n in chosen]
        found = self._loss.overall(outputs, [self._targets[n] for n in chosen])
        return found if math.isfinite(found) else 1.0


def needing_float(model: OwnGraph, batches: Sequence[Inputs], loss: Loss) -> list[str]:
    """The layers that even int8 would harm, as it may a filter bank before a logarithm."""
    trials, rounded = Trials(model, batches, loss), {k: model.get_parameter(k).clone() for k in model.metadata.layers}
    for weight in rounded.values():
        round_to_int8(weight)

    def among(keys: Sequence[str]) -> list[str]:
        if trials.divergence(lambda: {key: rounded[key] for key in keys}) < _TOO_COARSE:
            return []
        return list(keys) if len(keys) == 1 else among(keys[: len(keys) // 2]) + among(keys[len(keys) // 2 :])

    return among(model.metadata.layers)


def _loss_of_noise(cost: Callable[[Callable[[], Tensor]], float], weight: Tensor, noise: Callable[[], Tensor]) -> float:
    """As it would be for that noise at its full size, if it grew with its square."""
    for size in (_NOISE * _FAINTER**tries for tries in range(_MOST_TRIES)):
        if (loss := cost(lambda size=size: weight + size * noise())) < _MOST_LOSS:  # type: ignore[misc]
            break
    return loss / size**2


def _of_site(
    cost: Callable[[Callable[[], Tensor]], float], weight: Tensor, geometry: Geometry, x: Tensor
) -> tuple[Tensor, float]:
    """With the loss that it was measured by. x has only the first channels."""
    columns, mean, generator = first_channels(weight, MOST_DEPTH), x.mean(1, keepdim=True), torch.Generator()
    (H, h), w = covariance_and_h(x - mean), geometry.matrix(weight)
    variance = (w[..., columns] @ H * w[..., columns]).sum(2, keepdim=True)
    variance = variance.clamp_min(1e-6 * float(variance.mean()) + 1e-30)
    # The solver, or the bias, also keeps the error off the inputs' mean.
    root = torch.linalg.cholesky((H + mean.mT @ mean).double())
    shaping = torch.linalg.solve_triangular(root, torch.eye(len(columns)).double(), upper=False).float()

    def noise(band: Tensor) -> Tensor:
        e = torch.zeros_like(w)
        e[..., columns] = torch.randn(*w.shape[:2], len(columns), generator=generator) @ shaping
        return geometry.weight(e * band * (variance / len(columns)).sqrt())

    quiet, loud = variance.flatten().quantile(torch.tensor([0.1, 0.9]))
    is_loud = variance > (quiet * loud).sqrt() * (loud > _WIDE_SPREAD * quiet)
    g, total = torch.zeros_like(variance), 0.0
    for band in (x for x in (is_loud, ~is_loud) if x.any()):
        loss = _loss_of_noise(cost, weight, partial(noise, band))
        g, total = g + band * loss / variance.sqrt() / variance[band].sqrt().sum(), total + loss
    return (torch.maximum(g, g.max() * 1e-4) * h[..., None]).view(-1, 1), total


def _of_other(
    cost: Callable[[Callable[[], Tensor]], float], weight: Tensor, counts: Tensor | None
) -> tuple[Tensor, float]:
    """`counts` say how often each row of a table was read."""
    generator, size = torch.Generator(), float(weight.square().mean().sqrt()) or 1.0
    loss = _loss_of_noise(cost, weight, lambda: size * torch.randn(weight.shape, generator=generator))
    shares = torch.full((len(weight),), 1 / len(weight)) if counts is None else of_table(divide(counts, counts.sum()))
    return (shares * loss / size**2 / weight[0].numel())[:, None], loss


def sensitivities_by_noise(
    model: OwnGraph, keys: Sequence[str], batches: Sequence[Inputs], tried: int, loss: Loss, report: Report
) -> dict[str, Tensor]:
    """The rows are from all the `batches`, and each noise is `tried` on so many of them."""
    trials, weights, found = Trials(model, batches, loss), model.weights(), dict[str, tuple[Tensor, float]]()
    depths = {key: model.get_parameter(key)[0].numel() for key in keys}
    for group in in_groups({key: MOST_ROWS * depth for key, depth in depths.items()}, MOST_VALUES, len(keys)):
        tapped, counts = Tapped(model, group, batches[0]), dict.fromkeys(group, -(-MOST_ROWS // len(batches)))
        samples, reads = defaultdict[str, list[tuple[Geometry, Tensor]]](list), dict[str, Tensor]()
        for inputs in batches:
            for key, (geometry, x) in tapped.rows(inputs, weights, counts).items():
                samples[key].append((geometry, x[..., first_channels(model.get_parameter(key), MOST_DEPTH)]))
            for key, places in (
                tapped.places(inputs, weights) if any(x.node.op == "Gather" for x in tapped.taps) else ()
            ):
                reads[key] = torch.bincount(places % len(weights[key]), minlength=len(weights[key])) + reads.get(
                    key, 0.0
                )
        for key in group:

            def cost(changed: Callable[[], Tensor], key: str = key) -> float:
                return trials.divergence(lambda: {key: changed()}, tried)

            weight, parts = model.get_parameter(key), samples.pop(key, [])
            if sum(x.shape[1] for _, x in parts) > 1:
                found[key] = _of_site(cost, weight, parts[0][0], torch.cat([x for _, x in parts], 1))
            else:
                found[key] = _of_other(cost, weight, reads.get(key))
            report(Progress("Weighing layers", len(found), len(keys)))
    least = _LEAST_LOSS * float(torch.tensor([loss for _, loss in found.values()] or [0.0]).median()) + 1e-20
    flat = {key: least / (float(model.get_parameter(key).square().sum()) or 1.0) for key in found}
    return {key: x.clamp_min(0) + flat[key] * (loss < least) for key, (x, loss) in found.items()}
