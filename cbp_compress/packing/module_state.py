"""A module's state under the names that a packed model gives it, and the way back."""

import re

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from cbp_compress.errors import InputError, some
from cbp_compress.packing.packed_model import INPUT_GAIN, SCALE, SHIFT, PackedModel
from cbp_compress.packing.plain_module import (
    bake_weights,
    has_computed_weights,
    is_transposed_linear,
    plain_copy,
    unwrapped,
)

_WRAPPER = re.compile(r"(?<![^.])(module|_orig_mod)\.")  # what DataParallel and torch.compile put into names


def batch_norms(model: nn.Module) -> dict[str, _BatchNorm]:
    return {n: m for n, m in model.named_modules() if isinstance(m, _BatchNorm) and m.track_running_stats}


def canonical_keys(model: nn.Module) -> dict[str, str]:
    """Each state-dict key to the first key of the same tensor, so that tied weights have one name."""
    first: dict[int, str] = {}
    return {key: first.setdefault(id(t), key) for key, t in model.state_dict(keep_vars=True).items()}


def folded_batch_norms(model: nn.Module) -> dict[str, Tensor]:
    folded = {}
    for name, norm in batch_norms(model).items():
        assert norm.running_mean is not None and norm.running_var is not None
        gamma, beta = (norm.weight.detach(), norm.bias.detach()) if norm.affine else (1.0, 0.0)
        scale = gamma * (norm.running_var.double() + norm.eps).rsqrt()
        folded[name + SCALE] = scale.float()
        folded[name + SHIFT] = (beta - norm.running_mean * scale).float()
    return folded


def load_into(model: nn.Module, packed: PackedModel) -> None:
    """Give a torch module the packed model's weights. All of them fit, or nothing is changed.

    BatchNorm comes back folded: it gives the packed model's results in eval mode, and needs its
    statistics estimated afresh before further training.
    """
    if has_computed_weights(model):
        load_into(plain_copy(model), packed)  # which raises if it does not fit
        bake_weights(model)
    if not any(map(_WRAPPER.match, packed.tensors)):
        model = unwrapped(model)
    keys = {*model.state_dict(), *(name + end for name in batch_norms(model) for end in (SCALE, SHIFT))}
    by_bare_name = {_WRAPPER.sub("", key): key for key in keys}

    def own(key: str) -> str:
        """The file and the module may each have wrappers that the other lacks."""
        return key if key in keys else by_bare_name.get(_WRAPPER.sub("", key), key)

    stored = {own(key): torch.tensor(t.values()) for key, t in packed.tensors.items() if not key.startswith("#")}
    for name, norm in batch_norms(model).items():
        if name + SHIFT in stored:
            shift = stored.pop(name + SHIFT).flatten()
            scale = stored.pop(name + SCALE, torch.ones_like(shift)).flatten()  # else it is in the weight's
            parts = {"running_mean": -shift / scale, "running_var": scale**-2 - norm.eps}
            if norm.affine:
                zeros = torch.zeros_like(scale)
                parts = {"weight": scale, "bias": shift, "running_mean": zeros, "running_var": zeros + 1 - norm.eps}
            stored |= {f"{name}.{part}": values for part, values in parts.items()}

    for key in [key for key in stored if key.endswith(INPUT_GAIN) and key not in keys]:
        stored[key.removesuffix(INPUT_GAIN) + "weight"] *= stored.pop(key)
    for name, module in model.named_modules():
        if is_transposed_linear(module) and f"{name}.weight" in map(own, packed.metadata.layers):
            stored[f"{name}.weight"] = stored[f"{name}.weight"].T

    state = model.state_dict()
    stored |= {key: torch.zeros_like(state.get(key, torch.empty(0))) for key in map(own, packed.metadata.merged)}
    wanted = {key for key in canonical_keys(model).values() if not key.endswith("num_batches_tracked")}
    faults = {
        "the file lacks": wanted - set(stored) - set(map(own, packed.metadata.unused)),
        "the model lacks": set(stored) - set(state),
        "shapes differ at": {key for key in stored if key in state and stored[key].shape != state[key].shape},
    }
    if any(faults.values()):
        causes = "; ".join(f"{what} {some(sorted(keys))}" for what, keys in faults.items() if keys)
        raise InputError(f"The packed model does not fit this module: {causes}. Build the same architecture.")
    for key, values in stored.items():
        state[key].copy_(values)
