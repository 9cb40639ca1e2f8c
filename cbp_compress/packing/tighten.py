"""The smallest form of a packed model, for runs with a limit on its size."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from cbp_compress.packing import entropy
from cbp_compress.packing.packed_model import SCALE, SHIFT, Node, PackedModel, PackedTensor

_HALF_RANGE = 1e-5, 1e3  # float16 holds these with room for what training may change


def merge_norms(model: PackedModel) -> PackedModel:
    """Where a BatchNorm alone reads a layer, its scale goes into the weight's, and the layer's bias into its shift."""
    readers: dict[str, list[Node]] = defaultdict(list)
    for node in model.nodes:
        for name in node.inputs:
            readers[name].append(node)
    uses = Counter([*model.outputs, *(name for node in model.nodes for name in node.inputs)])
    tensors, changed = dict(model.tensors), dict[tuple[str, ...], Node | None]()
    for layer in model.nodes:
        if not (layer.op == "Conv" or (layer.op == "Gemm" and layer.attributes.get("transB") == 1)):
            continue
        x, key, *bias = layer.inputs
        if (
            uses[layer.outputs[0]] != 1
            or not (after := readers[layer.outputs[0]])
            or not after[0].inputs[-1].endswith(SCALE)
        ):
            continue
        norm = after[0].inputs[-1].removesuffix(SCALE)
        parts = [key, norm + SCALE, norm + SHIFT, *bias]
        if not all(name in tensors and uses[name] == 1 for name in parts) or not tensors[key].scale:
            continue
        gain = tensors.pop(norm + SCALE).values()
        merged = tensors[key].scales().flatten() * gain.flatten()
        tensors[key] = replace(tensors[key], scale=merged.astype("<f4").tobytes())
        for name in bias:
            shift = tensors[norm + SHIFT].values() + tensors.pop(name).values().reshape(gain.shape) * gain
            tensors[norm + SHIFT] = PackedTensor.plain(shift)
        changed[layer.outputs] = replace(layer, inputs=(x, key), outputs=after[0].outputs)
        changed[after[0].outputs] = None
    nodes = tuple(filter(None, (changed.get(node.outputs, node) for node in model.nodes)))
    gone = [name for name in model.tensors if name not in tensors and not name.endswith(SCALE)]
    metadata = replace(model.metadata, merged=tuple(gone))
    return replace(model, nodes=nodes, tensors=tensors, metadata=metadata, compact=True)


def _small(name: str, tensor: PackedTensor) -> bool:
    """Scales, shifts and biases."""
    return bool(tensor.scale) or (tensor.encoding == "float32" and name[0] != "#" and tensor.count in tensor.shape)


def fits_half(model: PackedModel) -> bool:
    for name, tensor in model.tensors.items():
        if _small(name, tensor):
            largest = np.abs(tensor.scales() if tensor.scale else tensor.values()).max(initial=0)
            if largest > _HALF_RANGE[1] or (tensor.scale and 0 < largest < _HALF_RANGE[0]):
                return False
    return True


def tight_tensor(tensor: PackedTensor, half: bool) -> PackedTensor:
    if tensor.encoding == "codes":
        tensor = PackedTensor.from_codes(tensor.stored(), tensor.levels, tensor.scales(), dense=True)
    return replace(tensor, scale=tensor.scales().astype("<f2").tobytes(), scale_type="float16") if half else tensor


def tighten(model: PackedModel, half: bool) -> PackedModel:
    """With `half`, scales, shifts and biases take 16 bits."""
    model = merge_norms(model)
    tensors = dict(model.tensors)
    for name, tensor in model.tensors.items():
        if tensor.scale:
            tensors[name] = tight_tensor(tensor, half)
        elif half and _small(name, tensor):
            tensors[name] = PackedTensor.plain(tensor.values().astype(np.float16))
    return replace(model, tensors=tensors)


def entropy_coded(model: PackedModel) -> PackedModel:
    """Every tensor that gets smaller by it."""
    weights = {name: tensor for name, tensor in model.tensors.items() if tensor.scale}
    blobs = entropy.encode([tensor.symbols() for tensor in weights.values()])
    coded = {name: replace(x, coded=blob) for (name, x), blob in zip(weights.items(), blobs, strict=True)}
    return replace(model, tensors=model.tensors | {name: x for name, x in coded.items() if len(x.coded) < len(x.data)})
