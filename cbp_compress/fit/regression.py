"""One layer's weights, such that its quantized input gives the float network's output."""

from contextlib import nullcontext

import torch
from torch import Tensor

from cbp_compress.fit.solver import FEWEST_STEPS, Autocast, Curvature, narrowed, round_weights
from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Site, Walk, size_of
from cbp_compress.method.constrained_layer import Start, divide, round_to_int8
from cbp_compress.method.schemes import Scheme

MOST_DEPTH, _LEAST_DEPTH = 2304, 288  # of one covariance: a wider layer is fitted in slices
_MOST_VALUES = 1 << 28  # in the rows of one layer
_WORK = 1e8  # multiply-adds of the solver for a layer, for each unit of effort


def slices_and_steps(depth: int, outputs: int, effort: int) -> tuple[int, int]:
    """Of the solver. A large layer may take six times the work for its fewest steps, and then gets thinner slices."""
    width = int(6 * effort * _WORK / (FEWEST_STEPS * 2 * outputs * depth))
    slices = -(-depth // min(MOST_DEPTH, max(_LEAST_DEPTH, width)))
    steps = effort * _WORK / (2 * outputs * depth * (depth / slices + outputs))
    return slices, int(max(FEWEST_STEPS, min(steps, 40 + effort / 2, 400)))


def row_count(depth: int, outputs: int, groups: int, effort: int = 0) -> int:
    each = 60 if groups > 1 and depth < 100 else min(30, max(10, effort // 64))
    wanted = each * depth if groups > 1 else max(each * depth, min(30000, 10**7 // depth))
    return max(1, min(wanted, _MOST_VALUES // max(groups * depth, outputs)))


def batches_wanted(site: Site, walk: Walk, effort: int) -> int:
    """Enough for twice its rows, since an item's positions are much alike."""
    weight = walk.fixed[site.node.args[1]]
    rows = row_count(weight[0].numel(), len(weight), Geometry.of(site.node, weight).groups, effort)
    return 2 * rows * len(weight) // max(1, size_of(site.node))


def covariance(x: Tensor) -> Tensor:
    """Of centred rows, with a damping that draws toward the pretrained weights: more where the rows are few."""
    (groups, rows, depth), block = x.shape, 512
    H = x.new_zeros(groups, depth, depth, dtype=torch.float32)
    for some in x.split(max(depth, 1024), 1):  # so that the errors of 16-bit products average out
        for start in range(0, depth, block):  # one triangle is enough
            H[:, start : start + block, start:] += some[..., start : start + block].mT @ some[..., start:]
    H = (H.triu() + H.triu(1).mT) / rows
    variances = H.diagonal(0, 1, 2)
    floor = 1e-6 * variances.mean() + 1e-20
    variances += (0.01 + 0.3 * depth / rows) * (variances + 0.3 * variances.mean(1, keepdim=True)) + floor
    return H


def damped(metric: Tensor) -> Tensor:
    """The gradients' second moments are an estimate, and hold only for small errors."""
    diagonal = metric.diagonal()
    return (metric + torch.diag(0.3 * diagonal + 1e-3 * diagonal.mean() + 1e-30))[None]


def _solve(
    x: Tensor, y: Tensor, w: Tensor, scheme: Scheme | None, metric: Tensor | None, effort: int, autocast: Autocast
) -> tuple[Tensor, Tensor | None]:
    """Changes w, the pretrained matrix. Returns where each weight would best lie were it alone free, and the scales."""
    (slices, steps), latent, scale = slices_and_steps(w.shape[2], w.shape[1], effort), torch.empty_like(w), None
    G = None if metric is None or len(w) > 1 else damped(metric.to(w.device))
    lack = y - x @ w.mT.to(x.dtype)
    for first in range(slices):  # each has all the taps of some channels, and takes up the errors of those before it
        inputs, before = x[..., first::slices].contiguous(), w[..., first::slices].contiguous()
        H = Curvature(covariance(inputs))
        weights = real = before + H.solve((lack.mT.to(x.dtype) @ inputs).float() / x.shape[1])
        if scheme:
            with autocast():
                q, scale = round_weights(real, H, G, scheme, steps, scale)
                weights = q * scale
                slope = (weights - real) @ H.matrix / H.diagonal
                slope = slope if G is None else G @ slope / G.diagonal(0, 1, 2)[..., None]
                latent[..., first::slices] = q - divide(slope, scale)
        if first + 1 < slices:
            lack -= inputs @ (weights - before).mT.to(x.dtype)
        w[..., first::slices] = weights
    return latent, scale


def _shortcut_error(
    site: Site, teacher: Walk, student: Walk, geometry: Geometry, chosen: list[Tensor], y: Tensor
) -> Tensor:
    """What the layer must add to its output for the sum after it to be right."""
    parts = zip(teacher.read(site.shortcut), student.read(site.shortcut), chosen, strict=True)
    lack = torch.cat([geometry.outputs(t, rows) - geometry.outputs(s, rows) for t, s, rows in parts], 1).to(y.device)
    lack = (lack / site.gain(student.fixed).view(len(y), 1, -1).to(y.device)).nan_to_num_(0, 0, 0)
    # A channel that adds little of its own is not blown up to mend the shortcut.
    own = y.var(1, correction=0, keepdim=True)
    return lack * divide(own, own + lack.square().mean(1, keepdim=True))


def fit_layer(
    site: Site,
    teacher: Walk,
    student: Walk,
    scheme: Scheme | None,
    int8: bool,
    metric: Tensor | None,
    effort: int,
    autocast: Autocast,
) -> Start | None:
    """Both walks have stopped before the layer. Changes its weight, and its bias or the BatchNorm after it."""
    source, weight = site.node.args[0], student.fixed[site.node.args[1]]
    geometry = Geometry.of(site.node, weight)
    w = geometry.matrix(weight).to("cpu" if weight.is_mps else weight.device, copy=True)  # MPS lacks the solvers
    autocast = autocast if len(w) == 1 else nullcontext  # small products are slow in 16 bits
    chosen = geometry.choose(student.read(source), row_count(w.shape[2], len(weight), len(w), effort))
    with autocast():
        pretrained = narrowed(w.mT)
    # Inputs that come in 16 bits stay so. Others are centred first, or a large mean would take up their digits.
    counts, narrow = [len(rows) for rows in chosen], student.read(source)[0].dtype == pretrained.dtype
    x = (pretrained if narrow else w).new_empty(len(w), sum(counts), w.shape[2])
    y, x_sum = w.new_empty(len(w), sum(counts), w.shape[1]), w.new_zeros(len(w), 1, w.shape[2])
    parts = zip(student.read(source), teacher.read(source), chosen, x.split(counts, 1), y.split(counts, 1), strict=True)
    for own, true, rows, x_part, y_part in parts:
        x_sum += x_part.copy_(geometry.inputs(own, rows)).sum(1, keepdim=True, dtype=w.dtype)
        y_part.copy_(geometry.inputs(true, rows).to(pretrained) @ pretrained)
    if site.shortcut is not None:
        y += _shortcut_error(site, teacher, student, geometry, chosen, y)

    shift = student.fixed.get(site.norm.args[3] if site.norm else site.bias)
    centred = shift is not None and x.shape[1] > 1
    x_mean, y_mean = x_sum / x.shape[1] * centred, y.mean(1, keepdim=True) * centred
    for x_part in x.split(counts, 1):  # all at once, torch would make a float32 copy
        x_part.sub_(x_mean)
    x = x.to(pretrained.dtype)
    latent, scale = _solve(x, y.sub_(y_mean), w, scheme, metric, effort, autocast)
    # Least squares shrinks what it cannot predict, and from layer to layer the signal would fade.
    lost = y.square().mean(1) / (x @ w.mT.to(x.dtype)).float().square().mean(1)
    gain = lost.sqrt().nan_to_num(1, 1, 1).clamp(0.5, 2)[..., None]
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
