"""Embedding tables. An error e in a token's row adds eᵀ G e to the loss, where G is the metric at the table's output.

So the solver rounds each row with G in the place of H: the columns make up for each other's errors. G is the same for
all tokens, so those that the data lacks gain as much as the others.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import codes
from cbp_compress.method.schemes import Scheme
from cbp_compress.quantize.solve.solver import FEWEST_STEPS, Curvature, Grid, round_plainly, round_weights
from cbp_compress.transfers import solvers_place

_ROWS_AT_ONCE = 1024  # so that the solver's passes stay in the cache
_ROWS_ON_A_GPU = 16384
_GAIN_RANGE = 0.5, 2.0
_DWARFING = 5  # times as many levels as any layer: the table's error is then lost in theirs, which need the time


def is_worth_solving(key: str, schemes: Mapping[str, Scheme | None]) -> bool:
    """Or else the table is rounded plainly."""
    counts = {name: len(scheme.levels) for name, scheme in schemes.items() if scheme}
    return counts.pop(key, 0) < _DWARFING * max(counts.values(), default=math.inf)


def round_table(w: Tensor, grid: Grid, G: Tensor) -> tuple[Tensor, Tensor]:
    """The codes and the scales. G has been damped."""
    place, (w, G) = w.device, (x.to(solvers_place(x)) for x in (w, G))
    H, is_diagonal, symbols, scales = Curvature(G), not G.triu(1).any(), [], []
    count = _ROWS_AT_ONCE if w.is_cpu else _ROWS_ON_A_GPU
    for start in range(0, len(w), count):
        own = Grid(grid.scheme, *(None if x is None else x[start : start + count] for x in grid[1:]))
        rows = w[start : start + count]
        scale = least_squares_scale(rows, grid.scheme) if own.scale is None else own.scale.to(w.device)
        own, weighed = own._replace(scale=scale), rows @ H.matrix[0]
        q = round_plainly(rows, own)[0] if is_diagonal else round_weights(rows[None], H, None, own, FEWEST_STEPS)[0][0]
        # Rounding shrinks a row, and the token would then count for less beside its position and its neighbours.
        gain = (weighed * rows).sum(1, keepdim=True) / (weighed * q * scale).sum(1, keepdim=True)
        symbols.append(codes(q, grid.scheme).to(torch.uint8))
        scales.append(scale * gain.nan_to_num(1, 1, 1).clamp(*_GAIN_RANGE))
    return torch.cat(symbols).to(place), torch.cat(scales).to(place)
