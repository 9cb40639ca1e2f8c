"""The mixing A of a stream's channels under which its layers lose least by rounding.

A writer's weights become A w, and a reader's w A⁻¹, which leaves the network's outputs alone. A minimises the sum of
the layers' tr(G E H Eᵀ), as the solver has it. The first A is a random rotation, as in QuaRot (Ashkboos et al., 2024),
after a stretch that evens out the readers' weights. Then rounding and a Gauss-Newton step for A take turns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from cbp_compress.method.schemes import Scheme
from cbp_compress.quantize.solve.solver import FEWEST_STEPS, Autocast, Curvature, Grid, round_weights

_FLATTEST = 1e-3  # of the mean eigenvalue, so that an unused direction is not blown up
_EVENING = 0.25  # the power of the readers' usage: at 0.5 they would be even, and all the unevenness the writers'


@dataclass(frozen=True)
class Term:
    """One layer's part of the loss, as the solver takes it. A reader's G is only its diagonal, as a column."""

    w: Tensor
    H: Tensor
    G: Tensor
    scheme: Scheme


def _power(matrix: Tensor, power: float) -> Tensor:
    """Up to a factor."""
    values, vectors = torch.linalg.eigh(matrix.double())
    result: Tensor = vectors * (values / (values.mean() + 1e-300) + _FLATTEST)[:, None] ** power @ vectors.mT
    return result.float()


def _mean_diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, 1, 2).mean()


def _descent(parts: Sequence[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """A step toward the D with Σ L D R = Σ B, for parts (L, R, B). The L are much alike, and so are the R."""
    B = torch.stack([B for _, _, B in parts]).sum(0)
    left = torch.stack([L * _mean_diagonal(R) for L, R, _ in parts]).sum(0)
    right = torch.stack([R * _mean_diagonal(L) for L, R, _ in parts]).sum(0)
    D = _power(left, -1) @ (B / B.norm()) @ _power(right, -1)
    bend = torch.stack([(D * (L @ D @ R)).sum() for L, R, _ in parts]).sum()
    return torch.nan_to_num(D * (D * B).sum() / bend, 0, 0, 0)


def best_basis(readers: Sequence[Term], writers: Sequence[Term], rounds: int, autocast: Autocast) -> Tensor:
    """Each round rounds all the layers, and then moves the basis to where those levels fit best."""
    usage = torch.stack([x.w.mT @ (x.G * x.w) * _mean_diagonal(x.H) for x in readers]).sum(0)
    turn = torch.linalg.qr(torch.randn(usage.shape, generator=torch.Generator().manual_seed(0)))[0]
    A: Tensor = turn.to(usage.device) @ _power(usage, _EVENING)
    curvatures = [Curvature(x.H) for x in writers if rounds]
    for _ in range(rounds):
        inverse, parts = A.inverse(), []
        for x in readers:
            w, H = x.w @ inverse, A @ x.H @ A.mT
            z = torch.mul(*round_weights(w, Curvature(H), None, Grid(x.scheme), FEWEST_STEPS))
            parts.append((z.mT @ (x.G * z), H, (x.G * z).mT @ (w - z) @ H))
        for x, curvature in zip(writers, curvatures, strict=True):
            w, G = A @ x.w, inverse.mT @ x.G @ inverse
            with autocast():
                z = torch.mul(*round_weights(w, curvature, G, Grid(x.scheme), FEWEST_STEPS))
            parts.append((G, z @ x.H @ z.mT, G @ (z - w) @ x.H @ z.mT))
        A = A + _descent(parts) @ A
    return A[0]
