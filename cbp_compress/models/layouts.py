"""State dicts as other tools save them, brought to the keys of a plain module."""

import torch
import torch.nn.functional as F
from torch import Tensor

State = dict[str, Tensor]


def _weight_norm(g: Tensor, v: Tensor) -> Tensor:
    axes = [axis for axis in range(v.ndim) if not g.ndim or g.shape[axis] == 1]
    return g * v / v.square().sum(axes, keepdim=True).sqrt()


def _spectral_norm(w: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """A transposed convolution's u runs along axis 1. Where the shapes leave that open, v tells it."""
    matrices = [w.movedim(axis, 0).flatten(1) for axis in (0, 1) if w.shape[axis] == len(u)]
    matrix = max(matrices, key=lambda x: float(F.cosine_similarity(u @ x, v, 0).abs()))
    return w / (u @ matrix @ v)


# The keys that stand for a weight, with {0} for its module and {1} for its name, and what computes it from them.
_COMPUTED = (
    (("{0}{1}_orig", "{0}{1}_mask"), torch.mul),
    (("{0}{1}_orig", "{0}{1}_u", "{0}{1}_v"), _spectral_norm),
    (("{0}{1}_g", "{0}{1}_v"), _weight_norm),
    (("{0}parametrizations.{1}.original0", "{0}parametrizations.{1}.original1"), _weight_norm),
    (tuple(f"{{0}}parametrizations.{{1}}.{part}" for part in ("original", "0._u", "0._v")), _spectral_norm),
)


def with_plain_weights(state: State) -> State:
    """Weight norm, spectral norm and pruning save a weight in parts."""
    state = dict(state)
    for forms, compute in _COMPUTED:
        middle, suffix = forms[0].removeprefix("{0}").split("{1}")
        for key in [key for key in state if key.endswith(suffix)]:
            stem = key.removesuffix(suffix)
            name = stem.rpartition(".")[2]
            module = stem.removesuffix(middle + name)
            parts = [form.format(module, name) for form in forms]
            if all(part in state for part in parts):
                state[module + name] = compute(*(state.pop(part).float() for part in parts))
    return state


def from_mmpretrain(state: State) -> State | None:
    """A backbone under a head of one Linear layer, with torchvision's names. None for any other layout."""
    head = {key for key in state if not key.startswith("backbone.")}
    if "head.fc.weight" not in head or not head <= {"head.fc.weight", "head.fc.bias"}:
        return None
    return {key.partition(".")[2]: tensor for key, tensor in state.items()}
