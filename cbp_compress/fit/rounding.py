"""Plain rounding of whole layers, and what the fit asks of a limit on the file's size."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor, nn

from cbp_compress.fit.solver import Grid, round_plainly
from cbp_compress.fit.tables import round_table
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.constraint import codes
from cbp_compress.method.schemes import Scheme

T = TypeVar("T")
Layers = Mapping[str, tuple[Tensor, Scheme | None, Start | None]]  # by key, weights that are on their levels
Schemes = dict[str, Scheme | None]


class Rounding(Protocol):
    """See allocation.rate.Rate."""

    spent: dict[str, tuple[int, float]]

    def chooses(self, key: str) -> bool: ...

    def afresh(self) -> Self: ...

    def round(self, key: str, attempt: Callable[[Grid], tuple[T, Tensor]]) -> tuple[T, Scheme]: ...

    def count(self, layers: Layers) -> None: ...

    def allows(self, layers: Layers) -> bool: ...


def _round_layer(
    key: str, weight: Tensor, scheme: Scheme | None, rate: Rounding | None, G: Tensor | None
) -> tuple[Scheme, Start] | None:
    def attempt(grid: Grid) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
        rounded = round_plainly(weight.flatten(1), grid) if G is None else round_table(weight, grid, G)
        return rounded, codes(rounded[0], grid.scheme)

    if rate and rate.chooses(key):
        (levels, scale, latent), scheme = rate.round(key, attempt)
    elif scheme:
        levels, scale, latent = attempt(Grid(scheme))[0]
    else:
        return None
    weight.copy_((levels * scale).view(weight.shape))
    return scheme, Start(scale.view(-1, *[1] * (weight.ndim - 1)), latent.view(weight.shape))


@torch.no_grad()
def round_layers(
    model: nn.Module,
    keys: Iterable[str],
    schemes: Schemes,
    rate: Rounding | None,
    tables: Mapping[str, Tensor] | None = None,
) -> dict[str, Start]:
    """Each weight to its nearest level, or for `tables` under their metric. What `rate` chooses goes into `schemes`."""
    starts = {}
    for key in sorted(keys, key=lambda each: bool(rate and rate.chooses(each))):  # the others make up for fixed ones
        weight = model.get_parameter(key).detach()
        if rounded := _round_layer(key, weight, schemes[key], rate, (tables or {}).get(key)):
            schemes[key], starts[key] = rounded
        if rate and not rate.chooses(key):
            rate.count({key: (weight, schemes[key], starts.get(key))})
    return starts
