"""A user's module without its wrappers, and with plain parameters in place of computed weights."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

_PARALLEL = (nn.DataParallel, nn.parallel.DistributedDataParallel)
_AVERAGER = re.compile("EMA|Ema(?![a-z])|Averaged")  # as ema-pytorch, timm and torch name theirs


@contextmanager
def plain_torch() -> Iterator[None]:
    """Leaves the caller's inference_mode and autocast for a while."""
    with (
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
        torch.autocast("mps", enabled=False),
    ):
        yield


def _wrapped(module: nn.Module) -> nn.Module | None:
    inner = dict(module.named_children())
    if isinstance(module, _PARALLEL):
        return inner["module"]
    if _AVERAGER.search(type(module).__name__):
        return next((inner[name] for name in ("ema_model", "ema", "module") if name in inner), None)
    return inner.get("_orig_mod")  # torch.compile's


def unwrapped(module: nn.Module) -> nn.Module:
    while (inner := _wrapped(module)) is not None:
        module = inner
    return module


def has_computed_weights(model: nn.Module) -> bool:
    return any(parametrize.is_parametrized(module) or _weight_hooks(module) for module in model.modules())


def _weight_hooks(module: nn.Module) -> list[WeightNorm | SpectralNorm | prune.BasePruningMethod]:
    kinds = (WeightNorm, SpectralNorm, prune.BasePruningMethod)
    return [hook for hook in module._forward_pre_hooks.values() if isinstance(hook, kinds)]


def _bake_parametrizations(module: nn.Module) -> None:
    """torch's own removal would change the module's class, which it shares with the model that it was copied from."""
    training, names = module.training, list(module.get_submodule("parametrizations")._modules)
    values = {name: getattr(module.eval(), name).clone() for name in names}
    module.__class__ = parametrize.type_before_parametrizations(module)
    del module.parametrizations
    for name, value in values.items():
        module.register_parameter(name, nn.Parameter(value))
    module.train(training)


@torch.no_grad()
def bake_weights(model: nn.Module) -> nn.Module:
    """In place: what weight norm, spectral norm, pruning or any parametrization computes becomes a parameter."""
    for module in list(model.modules()):
        if parametrize.is_parametrized(module):
            _bake_parametrizations(module)
        for hook in reversed(_weight_hooks(module)):
            if isinstance(hook, prune.BasePruningMethod):
                prune.remove(module, hook._tensor_name)
            elif isinstance(hook, WeightNorm):
                nn.utils.remove_weight_norm(module, hook.name)
            else:
                nn.utils.remove_spectral_norm(module, hook.name)
    return model


def plain_copy(model: nn.Module) -> nn.Module:
    """In float32, on the CPU and in eval mode. `model` is left as it is."""
    model = unwrapped(model)
    # deepcopy refuses the computed weights that hooks leave on their modules.
    computed = (x for module in model.modules() for x in vars(module).values() if isinstance(x, Tensor) and x.grad_fn)
    model = copy.deepcopy(model, {id(x): x.detach().clone() for x in computed})
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            setattr(parent, name, unwrapped(child))
    return bake_weights(model.cpu().float().eval())
