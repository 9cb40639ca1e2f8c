"""A factory file for a known backbone under a head of the user's own, whose activations no state dict shows."""

import keyword
import re
from collections.abc import Callable
from itertools import groupby

from cbp_compress.models import catalogue
from cbp_compress.models.layouts import State

_CHILDREN = {"0": "conv1", "1": "bn1", "4": "layer1", "5": "layer2", "6": "layer3", "7": "layer4"}
_TEMPLATE = '''"""Drafted from a checkpoint's keys and shapes. Hold each line marked CHECK against the training code."""

import torchvision
from torch import nn


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        backbone = torchvision.models.{arch}()
{lines}

    def forward(self, x):
{calls}
        return x
'''


def _layer(state: State, path: str) -> str | None:
    weight = state.get(f"{path}.weight")
    if weight is None or weight.ndim > 2:
        return None
    if weight.ndim == 2:
        return f"nn.Linear({weight.shape[1]}, {len(weight)}{'' if f'{path}.bias' in state else ', bias=False'})"
    return f"nn.{'BatchNorm1d' if f'{path}.running_mean' in state else 'LayerNorm'}({len(weight)})"


def _module(state: State, name: str, paths: list[str]) -> str | None:
    """One layer, or a Sequential whose gaps are filled with the usual things."""
    layers = {path.removeprefix(name).lstrip("."): _layer(state, path) for path in paths}
    if None in layers.values() or list(layers) == [""]:
        return layers.get("")
    if not all(re.fullmatch("[0-9]{1,2}", place) for place in layers):
        return None
    lines, needs_activation = [], False
    for place in map(str, range(max(map(int, layers)) + 1)):
        lines.append(
            f"{layers[place]},"
            if place in layers
            else "nn.ReLU(),  # CHECK"
            if needs_activation
            else "nn.Dropout(),  # CHECK"
        )
        needs_activation = "Linear" in lines[-1] or (needs_activation and place in layers)
    return "nn.Sequential(\n" + "".join(f"            {line}\n" for line in lines) + "        )"


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


def _code(arch: str, head: str, prefix: str, stacked: bool, rest: State) -> str | None:
    paths = list(dict.fromkeys(key.rpartition(".")[0] for key in rest))
    own = f"{prefix}.{head}".lstrip(".")
    groups = groupby(paths, lambda path: own if f"{path}.".startswith(f"{own}.") else path.split(".")[0])
    modules = {name: _module(rest, name, list(members)) for name, members in groups}
    if None in modules.values() or not all(_is_plain(name) for name in {*modules, prefix or "x"} - {own}):
        return None
    if not prefix and set(modules) != {own}:
        return None
    lines = [f"backbone.{head} = {modules.pop(own, 'nn.Identity()')}"]
    if stacked:
        lines = ["backbone = nn.Sequential(*list(backbone.children())[:-1])"]
    lines += [f"self.{prefix or 'backbone'} = backbone", *(f"self.{name} = {code}" for name, code in modules.items())]
    calls = [f"x = self.{prefix or 'backbone'}(x).flatten(1)"]
    for name in modules:
        calls.append(f"x = self.{name}(x)" + ("  # CHECK" if name == list(modules)[-1] else ".relu()  # CHECK"))
    return _TEMPLATE.format(
        arch=arch, lines="\n".join(" " * 8 + x for x in lines), calls="\n".join(" " * 8 + x for x in calls)
    )


def draft_factory(state: State, candidates: Callable[[State], list[str]]) -> tuple[str, str] | None:
    """The backbone's name and the file's text. Only identifiers from the checkpoint get into it."""
    sizes: dict[str, int] = {}
    for key in state:
        sizes[key.split(".")[0]] = sizes.get(key.split(".")[0], 0) + 1
    for prefix in ("", max(sizes, key=sizes.__getitem__)):
        inner = {key: key.removeprefix(f"{prefix}.") for key in state if not prefix or key.startswith(f"{prefix}.")}
        if stacked := bool(prefix) and "4.0.conv1.weight" in inner.values():
            inner = {
                key: re.sub(r"^\d", lambda found: _CHILDREN.get(found[0], found[0]), name)
                for key, name in inner.items()
            }
        backbone = {name: state[key] for key, name in inner.items()}
        for arch in filter(catalogue.published, candidates(backbone)):
            shapes, last = catalogue.outline(arch)
            head = last.split(".")[0]
            body = {key: shape for key, shape in shapes.items() if not key.startswith(f"{head}.")}
            if all(key in backbone and backbone[key].shape == shape for key, shape in body.items()):
                rest = {key: tensor for key, tensor in state.items() if inner.get(key) not in body}
                if rest and (code := _code(arch, head, prefix, stacked, rest)):
                    return arch, code
    return None
