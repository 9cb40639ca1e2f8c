"""Finding the blocks of any network, whose outputs the student learns from the teacher."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from cbp_compress.method.layer_plan import LAYERS
from cbp_compress.models.from_onnx.module import BlockEnd
from cbp_compress.models.generating import IN_PARTS
from cbp_compress.packing.evaluation import Inputs, try_model
from cbp_compress.packing.module_state import batch_norms

_MOST_LAYERS = 8  # an Inception module has 6, and a stage of blocks has more


def _is_stack(module: nn.Module) -> bool:
    return type(module).forward in (nn.Sequential.forward, nn.Module.forward)


def _layer_count(module: nn.Module) -> int:
    return sum(isinstance(inner, LAYERS) for inner in module.modules())


def _candidates(parent: nn.Module, prefix: str = "") -> Iterator[str]:
    """A block is a small module with a forward of its own, or a layer with the weightless ones after it."""
    open_layer = None
    for name, module in parent.named_children():
        count = _layer_count(module)
        if not count:
            follows = _is_stack(parent) and open_layer and not isinstance(module, nn.Dropout)
            open_layer = prefix + name if follows else open_layer
            continue
        if open_layer:
            yield open_layer
        open_layer = prefix + name
        if count > (1 if _is_stack(module) or hasattr(module, IN_PARTS) else _MOST_LAYERS):
            yield from _candidates(module, f"{prefix}{name}.")
            open_layer = None
    if open_layer:
        yield open_layer


@contextmanager
def hooked(model: nn.Module, names: Sequence[str], hook: Callable[..., Any], first: bool = False) -> Iterator[None]:
    """Calls hook(name, module, inputs, output) after each of the named modules. `first` goes before other hooks."""
    handles = [model.get_submodule(name).register_forward_hook(partial(hook, name), prepend=first) for name in names]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def find_blocks(model: nn.Module, example: Tensor | Inputs, with_first: bool = False) -> list[str]:
    """The blocks that run once and give one tensor, which nothing changes afterwards. The first and
    last are left out: the first layer is not constrained, and the output has a loss of its own."""
    if marked := [name for name, module in model.named_modules() if isinstance(module, BlockEnd)]:
        return marked[not with_first :]
    outputs: list[tuple[str, Any, int]] = []
    candidates, runs = list(_candidates(model)), Counter[str]()

    def keep(name: str, module: nn.Module, inputs: Any, output: Any) -> None:
        runs[name] += 1
        # A bare layer's mean is of no account where a BatchNorm follows, so the block ends after that.
        if (
            name in norms
            and outputs
            and inputs[0] is outputs[-1][1]
            and isinstance(model.get_submodule(outputs[-1][0]), LAYERS)
        ):
            outputs[-1] = name, output, output._version
        elif name in candidates:
            outputs.append((name, output, getattr(output, "_version", 0)))

    norms = batch_norms(model)
    with hooked(model, list(dict.fromkeys([*candidates, *norms])), keep):
        try_model(model, example)
    return [
        name
        for name, output, version in outputs[not with_first : -1]
        if runs[name] == 1 and isinstance(output, Tensor) and output.is_floating_point() and output._version == version
    ]
