"""From a trained torch module to the packed model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from cbp_compress.errors import CBPError, InputError
from cbp_compress.packing.capture import capture
from cbp_compress.packing.evaluation import try_model
from cbp_compress.packing.module_state import SCALE, folded_batch_norms
from cbp_compress.packing.packed_model import Metadata, PackedModel, PackedTensor
from cbp_compress.packing.parity import PARITY, check_parity, worst_error


def _arrays(model: nn.Module) -> dict[str, NDArray[Any]]:
    return {key: t.cpu().numpy() for key, t in (model.state_dict() | folded_batch_norms(model)).items()}


def _store(key: str, weight: NDArray[Any], storage: str) -> PackedTensor:
    if storage == "int8":
        return PackedTensor.int8(weight)
    if np.abs(weight).max() > np.finfo(storage).max:
        raise InputError(f"'{key}' has values beyond the range of {storage}. Keep it as int8 or float32.")
    return PackedTensor.plain(weight.astype(storage))


def pack_model(
    model: nn.Module,
    example: Tensor,
    constrained: Mapping[str, PackedTensor],
    layers: Sequence[str],
    keep_as: str,
    metadata: Metadata,
) -> PackedModel:
    """`layers` are the keys of all Conv and Linear weights; those not `constrained` are stored `keep_as`."""
    model = copy.deepcopy(model).cpu().eval().requires_grad_(False)
    graph = capture(model, example.cpu())
    arrays = _arrays(model)
    if lost := [key for key in layers if key not in graph.state]:
        raise CBPError(f"The captured graph does not read '{lost[0]}'. Keep the model's forward free of caches.")

    tensors = dict(graph.constants)
    for key, shape in graph.state.items():
        values = arrays[key].reshape(shape)
        if not np.isfinite(values).all():
            raise CBPError(f"'{key}' holds NaN or infinity, so training has diverged. Lower the learning rate.")
        if key in constrained:
            tensors[key] = constrained[key]
            if not np.array_equal(tensors[key].values(), values):
                raise CBPError(
                    f"'{key}' is not on its levels: something besides CBP changed it. "
                    "CBP.step() updates every parameter, so use no other optimizer on this model."
                )
        else:
            tensors[key] = _store(key, values, keep_as) if key in layers else PackedTensor.plain(values)

    unused = [k for k in model.state_dict() if k not in tensors and k.rpartition(".")[0] + SCALE not in tensors]
    metadata = replace(metadata, layers=tuple(layers), unused=tuple(unused))
    packed = PackedModel(tuple(example.shape[1:]), graph.outputs, graph.nodes, tensors, metadata)
    for key in layers:
        model.get_parameter(key).copy_(torch.tensor(tensors[key].values()))
    _hold_to_torch(packed, model, example.cpu())
    return packed


def _hold_to_torch(packed: PackedModel, model: nn.Module, example: Tensor) -> None:
    if example.min() == example.max():  # a blank input would hide most faults
        example = example + torch.rand(example.shape, generator=torch.Generator().manual_seed(0))
    inputs = torch.cat([example[:1], example[-1:], example[:1].flip(-1)])  # three, where the capture saw two

    def run(x: Tensor) -> list[NDArray[Any]]:
        return [leaf.numpy() for leaf in tree_leaves(try_model(model, x.clone())) if isinstance(leaf, Tensor)]

    reference = run(inputs)
    # A network that magnifies rounding errors may differ by as much as it does from itself, within reason.
    rounding = worst_error(run(inputs * (1 + 2**-22)), reference)
    check_parity(packed, inputs.contiguous().numpy(), reference, PARITY + min(4 * rounding, 10 * PARITY))


def try_export(model: nn.Module, example: Tensor, layers: Sequence[str]) -> PackedModel:
    """Pack the float model, so that one that cannot be exported is known before it is trained."""
    return pack_model(model, example, {}, layers, "int8", Metadata())


def with_float_weights(packed: PackedModel, model: nn.Module) -> PackedModel:
    """The same graph with `model`'s own tensors: the float model, in a form that runs without torch."""
    arrays = _arrays(model)
    tensors = {
        key: PackedTensor.plain(arrays[key].reshape(tensor.shape)) if key in arrays else tensor
        for key, tensor in packed.tensors.items()
    }
    return replace(packed, tensors=tensors)
