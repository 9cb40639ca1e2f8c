"""A user's module without its wrappers, and with plain parameters in place of computed weights."""

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.utils._pytree import tree_leaves, tree_map_only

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


def is_transposed_linear(module: nn.Module) -> bool:
    """GPT-2's layers, whose weight has an output in each column."""
    return type(module).__name__ == "Conv1D" and type(module).__module__.startswith("transformers.")


def _as_linear(module: Any) -> nn.Linear:
    linear = nn.Linear(len(module.weight), len(module.bias), device="meta")
    linear.weight, linear.bias = nn.Parameter(module.weight.detach().T.contiguous()), module.bias
    return linear


def with_linear_layers(model: nn.Module) -> None:
    """In place of GPT-2's."""
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            setattr(parent, name, _as_linear(child) if is_transposed_linear(child) else unwrapped(child))


def with_forward(model: nn.Module, forward: Callable[..., Any], **methods: Callable[..., Any]) -> nn.Module:
    """In place, and with its keys as they are. `forward` gets the module, its own forward, and the inputs."""
    kind = type(model)

    def adapted(self: nn.Module, *inputs: Tensor) -> Any:
        return forward(self, partial(kind.forward, self), *inputs)

    model.__class__ = type(kind.__name__, (kind,), {"forward": adapted, "__module__": kind.__module__, **methods})
    return model


def moved(model: nn.Module, device: torch.device | str) -> nn.Module:
    """In place. Module.to alone leaves behind the tensors that a module keeps as plain attributes."""

    def is_plain(x: Any) -> bool:
        return isinstance(x, Tensor) and not isinstance(x, nn.Parameter)

    for module in model.to(device).modules():
        for name, value in vars(module).items():
            if name != "_buffers" and any(map(is_plain, tree_leaves(value))):
                vars(module)[name] = tree_map_only(is_plain, lambda x: x.to(device), value)
    return model


def plain_copy(model: nn.Module) -> nn.Module:
    """In float32, on the CPU and in eval mode. `model` is left as it is."""
    model = unwrapped(model)
    # deepcopy refuses the computed weights that hooks leave on their modules.
    computed = (x for module in model.modules() for x in vars(module).values() if isinstance(x, Tensor) and x.grad_fn)
    model = copy.deepcopy(model, {id(x): x.detach().clone() for x in computed})
    with_linear_layers(model)
    for parent in model.modules():
        if getattr(getattr(parent, "config", None), "use_cache", False):  # transformers' cache is no tensor
            parent.config.use_cache = False  # type: ignore[union-attr]
    return bake_weights(moved(model, "cpu").float().eval())
