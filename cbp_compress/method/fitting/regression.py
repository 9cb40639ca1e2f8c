"""One layer's weights, such that its quantized input gives the float network's output."""

from typing import Any

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import Start, divide, least_squares_scale, round_to_int8
from cbp_compress.method.fitting.rows import Geometry
from cbp_compress.method.fitting.solver import Quadratic
from cbp_compress.method.fitting.trace import Site, Walk
from cbp_compress.method.schemes import Scheme

MOST_DEPTH = 4608  # of one covariance: a wider layer is fitted in slices
_TURNS = 4
_MOST_VALUES = 1 << 28  # in the rows of one layer


def row_count(depth: int, outputs: int, groups: int) -> int:
    wanted = 60 * depth if groups > 1 and depth < 100 else max(10 * depth, min(30000, 10**7 // depth))
    return max(1, min(wanted, _MOST_VALUES // max(groups * depth, outputs)))


def quadratic_of(x: Tensor) -> Quadratic:
    """The rows' covariance, with a damping that draws toward the pretrained weights: more where the rows are few."""
    (groups, rows, depth), block = x.shape, 512
    H = x.new_empty(groups, depth, depth)
    for start in range(0, depth, block):  # one triangle is enough
        part = x[..., start : start + block].mT @ x[..., start:] / rows
        H[:, start : start + block, start:], H[:, start:, start : start + block] = part, part.mT
    variances = H.diagonal(0, 1, 2)
    floor = 1e-6 * variances.mean() + 1e-20
    variances += (0.01 + 0.3 * depth / rows) * (variances + 0.3 * variances.mean(1, keepdim=True)) + floor
    return Quadratic(H)


def _round_in_turns(
    quadratic: Quadratic, w: Tensor, scheme: Scheme, scale: Tensor | None, metric: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The outputs that matter most go first, and the others take up what their errors do to the loss.

    `metric` is the loss's curvature over the outputs, as H is over the inputs.
    """
    if metric is None or len(w) > 1 or scale is not None or w.shape[1] < _TURNS:
        return quadratic.round(w, scheme, scale)
    G = metric.to(w.device, copy=True)
    G.diagonal().mul_(1.5).add_(1e-3)
    order = (G.diagonal() * w[0].square().sum(1)).argsort(descending=True, stable=True)
    q, latent, scale, done = torch.empty_like(w), torch.empty_like(w), torch.empty_like(w[..., :1]), 0
    for rows in order.tensor_split(_TURNS):
        before, rest = order[:done], order[done:]
        shares = torch.linalg.solve(G[rest][:, rest], G[rest][:, before])[: len(rows)]
        wanted = w[:, rows] - shares @ (q[:, before] * scale[:, before] - w[:, before])
        q[:, rows], latent[:, rows], scale[:, rows] = quadratic.round(wanted, scheme, parts=_TURNS)
        done += len(rows)
    return q, latent, scale


def _solve(
    x: Tensor, y: Tensor, w: Tensor, scheme: Scheme | None, metric: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Changes w, the pretrained matrix. Returns its latent weights and scales."""
    slices, latent, scale = -(-w.shape[2] // MOST_DEPTH), torch.empty_like(w), None
    if scheme and slices > 1:
        scale = least_squares_scale(w.flatten(0, 1), scheme).view(*w.shape[:2], 1)
    for inputs, weights, latents in zip(*(t.tensor_split(slices, 2) for t in (x, w, latent)), strict=True):
        quadratic = quadratic_of(inputs)
        weights += quadratic.solve((y - x @ w.mT).mT @ inputs / x.shape[1])
        if scheme:
            q, found, scale = _round_in_turns(quadratic, weights, scheme, scale, metric)
            latents.copy_(found)
            weights.copy_(q * scale)
    return latent, scale


def _shortcut_error(
    site: Site, teacher: Walk, student: Walk, geometry: Geometry, chosen: list[Tensor], y: Tensor
) -> Tensor:
    """What the layer must add to its output for the sum after it to be right."""
    parts = zip(teacher.read(site.shortcut), student.read(site.shortcut), chosen, strict=True)
    lack = torch.cat([geometry.outputs(t, rows) - geometry.outputs(s, rows) for t, s, rows in parts], 1).to(y.device)
    if site.norm is not None:
        arguments: Any = site.norm.args
        gamma, variance = student.fixed.get(arguments[1], 1), student.fixed[arguments[4]]
        gain = (variance + arguments[7 if len(arguments) > 7 else 6]).rsqrt() * gamma
        lack = (lack / gain.view(len(y), 1, -1).to(y.device)).nan_to_num_(0, 0, 0)
    # A channel that adds little of its own is not blown up to mend the shortcut.
    own = y.var(1, correction=0, keepdim=True)
    return lack * divide(own, own + lack.square().mean(1, keepdim=True))


def fit_layer(
    site: Site, teacher: Walk, student: Walk, scheme: Scheme | None, int8: bool, metric: Tensor | None
) -> Start | None:
    """Both walks have stopped before the layer. Changes its weight, and its bias or the BatchNorm after it."""
    source, weight, bias = (*site.node.args, None)[:3]
    weight = student.fixed[weight]
    geometry = Geometry.of(site.node, weight)
    w = geometry.matrix(weight).to("cpu" if weight.is_mps else weight.device, copy=True)  # MPS lacks the solvers
    chosen = geometry.choose(student.read(source), row_count(w.shape[2], len(weight), len(w)))
    x, y = (w.new_empty(len(w), sum(map(len, chosen)), size) for size in (w.shape[2], w.shape[1]))
    xs, ys = (t.split([len(rows) for rows in chosen], 1) for t in (x, y))
    for i, (own, true) in enumerate(zip(student.read(source), teacher.read(source), strict=True)):
        xs[i].copy_(geometry.inputs(own, chosen[i]))
        ys[i].copy_(geometry.inputs(true, chosen[i]).to(w.device) @ w.mT)
    if site.shortcut is not None:
        y += _shortcut_error(site, teacher, student, geometry, chosen, y)

    shift = student.fixed.get(site.norm.args[3] if site.norm else bias)
    centred = shift is not None and x.shape[1] > 1
    x_mean, y_mean = (t.mean(1, keepdim=True) * centred for t in (x, y))
    latent, scale = _solve(x.sub_(x_mean), y.sub_(y_mean), w, scheme, metric)
    # Least squares shrinks what it cannot predict, and from layer to layer the signal would fade.
    lost = y.square().mean(1) / (x @ w.mT).square().mean(1)
    gain = lost.pow(0.5 if scheme else 0.25).nan_to_num(1, 1, 1).clamp(0.5, 2)[..., None]
    weight.copy_(geometry.weight(w * gain))
    if int8 and not scheme:
        round_to_int8(weight)
    if shift is not None:
        moved = (y_mean - x_mean @ geometry.matrix(weight).to(w.device).mT).flatten()
        shift.add_(moved.to(shift.device), alpha=-1 if site.norm else 1)
    if scale is None:
        return None
    return Start(
        (scale * gain).view(-1, *[1] * (weight.ndim - 1)).to(weight.device), geometry.weight(latent).to(weight.device)
    )
