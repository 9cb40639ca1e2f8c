"""The architectures known by name: how to build each, and how its images are prepared."""

import math
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import torch
import torchvision
from torch import Tensor, nn

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.models.layouts import State
from cbp_compress.models.networks import AlexNetBN, CifarResNet, DemoNet, FastaiResNet
from cbp_compress.models.weights import plain_keys

_GOOGLENET = partial(torchvision.models.googlenet, aux_logits=False, init_weights=False)
_INCEPTION = partial(torchvision.models.inception_v3, aux_logits=False, init_weights=False)

# Beside torchvision's own list. Its pretrained Inceptions rescale their input, which no state dict shows.
_BUILDERS: dict[str, Callable[..., nn.Module]] = {
    **{f"cifar_resnet{depth}": partial(CifarResNet, depth) for depth in (20, 32, 44, 56, 110)},
    **{f"cifar_resnet{d}_projection": partial(CifarResNet, d, projection=True) for d in (20, 32, 44, 56, 110)},
    **{f"fastai_resnet{depth}": partial(FastaiResNet, depth) for depth in (18, 34, 50, 101, 152)},
    "alexnet_bn": AlexNetBN,
    "demo_net": DemoNet,
    "googlenet": partial(_GOOGLENET, transform_input=True),
    "googlenet_raw": _GOOGLENET,
    "inception_v3": partial(_INCEPTION, transform_input=True),
    "inception_v3_raw": _INCEPTION,
}

_CIFAR_INPUT = Preprocessing(32, 32, (0.4914, 0.4822, 0.4465), (0.247, 0.2435, 0.2616))
DEMO_INPUT = Preprocessing(28, 28, (0.286,), (0.353,))


def names() -> list[str]:
    return sorted({*_BUILDERS, *torchvision.models.list_models(torchvision.models)})


def published(name: str) -> list[Any]:
    """torchvision's weights for an architecture, oldest first."""
    name = name.removesuffix("_raw")
    known = name in torchvision.models.list_models(torchvision.models)
    return list(torchvision.models.get_model_weights(name)) if known else []


def uninitialised() -> AbstractContextManager[object]:
    """Skips the random fill of weights that are about to be overwritten: it is most of a build's time."""
    fills = ("uniform_", "normal_", "trunc_normal_", "kaiming_uniform_", "kaiming_normal_", "xavier_uniform_")
    skipped: dict[str, Any] = dict.fromkeys(fills, lambda tensor, *arguments, **options: tensor)
    patched: AbstractContextManager[object] = patch.multiple(nn.init, **skipped)
    return patched


def builder(name: str) -> Callable[..., nn.Module]:
    return _BUILDERS.get(name) or partial(torchvision.models.get_model, name)


def _create(name: str, **options: int) -> nn.Module:
    with warnings.catch_warnings(), uninitialised():
        warnings.simplefilter("ignore")
        return builder(name)(**options)


def _head_of(model: nn.Module) -> str:
    return str([name for name, module in model.named_modules() if isinstance(module, nn.Conv2d | nn.Linear)][-1])


@cache
def outline(name: str) -> tuple[dict[str, torch.Size], str]:
    """The shapes of an architecture's weights, and the name of its last layer."""
    model = _create(name)
    state = model.state_dict()
    return {key: state[key].shape for key in plain_keys(state)}, _head_of(model)


def respelled(name: str, state: State) -> tuple[State, str | None]:
    """`state` under the architecture's own names, and what its last layer was called if that differs."""
    shapes, head = outline(name)
    if any(".downsample." in key for key in shapes):
        state = {key.replace(".shortcut.", ".downsample."): tensor for key, tensor in state.items()}
    others = {key.rpartition(".")[0] for key in state if key not in shapes}
    top = re.escape(head.split(".")[0])
    # Further down a Sequential, or in place of several layers, it would have more than a dropout before it.
    if len(others) != 1 or not re.fullmatch(rf"(fc|linear|{top}|{re.escape(head)})(\.[01])?", old := others.pop()):
        return state, None
    if f"{head}.weight" in state or f"{old}.weight" not in state:
        return state, None
    return {head + key[len(old) :] if key.rpartition(".")[0] == old else key: t for key, t in state.items()}, old


def stem_of(model: nn.Module) -> tuple[str, nn.Conv2d] | None:
    return next(((name, m) for name, m in model.named_modules() if isinstance(m, nn.Conv2d)), None)


def _fit_stem(model: nn.Module, name: str, stem: nn.Conv2d, weight: Tensor) -> bool:
    """Rebuild the first convolution for one channel or for small images. True for small images."""
    small = stem.kernel_size == (7, 7) and weight.shape[2:] == (3, 3)
    channels = weight.shape[1] if weight.shape[1] in (1, 3) else stem.in_channels
    if small or channels != stem.in_channels:
        geometry: tuple[Any, Any, Any] = (3, 1, 1) if small else (stem.kernel_size, stem.stride, stem.padding)
        fitted = nn.Conv2d(channels, stem.out_channels, *geometry, bias=stem.bias is not None)
        model.set_submodule(name, fitted)
    if small:
        pool = next(name for name, module in model.named_modules() if isinstance(module, nn.MaxPool2d))
        model.set_submodule(pool, nn.Identity())
    if hasattr(model, "transform_input") and channels == 1:
        model.transform_input = False  # type: ignore[assignment]
    return small


def from_transforms(weights: Any) -> Preprocessing:
    preset = weights.transforms()
    size, resize = preset.crop_size[0], preset.resize_size[0]
    return Preprocessing(size, resize, preset.mean, preset.std, preset.interpolation.value)


def build(name: str, state: State) -> tuple[nn.Module, Preprocessing, bool]:
    """The architecture with the class count, stem and image size that `state` shows, not yet filled.

    Also its usual preprocessing, and whether it got a CIFAR-style stem.
    """
    preprocessing = from_transforms(published(name)[0]) if published(name) else Preprocessing()
    if name.startswith("cifar_resnet") or name == "demo_net":
        preprocessing = DEMO_INPUT if name == "demo_net" else Preprocessing(32, 32)
    options = {}
    if name.startswith("fastai_"):
        preprocessing, options["bias"] = Preprocessing(224, 224), int("1.8.bias" in state)
    if name.startswith("vit_") and "encoder.pos_embedding" in state:
        size = int(name.rpartition("_")[2]) * math.isqrt(state["encoder.pos_embedding"].shape[1] - 1)
        options["image_size"] = size
        if size != preprocessing.size:
            preprocessing = replace(preprocessing, size=size, resize=size)

    model = _create(name, **options)
    head = _head_of(model) + ".weight"
    if head in state and state[head].ndim > 1 and len(state[head]) != len(model.get_parameter(head)):
        model = _create(name, **options, num_classes=len(state[head]))
    stem = stem_of(model)
    assert stem is not None
    weight = state.get(stem[0] + ".weight", torch.empty(0))
    small = weight.ndim == 4 and _fit_stem(model, *stem, weight)
    return model, _CIFAR_INPUT if small else preprocessing, small
