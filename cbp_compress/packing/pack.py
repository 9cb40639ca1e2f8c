"""From a trained torch module to the packed model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from cbp_compress.errors import CBPError, InputError
from cbp_compress.memory import release_memory
from cbp_compress.packing.branches import FreeAxes, Shapes, resized
from cbp_compress.packing.capture import Exported, KnownGraph, capture
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model
from cbp_compress.packing.module_state import folded_batch_norms
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.own_graph.runner import runner_for
from cbp_compress.packing.packed_model import FREE, SCALE, Input, Metadata, PackedModel, PackedTensor
from cbp_compress.packing.parity import PARITY, check_parity, worst_error
from cbp_compress.packing.plain_module import moved, plain_torch
from cbp_compress.packing.tighten import tighten

_OTHER_BRANCH = 30 * PARITY  # beyond what any rounding explains
_NUDGE = 1 + 2**-22


def _arrays(model: nn.Module) -> dict[str, NDArray[Any]]:
    return {key: t.cpu().numpy() for key, t in (model.state_dict() | folded_batch_norms(model)).items()}


def _store(key: str, weight: NDArray[Any], storage: str) -> PackedTensor:
    if storage == "int8":
        return PackedTensor.int8(weight)
    if np.abs(weight).max() > np.finfo(storage).max:
        raise InputError(f"'{key}' has values beyond the range of {storage}. Keep it as int8 or float32.")
    return PackedTensor.plain(weight.astype(storage))


@plain_torch()
def pack_model(
    model: nn.Module,
    example: Inputs,
    constrained: Mapping[str, PackedTensor],
    layers: Sequence[str],
    keep_as: str,
    metadata: Metadata,
    free_axes: FreeAxes = (),
    tight: bool = False,
    warn: Callable[[str], None] | None = None,
) -> PackedModel:
    """`layers` are the keys of all planned weights; those not `constrained` are stored `keep_as`.

    `tight` asks for the smallest form. `warn` hears of sizes at which the files would not compute what torch does.
    `model` is left on the CPU, with the packed weights.
    """
    model, example = moved(model, "cpu").eval().requires_grad_(False), tuple(x.cpu() for x in example)
    form = Exported.of(model, example, free_axes)
    graph = capture(form.module, form.example, form.free_axes)
    metadata = replace(metadata, inputs=form.inputs, outputs=form.outputs) if form.inputs else metadata
    arrays = _arrays(model)
    if not constrained:  # a trial, which tells what the outputs do not depend on
        layers = [key for key in layers if key in graph.state]
    if lost := [key for key in layers if key not in graph.state]:
        raise CBPError(f"The captured graph does not read '{lost[0]}'. Keep the model's forward free of caches.")

    tensors, buffers = dict(graph.constants), dict(model.named_buffers())
    for key, shape in graph.state.items():
        values = arrays[key].reshape(shape)
        # A buffer may hold infinities, as a mask for attention does.
        if np.isnan(values).any() or (key not in buffers and np.isinf(values).any()):
            raise CBPError(f"'{key}' holds NaN or infinity, so training has diverged. Lower the learning rate.")
        plain = PackedTensor.plain(values)
        tensors[key] = constrained.get(key) or (_store(key, values, keep_as) if key in layers else plain)

    unused = [k for k in model.state_dict() if k not in tensors and k.rpartition(".")[0] + SCALE not in tensors]
    metadata = replace(metadata, layers=tuple(layers), unused=tuple(unused))
    first, *more = (
        Input(
            tuple(FREE if (index, axis) in form.free_axes else size for axis, size in enumerate(x.shape))[1:],
            str(x.dtype).removeprefix("torch."),
        )
        for index, x in enumerate(form.example)
    )
    packed = PackedModel(first.shape, graph.outputs, graph.nodes, tensors, metadata, first.dtype, tuple(more))
    packed = model.around(packed) if isinstance(model, KnownGraph) else packed
    for key in layers:
        model.get_parameter(key).copy_(torch.tensor(tensors[key].values()))
    release_memory(sum(x.nbytes for x in model.parameters()))
    packed = tighten(packed) if tight else packed
    _hold_to_torch(packed, model, example, free_axes)
    untraced = [] if form.inputs else graph.untraced  # a cache is tried at its own sizes
    if warn and untraced and (shapes := _other_branch(packed, model, _probes(example), untraced)):
        warn(
            f"The forward branches on the size of a free axis, and the files hold one branch only: for inputs of the "
            f"shape {' and '.join(map(str, shapes))} they differ from torch. Use them at sizes like the example's, or "
            "take the branch out of the model."
        )
    return packed


def _other_branch(packed: PackedModel, model: nn.Module, example: Inputs, trials: list[Shapes]) -> Shapes | None:
    """The first shapes at which both torch and the files run, and give different results."""
    run = runner_for(packed)
    for shapes in trials:
        inputs = resized(example, shapes)
        try:
            reference = [x.numpy().ravel() for x in tensors_in(try_model(model, inputs))]
            outputs = run(*(x.numpy() for x in inputs))
        except Exception:  # a refusal misleads nobody, and onnxruntime's errors share no base class
            continue
        if worst_error([x.ravel() for x in outputs], reference) > _OTHER_BRANCH:
            return shapes
    return None


def _probes(example: Inputs) -> Inputs:
    """Three of each input, where the capture saw two. A blank one would hide most faults."""
    generator, probes = torch.Generator().manual_seed(0), []
    for x in example:
        if x.is_floating_point() and x.min() == x.max():
            x = x + torch.rand(x.shape, generator=generator)
        probes.append(torch.cat([x[:1], x[-1:], x[:1].flip(-1) if x.is_floating_point() else x[:1]]).contiguous())
    return tuple(probes)


def _token_by_token(generator: Any, inputs: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The logits through the cache, after a prompt of two tokens."""
    step, tokens = generator.begin(inputs[:-1]), inputs[-1]
    return np.concatenate([step(x.copy()) for x in np.split(tokens, range(2, tokens.shape[1]), 1)], 1)


