"""The fixed widths that a layer may take, and what each would cost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import divide, round_to_int8
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.schemes import CODED, NAMED, Scheme, parse_scheme, scheme_named
from cbp_compress.packing.sizes import Sizes
from cbp_compress.quantize.allocation.widening import INT8
from cbp_compress.quantize.solve.solver import Grid, round_plainly

_WIDTHS = [Scheme(NAMED[name]) for name in ("binary", "ternary", "even4", "shift1", "even8", "even16")]
_SAMPLE = 1 << 15  # weights that stand for a layer


def width_name(scheme: Scheme | None) -> str:
    return scheme.name if scheme else INT8


def widths_of(plan: Sequence[PlannedLayer], narrowest: str, coded: bool = False) -> dict[str, list[Scheme | None]]:
    """What each layer may take. None is int8. Entropy coding gains only where there is a level at 0."""
    least = parse_scheme(narrowest)
    wider = (scheme for scheme in (CODED[:4] if coded else _WIDTHS) if len(scheme.levels) > len(least.levels))
    allowed = [least, *wider, None]
    return {layer.key: [layer.scheme] if layer.pinned else allowed for layer in plan}


def bytes_of(weight: Tensor, scheme: Scheme | None, sizes: Sizes) -> int:
    return sizes.of_layer(weight.shape, len(scheme.levels) if scheme else 0)


def predicted_loss(weight: Tensor, sensitivity: Tensor, scheme: Scheme | None) -> float:
    """Rounding takes a share s of the weights' energy. Restoring the layer's gain then makes that s / (1 - s)."""
    energies = sensitivity[:, 0] * torch.linalg.vector_norm(weight, dim=tuple(range(1, weight.ndim))).square()
    chosen = slice(0, None, max(1, min(weight.numel() // _SAMPLE, len(weight) // 24)))
    rows = weight[chosen].flatten(1)
    if scheme:
        rounded = torch.mul(*round_plainly(rows, Grid(scheme))[:2])
    else:
        round_to_int8(rounded := rows.clone())
    lost = float(divide((sensitivity[chosen] * (rounded - rows).square()).sum(), energies[chosen].sum()))
    return float(energies.sum()) * lost / max(1 - lost, lost / 10)


def with_widths(plan: Sequence[PlannedLayer], chosen: Mapping[str, str]) -> list[PlannedLayer]:
    def changed(layer: PlannedLayer, name: str) -> PlannedLayer:
        if name == width_name(layer.scheme):
            return layer
        return replace(layer, scheme=None if name == INT8 else scheme_named(name))

    return [changed(layer, chosen.get(layer.key, width_name(layer.scheme))) for layer in plan]
