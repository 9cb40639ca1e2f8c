"""Which layers are constrained, and to what."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cbp_compress.errors import InputError, some, suggest
from cbp_compress.method.schemes import Scheme, parse_scheme
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.packed_model import layer_name

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


@dataclass(frozen=True)
class PlannedLayer:
    key: str  # the weight's name in the state dict
    weights: int
    scheme: Scheme | None
    kept_because: str = ""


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
            self.order += [self.keys[id(a)] for a in (*args, *(kwargs or {}).values()) if id(a) in self.keys]
        return result


def _weights(model: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    for name, module in model.named_modules():
        prefix = f"{name}." if name else ""
        if isinstance(module, nn.MultiheadAttention):
            for key, weight in module.named_parameters(recurse=False):
                if key.endswith("proj_weight"):
                    yield module, prefix + key, weight
        elif isinstance(module, (*CONVOLUTIONS, nn.Linear)):
            if not isinstance(module.weight, nn.Parameter):
                raise InputError(
                    f"The weight of '{name}' is computed (weight norm, pruning or another parametrization). "
                    "Remove the parametrization first, so that the weight is a plain parameter."
                )
            yield module, prefix + "weight", module.weight


def _matching(pattern: str, names: Mapping[str, str]) -> set[str]:
    """The weights of the layers that a glob names, or that lie inside a module that it names."""
    found = {key for name, key in names.items() if fnmatchcase(name, pattern) or fnmatchcase(name, pattern + ".*")}
    if not found:
        raise InputError(
            f"The pattern '{pattern}' matches no layer.{suggest(pattern, names)} The layers are {some(names, 6)}."
        )
    return found


def plan_layers(
    model: nn.Module, example: Tensor, scheme: str, keep: Sequence[str], layer_schemes: Mapping[str, str]
) -> list[PlannedLayer]:
    """Every Conv and Linear weight that runs, in running order. Tied weights appear once."""
    parameters = dict(model.named_parameters())
    keys = {id(parameter): key for key, parameter in parameters.items()}
    weights = list(_weights(model))
    with _WeightUses({id(weight): keys[id(weight)] for _, _, weight in weights}) as uses:
        try_model(model, example)

    names = {layer_name(key): keys[id(w)] for _, key, w in weights if keys[id(w)] in uses.order}
    kept = {
        keys[id(weight)]: "depthwise"
        for module, _, weight in weights
        if isinstance(module, CONVOLUTIONS) and module.groups == module.in_channels > 1
    }
    kept |= dict.fromkeys(uses.order[-1:], "last") | dict.fromkeys(uses.order[:1], "first")
    schemes = dict.fromkeys(uses.order, parse_scheme(scheme))
    for pattern, text in layer_schemes.items():
        for key in _matching(pattern, names):
            schemes[key] = parse_scheme(text)
            kept.pop(key, None)
    for pattern in keep:
        kept |= dict.fromkeys(_matching(pattern, names), "requested")

    if all(key in kept for key in schemes):
        raise InputError(
            "No layer is left to constrain: the first, last, depthwise and kept layers are all there is. "
            "Keep fewer layers, or give one a scheme by pattern."
        )
    return [
        PlannedLayer(key, parameters[key].numel(), None if key in kept else levels, kept.get(key, ""))
        for key, levels in schemes.items()
    ]
