"""Transform coding for a table of tokens. An error e in a token's row adds eᵀ G e to the loss, so the table is stored
as

    Z = W L U,    with the basis B = (L U)⁻ᵀ,    where L Lᵀ = G

In Z every direction's error counts alike, so plain rounding is the best. U turns it to its principal axes, and the
coder then gives each column as many bits as its spread needs, down to none. In whisper-tiny, at 1.4 bits a weight, that
leaves about seven tenths of the loss that rounding W under G does.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from cbp_compress.method.constrained_layer import round_to_int8

_DAMPING = 2.0  # of G's median eigenvalue. Its mean is mostly that of one direction, which all hidden states share.
_LEAST_MEDIAN = 0.02  # of that mean: fewer tokens than columns leave half of the eigenvalues at 0
_ROWS = 16384  # that tell the principal axes


def _root(G: Tensor) -> Tensor:
    """L, with a determinant of 1."""
    values, vectors = torch.linalg.eigh(G.cpu().double())
    values = values.clamp_min(0) + _DAMPING * values.median().clamp_min(_LEAST_MEDIAN * values.mean()) + 1e-100
    root: Tensor = vectors * (values / values.log().mean().exp()).sqrt()
    return root


def error_share(G: Tensor) -> float:
    """What an error in Z costs, for each that an error of its size in W does."""
    B, G = torch.linalg.inv(_root(G)).T, G.cpu().double()
    return float((B * (G @ B)).sum() / G.trace().clamp_min(1e-100))


@torch.no_grad()
def in_best_basis(table: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """Z and B. The basis is put on its levels first, so the table makes up for their error."""
    L = _root(G)
    rows = F.normalize(table[:: 1 + len(table) // _ROWS].cpu().double() @ L)
    round_to_int8(basis := torch.linalg.inv(L @ torch.linalg.eigh(rows.T @ rows)[1]).T.float().contiguous())
    return table @ torch.linalg.inv(basis.double()).T.float().to(table.device), basis.to(table.device)
