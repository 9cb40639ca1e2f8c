"""Levels q and scales a that minimise (w - a q) H (w - a q)ᵀ for each row w, where H is the inputs' covariance.

Weights are groups × outputs × depth, and H is groups × depth × depth.
"""

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import divide, least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import Scheme

_BLOCK = 128
_SEARCH_WORK = 2e9  # multiply-adds for each pass over a layer, which buy a small layer many starts
_MOST_STARTS = 24


def _sweep(before: Tensor, wanted: Tensor, coupling: Tensor, scheme: Scheme) -> Tensor:
    """Rounds `wanted` from its last column back. Each column's move from `before` shifts those still to come."""
    levels, medians = before.new_tensor(scheme.levels), before.new_tensor(scheme.medians)
    before = before.permute(2, 0, 1).contiguous()
    wanted, moves = wanted.permute(2, 0, 1).clone(memory_format=torch.contiguous_format), torch.empty_like(before)
    for end in range(len(before), 0, -_BLOCK):
        start = max(0, end - _BLOCK)
        shares = coupling[:, :, start:end] / coupling.diagonal(0, 1, 2)[:, None, start:end]
        wanted[start:end] += (shares[:, end:].mT @ moves[end:].transpose(0, 1)).transpose(0, 1)
        inner = shares[:, start:end].permute(1, 2, 0)[..., None].contiguous()
        for i in range(end - 1, start - 1, -1):
            torch.sub(before[i], levels.take(torch.bucketize(wanted[i], medians, right=True)), out=moves[i])
            wanted[start:i].addcmul_(inner[i - start, : i - start], moves[i])
    return quantize(wanted, scheme).permute(1, 2, 0)


class Quadratic:
    """H, with its columns in the order of rounding: the input with the most variance first."""

    def __init__(self, covariance: Tensor) -> None:
        self.order = covariance.diagonal(0, 1, 2).sum(0).argsort(stable=True)
        self.H = covariance[:, self.order][:, :, self.order]
        self.factor = torch.linalg.cholesky(self.H)

    def solve(self, moments: Tensor) -> Tensor:
        """The real-valued w with w H = moments."""
        solved = torch.cholesky_solve(moments[..., self.order].mT, self.factor).mT
        return solved[..., self.order.argsort()]

    def loss(self, error: Tensor) -> float:
        return float((error[..., self.order] @ self.factor).square().sum())

    def _feed_back(self, w: Tensor, scheme: Scheme) -> Tensor:
        """Each column's rounding error is taken up by those still to come. With H = L Lᵀ the loss is |e L|²."""
        return _sweep(w, w, self.factor, scheme)

    def _descend(self, q: Tensor, slope: Tensor, scheme: Scheme) -> Tensor:
        """Each weight in turn takes its best level. `slope` is (q - w) H."""
        return _sweep(q, q - slope / self.H.diagonal(0, 1, 2)[:, None], self.H, scheme)

    def round(
        self, w: Tensor, scheme: Scheme, scale: Tensor | None = None, sweeps: int = 2, parts: int = 1
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Levels, latent weights and scales. A latent weight is where it would best lie, were it alone free.

        Unless `scale` is given, each row keeps the best of several starts with different scales. `w` is one of `parts`.
        """
        (groups, outputs, depth), w, fixed = w.shape, w[..., self.order], scale is not None
        most = _MOST_STARTS if sweeps else 3
        starts = 1 if fixed else int(min(most, max(1, _SEARCH_WORK / parts / (w.numel() * max(depth, 200)))))
        if scale is None:
            scale = least_squares_scale(w.flatten(0, 1), scheme).view(groups, outputs, 1)
            factors = torch.linspace(0.8, 2 if starts > 3 else 1.6, starts + 2, device=w.device)[1:-1]
            scale = (scale[:, None] * factors[:, None, None]).flatten(1, 2)
        pull = (w @ self.H).repeat(1, starts, 1)
        q = self._feed_back(divide(w.repeat(1, starts, 1), scale), scheme)
        for sweep in range(sweeps + 1):
            product = q @ self.H
            match, energy = (q * pull).sum(2, keepdim=True), (q * product).sum(2, keepdim=True)
            scale = scale if fixed else torch.where(match > 0, match / energy, scale)
            slope = product - divide(pull, scale)
            if sweep < sweeps:
                q = self._descend(q, slope, scheme)
        best = (scale * (scale * energy - 2 * match)).view(groups, starts, outputs, 1).argmin(1, keepdim=True)
        q, slope, scale = (x.view(groups, starts, outputs, -1).take_along_dim(best, 1)[:, 0] for x in (q, slope, scale))
        back = self.order.argsort()
        return q[..., back], (q - slope / self.H.diagonal(0, 1, 2)[:, None])[..., back], scale
