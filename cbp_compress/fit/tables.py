"""Embedding tables. An error e in a token's row adds eᵀ G e to the loss, where G is the metric at the table's output.

So the solver rounds each row with G in the place of H: the columns make up for each other's errors. G is the same for
all tokens, so those that the data lacks gain as much as the others.
"""

import torch
from torch import Tensor

from cbp_compress.fit.metrics import damped
from cbp_compress.fit.solver import FEWEST_STEPS, Curvature, Grid, round_plainly, round_weights

_ROWS_AT_ONCE = 1024  # so that the solver's passes stay in the cache
_GAIN_RANGE = 0.5, 2.0


def round_table(w: Tensor, grid: Grid, G: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As solver.round_plainly."""
    place, (w, G) = w.device, (x.cpu() if x.is_mps else x for x in (w, G))  # MPS lacks the solvers
    H, scale, levels = Curvature(damped(G)), round_plainly(w, grid._replace(price=None))[1], []
    for start in range(0, len(w), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        own = Grid(grid.scheme, scale[rows], None if grid.price is None else grid.price[rows])
        levels.append(round_weights(w[None, rows], H, None, own, FEWEST_STEPS)[0][0])
    q, weighed = torch.cat(levels), w @ H.matrix[0]
    # Rounding shrinks a row, and the token would then count for less beside its position and its neighbours.
    gain = (weighed * w).sum(1, keepdim=True) / (weighed * q * scale).sum(1, keepdim=True)
    return q.to(place), (scale * gain.nan_to_num(1, 1, 1).clamp(*_GAIN_RANGE)).to(place), q.to(place)
