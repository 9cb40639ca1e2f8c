"""Undoes the blur of a regression: the matrix T for which its outputs ŷ get the covariance of the true ones.

    T Cov(ŷ) Tᵀ = Cov(y)

Least squares shrinks a direction of y to the share ρ² of it that the noisy inputs can tell. The weak directions shrink
most, and those tell rare inputs apart, so no scale for each channel can bring them back. Where Cov(y) is white, T
stretches each eigenvector of Cov(ŷ) by 1 / ρ, and the ρ are the canonical correlations (Hotelling, 1936).
"""

import torch
from torch import Tensor

from cbp_compress.hardware import Hardware

_MOST_DIRECTIONS = 1024  # the work grows with their cube
_MOST_STRETCH = 3.0  # beyond it a direction is mostly noise
_DAMPING, _FLOOR = 0.01, 0.1  # of each channel's variance, and of their mean: what is nearly silent is left alone


def is_sharpened(convolves: bool, groups: int, slices: int, outputs: int, depth: int) -> bool:
    """Linear layers are left out: sharpened, they raise MiniLM's loss."""
    return convolves and groups == slices == 1 and min(outputs, depth) <= _MOST_DIRECTIONS


def _sharpening(given: Tensor, wanted: Tensor, hardware: Hardware) -> Tensor:
    """T, from centred rows of ŷ and y."""
    own, true = (hardware.total(x.mT @ x).double() for x in (given, wanted))
    variances = true.diagonal()
    damping = torch.diag(_DAMPING * (variances + _FLOOR * variances.mean()) + 1e-30)
    root = torch.linalg.cholesky(true + damping)
    whitening = torch.linalg.inv(root)
    shares, directions = torch.linalg.eigh(whitening @ (own + damping) @ whitening.mT)
    stretches = shares.clamp(_MOST_STRETCH**-2, 1).rsqrt()
    T: Tensor = root @ (directions * stretches) @ directions.mT @ whitening
    return T.float()


def sharpened(w: Tensor, given: Tensor, wanted: Tensor, hardware: Hardware) -> Tensor:
    """T w, where w's outputs are `given`. With more outputs than inputs, T acts on the space that w reaches."""
    outputs, depth = w.shape
    if outputs <= depth:
        return _sharpening(given, wanted, hardware) @ w
    reach = torch.linalg.qr(w)[0]
    result: Tensor = reach @ _sharpening(given @ reach, wanted @ reach, hardware) @ (reach.mT @ w)
    return result
