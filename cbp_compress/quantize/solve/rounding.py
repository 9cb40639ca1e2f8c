"""Plain rounding of whole layers."""

from collections.abc import Mapping

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.constraint import codes
from cbp_compress.method.schemes import Scheme
from cbp_compress.quantize.allocation.rate import Rate
from cbp_compress.quantize.solve.solver import Grid, round_plainly
from cbp_compress.quantize.solve.tables import round_table

_ROWS_AT_ONCE = 4096
_TABLE_SAMPLE = 2 << 20  # weights that tell how many bytes a large table will take, which is then solved only once

Schemes = dict[str, Scheme | None]


def _round_layer(
    key: str, weight: Tensor, scheme: Scheme | None, rate: Rate | None, G: Tensor | None
) -> tuple[Scheme, Start] | None:
    def attempt(grid: Grid) -> tuple[tuple[Tensor, Tensor, Tensor | None], Tensor]:
        if G is not None:
            symbols, scale = round_table(weight, grid, G)
            return (symbols, scale, None), symbols
        _, scale, latent = round_plainly(weight.flatten(1), grid)
        return (symbols := codes(latent, grid.scheme).to(torch.uint8), scale, latent), symbols

    def attempt_on_a_sample(grid: Grid) -> tuple[Grid, Tensor]:
        assert G is not None and grid.scale is not None and grid.price is not None
        return grid, round_table(weight[::every], Grid(grid.scheme, grid.scale[::every], grid.price[::every]), G)[0]

    every = 1 if G is None else weight.numel() // _TABLE_SAMPLE
    if rate and rate.chooses(key) and every > 1:
        grid, scheme = rate.round(key, attempt_on_a_sample)
        symbols, scale, latent = attempt(grid)[0]
    elif rate and rate.chooses(key):
        (symbols, scale, latent), scheme = rate.round(key, attempt)
    elif scheme:
        symbols, scale, latent = attempt(Grid(scheme))[0]
    else:
        return None
    levels = weight.new_tensor(scheme.levels)
    for part, own, its_scale in zip(*(x.split(_ROWS_AT_ONCE) for x in (weight, symbols, scale)), strict=True):
        part.copy_(levels[own.int()].mul_(its_scale).view(part.shape))
    return scheme, Start(
        scale.view(-1, *[1] * (weight.ndim - 1)), None if latent is None else latent.view(weight.shape)
    )


@torch.no_grad()
def round_layers(
    weights: Mapping[str, Tensor], schemes: Schemes, rate: Rate | None, tables: Mapping[str, Tensor] | None = None
) -> dict[str, Start]:
    """In place, each weight to its nearest level, or for `tables` under their metric. What `rate` chooses goes into
    `schemes`."""
    starts = {}
    for key in sorted(weights, key=lambda each: bool(rate and rate.chooses(each))):  # the others make up for fixed ones
        if rounded := _round_layer(key, weights[key], schemes[key], rate, (tables or {}).get(key)):
            schemes[key], starts[key] = rounded
        if rate and (key in (tables or {}) or not rate.chooses(key)):
            rate.count({key: (weights[key], schemes[key], starts.get(key))})
    return starts
