"""Which layers are constrained, and to what."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from cbp_compress.errors import InputError, some, suggest
from cbp_compress.method.schemes import Scheme, parse_scheme
from cbp_compress.packing.evaluation import Inputs, try_model
from cbp_compress.packing.packed_model import layer_name

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
LAYERS = (*CONVOLUTIONS, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d, nn.Linear)
_RECURRENT = (nn.RNNBase, nn.RNNCellBase)
_KINDS: dict[str, Any] = {
    "table": nn.Embedding,
    "recurrent": _RECURRENT,
    "plain": (*CONVOLUTIONS, nn.Linear, nn.MultiheadAttention),
}
# No later layer can make up for a token's error, and most tokens are never trained. So a table gets more bits than the
# layers: 4 beside layers of up to 3, and else int8.
_TABLE_SCHEME, _MOST_LEVELS_BESIDE_IT = "even16", 8
_SMALL_TABLE = 0.05  # of the weights: such a table holds positions or types, which every input meets


@dataclass(frozen=True)
class PlannedLayer:
    key: str  # the weight's name in the state dict
    weights: int
    scheme: Scheme | None
    kept_because: str = ""
    pinned: bool = False  # by one of the user's patterns
    kind: str = "plain"  # or "table", "recurrent" or "transposed"


class _WeightUses(TorchFunctionMode):
    """Sees weights being used, also where no module is called for it, as in attention."""

    def __init__(self, keys: Mapping[int, str]) -> None:
        super().__init__()
        self.keys = keys
        self.order: list[str] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        if isinstance(first, Tensor):  # reading a shape or a dtype is no use of the weight
            self.order += [self.keys[id(a)] for a in tree_leaves((args, kwargs)) if id(a) in self.keys]
        return result


def _weights(model: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    for name, module in model.named_modules():
        prefix = f"{name}." if name else ""
        if isinstance(module, (nn.MultiheadAttention, *_RECURRENT)):
            for key, weight in module.named_parameters(recurse=False):
                if key.endswith("proj_weight") or key.startswith("weight_"):
                    yield module, prefix + key, weight
        elif isinstance(module, LAYERS) or (
            isinstance(module, nn.Embedding) and isinstance(module.weight, nn.Parameter)
        ):
            if not isinstance(module.weight, nn.Parameter):
                raise InputError(f"The weight of '{name}' is computed in the forward. Make it a plain parameter.")
            yield module, prefix + "weight", module.weight


def _matching(pattern: str, names: Mapping[str, str]) -> set[str]:
    """The weights of the layers that a glob names, or that lie inside a module that it names."""
    found = {key for name, key in names.items() if fnmatchcase(name, pattern) or fnmatchcase(name, pattern + ".*")}
    if not found:
        raise InputError(
            f"The pattern '{pattern}' matches no layer.{suggest(pattern, names)} The layers are {some(names, 6)}."
        )
    return found


def check_module(model: object) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise InputError(
            f"The model must be a torch.nn.Module, and is a {type(model).__name__}. Build one, and load its weights."
        )


def check_patterns(keep: object, layer_schemes: object) -> None:
    if (
        not isinstance(layer_schemes, Mapping)
        or not isinstance(keep, Collection)
        or not all(isinstance(x, str) for x in (*keep, *layer_schemes))
    ):
        raise InputError(
            "keep takes a list of layers' names or patterns, and layer_schemes a dict from those to schemes."
        )


def check_onnx_size(model: nn.Module, plan: Sequence[PlannedLayer], keep_as: str) -> None:
    """The trial of the export has its layers in int8, and the result has none wider than that or `keep_as`."""
    from cbp_compress.packing.to_onnx.graph import MOST_BYTES  # slow to import

    widths = {x.key: 1 if x.scheme else np.dtype(keep_as).itemsize for x in plan}
    size = sum(x.numel() * widths.get(key, x.element_size()) for key, x in model.named_parameters())
    if size > MOST_BYTES:
        raise InputError(
            f"The export is checked through ONNX, which holds 2 GB at most, and this model would take {size:,} bytes. "
            "Keep its layers as int8, or compress it in parts."
        )


def plan_layers(
    model: nn.Module,
    example: Tensor | Inputs,
    scheme: str,
    keep: Sequence[str],
    layer_schemes: Mapping[str, str],
    every_layer: bool = False,
    unread: Collection[str] = (),
) -> list[PlannedLayer]:
    """Every layer's weight that runs, in running order. Tied weights appear once.

    With `every_layer`, the choice of bits is going to overrule what is kept by default.
    `unread` weights run, but no output depends on them.
    """
    keep = [keep] if isinstance(keep, str) else keep
    check_patterns(keep, layer_schemes)
    parameters = dict(model.named_parameters())
    keys = {id(parameter): key for key, parameter in parameters.items()}
    weights = list(_weights(model))
    with _WeightUses({id(weight): keys[id(weight)] for _, _, weight in weights}) as uses:
        try_model(model, example)
    uses.order = [key for key in uses.order if key not in unread]

    names = {layer_name(key): keys[id(w)] for _, key, w in weights if keys[id(w)] in uses.order}
    kept = {
        keys[id(weight)]: "depthwise"
        for module, _, weight in weights
        if isinstance(module, CONVOLUTIONS) and module.groups == module.in_channels > 1
    }
    owners = {key: [module for module, _, weight in weights if keys[id(weight)] == key] for key in uses.order}
    order = [key for key in uses.order if not all(isinstance(module, nn.Embedding) for module in owners[key])]
    for ends, why in ((order[-1:], "last"), (uses.order[:1], "first")):
        # A recurrent layer at an end is most of its network.
        kept |= {key: why for key in ends if not isinstance(owners[key][0], _RECURRENT)}
    usual, tables = parse_scheme(scheme), [key for key in owners if key not in order]
    for key in () if every_layer else tables:
        is_small = parameters[key].numel() < _SMALL_TABLE * sum(parameters[each].numel() for each in owners)
        kept.pop(key, None)
        kept |= {key: "table"} if is_small or len(usual.levels) > _MOST_LEVELS_BESIDE_IT else {}
    chosen: dict[str, Scheme] = {}
    for pattern, text in layer_schemes.items():
        for key in _matching(pattern, names):
            chosen[key] = parse_scheme(text)
            kept.pop(key, None)
    requested = {key for pattern in keep for key in _matching(pattern, names)}
    kept |= dict.fromkeys(requested, "requested")
    for_tables = usual if every_layer else parse_scheme(_TABLE_SCHEME)
    schemes = {key: chosen.get(key, for_tables if key in tables else usual) for key in uses.order}

    if all(key in kept for key in schemes) and not (schemes and every_layer):
        raise InputError(
            "No layer is left to constrain: the first, last, depthwise and kept layers are all there is. "
            "Keep fewer layers, or give one a scheme by pattern."
        )
    return [
        PlannedLayer(
            key,
            parameters[key].numel(),
            None if key in kept else levels,
            kept.get(key, ""),
            key in chosen or key in requested,
            next((kind for kind, types in _KINDS.items() if isinstance(owners[key][0], types)), "transposed"),
        )
        for key, levels in schemes.items()
    ]