def _outputs(model: nn.Module, inputs: Inputs) -> list[NDArray[Any]]:
    return [leaf.numpy() for leaf in tensors_in(try_model(model, inputs))]


def parity_limit(model: nn.Module, inputs: Inputs) -> float:
    """A network that magnifies rounding errors may differ by as much as it does from itself, within reason. To tell
    that, its inputs and the rows that it looks up are changed in their last digits."""
    if isinstance(model, OwnGraph):
        return model.parity_limit(inputs)
    with ExitStack() as hooks:
        for table in (module for module in model.modules() if isinstance(module, nn.Embedding)):
            hooks.enter_context(table.register_forward_hook(lambda module, tokens, rows: rows * _NUDGE))
        nudged = _outputs(model, tuple(x * _NUDGE if x.is_floating_point() else x for x in inputs))
    return PARITY + min(4 * worst_error(nudged, _outputs(model, inputs)), 10 * PARITY)


def _hold_to_torch(packed: PackedModel, model: nn.Module, example: Inputs, free_axes: FreeAxes) -> None:
    if isinstance(model, OwnGraph):
        arrays, limit = [x.numpy() for x in example], parity_limit(model, example)
        return check_parity(lambda: runner_for(packed, model.steps)(*arrays), _outputs(model, example), limit)
    trials, opened = [_probes(example)], cache(partial(runner_for, packed))

    def run_packed(inputs: Inputs) -> Sequence[NDArray[Any]]:
        return opened()(*(x.numpy() for x in inputs))

    if free_axes:  # twice the size keeps whatever a size must divide by
        repeats = [[1 + ((index, axis) in free_axes) for axis in range(x.ndim)] for index, x in enumerate(example)]
        trials.append(tuple(x.repeat(times) for x, times in zip(trials[0], repeats, strict=True)))
    for inputs in trials:
        reference, limit = _outputs(model, inputs), parity_limit(model, inputs)
        check_parity(partial(run_packed, inputs), reference, limit)
    if packed.metadata.generation:
        check_parity(lambda: [_token_by_token(opened(), [x.numpy() for x in inputs])], reference, limit)


def try_export(
    model: nn.Module,
    example: Inputs,
    layers: Sequence[str],
    free_axes: FreeAxes = (),
    metadata: Metadata | None = None,
    warn: Callable[[str], None] | None = None,
) -> PackedModel:
    """Pack the float model, so that one that cannot be exported is known before it is trained."""
    return pack_model(copy.deepcopy(model), example, {}, layers, "int8", metadata or Metadata(), free_axes, warn=warn)


def float_note(packed: PackedModel) -> str | None:
    """Names what stays float32 though it could be smaller, if that is over a tenth of the bytes."""
    sizes = {
        name: tensor.nbytes
        for name, tensor in packed.tensors.items()
        if tensor.encoding == "float32" and name not in packed.metadata.layers
    }
    share = sum(sizes.values()) / sum(tensor.nbytes for tensor in packed.tensors.values())
    if share <= 0.1 or packed.is_own_graph:  # load has told of that one
        return None
    large = sorted(
        (n for n in sizes if packed.tensors[n].count not in packed.tensors[n].shape), key=lambda n: -sizes[n]
    )
    parts = [f"{name} ({sizes[name]:,} bytes)" for name in large[:3]]
    parts += (
        [f"biases, norms and the rest ({rest:,} bytes)"]
        if (rest := sum(sizes.values()) - sum(sizes[n] for n in large[:3]))
        else []
    )
    return f"{share:.0%} of the tensors' bytes stay float32: {', '.join(parts)}."


def with_float_weights(packed: PackedModel, model: nn.Module) -> PackedModel:
    """A trial's graph with `model`'s own tensors: the float model, in a form that runs without torch."""
    arrays = _arrays(model)
    tensors = {
        key: PackedTensor.plain(arrays[key].reshape(tensor.shape)) if key in arrays else tensor
        for key, tensor in packed.tensors.items()
    }
    return replace(packed, tensors=tensors)
