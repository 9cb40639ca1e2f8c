"""H, the covariance of a layer's inputs."""

import torch
from torch import Tensor

_LEAST_DAMPING, _DAMPING_A_WEIGHT = 0.01, 0.3  # the second is for a layer with as many weights an output as rows
_DAMPING_FLOOR = 0.3  # of the mean variance, so that channels that were silent are damped too


def products(x: Tensor) -> Tensor:
    """xᵀx, in float32."""
    (groups, _, depth), band = x.shape, 512
    H = x.new_zeros(groups, depth, depth, dtype=torch.float32)
    for some in x.split(max(depth, 1024), 1):  # so that the errors of 16-bit products average out
        for start in range(0, depth, band):  # one triangle is enough
            H[:, start : start + band, start:] += some[..., start : start + band].mT @ some[..., start:]
    return H.triu() + H.triu(1).mT


def damped_covariance(summed: Tensor, rows: int) -> Tensor:
    H = summed / rows
    variances = H.diagonal(0, 1, 2)
    damping = _LEAST_DAMPING + _DAMPING_A_WEIGHT * H.shape[1] / rows
    invertible = 1e-6 * variances.mean() + 1e-20
    variances += damping * (variances + _DAMPING_FLOOR * variances.mean(1, keepdim=True)) + invertible
    return H


def covariance(x: Tensor) -> Tensor:
    """Of centred rows, with a damping that draws toward the pretrained weights: more where the rows are few."""
    return damped_covariance(products(x), x.shape[1])
