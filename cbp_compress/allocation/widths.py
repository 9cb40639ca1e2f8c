"""Each layer's width: as the plan has it, or the best within a size."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from cbp_compress.allocation.knapsack import cheap_culprits, check_limit, front
from cbp_compress.allocation.sensitivity import INT8
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.schemes import CODED, NAMED, Scheme, parse_scheme, scheme_named
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.packing.sizes import Sizes

_WIDTHS = [
    *(Scheme(NAMED[name]) for name in ("binary", "ternary", "even4")),
    Scheme(NAMED["shift1"]),
    *(Scheme(NAMED[name]) for name in ("even8", "even16")),
]
_CHEAP, _NEXT_TO_NOTHING = 0.1, 0.01  # of the file


def width_name(scheme: Scheme | None) -> str:
    return scheme.name if scheme else INT8


def widths_of(plan: Sequence[PlannedLayer], narrowest: str, coded: bool = False) -> dict[str, list[Scheme | None]]:
    """What each layer may take. None is int8. Entropy coding gains only where there is a level at 0."""
    least = parse_scheme(narrowest)
    allowed = [
        least,
        *(scheme for scheme in (CODED[:4] if coded else _WIDTHS) if len(scheme.levels) > len(least.levels)),
        None,
    ]
    return {layer.key: [layer.scheme] if layer.pinned else allowed for layer in plan}


def _bytes(model: nn.Module, sizes: Sizes, key: str, scheme: Scheme | None) -> int:
    return sizes.of_layer(model.get_parameter(key).shape, len(scheme.levels) if scheme else 0)


def room(
    model: nn.Module, widths: Mapping[str, Sequence[Scheme | None]], sizes: Sizes, limit: int, ranges: bool
) -> int:
    """The limit, less the activations' ranges if they are wanted or cost little. Refuses too small a limit."""
    smallest = sizes.base + sum(min(_bytes(model, sizes, key, x) for x in each) for key, each in widths.items())
    check_limit(limit, smallest + sizes.ranges * ranges)
    return max(smallest, limit - sizes.ranges * (ranges or sizes.ranges < _NEXT_TO_NOTHING * limit))


def choose_widths(
    model: nn.Module,
    plan: Sequence[PlannedLayer],
    widths: Mapping[str, Sequence[Scheme | None]],
    losses: Mapping[str, Mapping[str, float]],
    sizes: Sizes,
    limit: int | None,
) -> dict[str, Any]:
    """As plain data: `widths`, `bytes`, each layer's predicted `losses`, their `curve` by size, and `culprits`."""
    options = {
        key: {width_name(x): (_bytes(model, sizes, key, x), losses[key][width_name(x)]) for x in each}
        for key, each in widths.items()
    }
    chosen = front(options, sizes.base, limit).choices[-1] if limit else {x.key: width_name(x.scheme) for x in plan}
    size = sizes.base + sum(options[key][name][0] for key, name in chosen.items())
    curve = front(options, sizes.base, math.inf)
    movable = {key: name for key, name in chosen.items() if INT8 in options[key]}
    keys, cost, share = cheap_culprits(options, movable, INT8, 0 if limit else _CHEAP * size)
    return {
        "widths": chosen,
        "bytes": size,
        "losses": {key: losses[key][name] for key, name in chosen.items()},
        "curve": [list(point) for point in zip(curve.sizes, curve.losses, strict=True)],
        "culprits": {"layers": [layer_name(key) for key in keys], "bytes": cost, "share": share},
    }


def with_widths(plan: Sequence[PlannedLayer], chosen: Mapping[str, str]) -> list[PlannedLayer]:
    def changed(layer: PlannedLayer, name: str) -> PlannedLayer:
        return (
            layer
            if name == width_name(layer.scheme)
            else replace(layer, scheme=None if name == INT8 else scheme_named(name))
        )

    return [changed(layer, chosen.get(layer.key, width_name(layer.scheme))) for layer in plan]
