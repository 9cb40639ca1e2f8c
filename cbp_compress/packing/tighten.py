"""The smallest form of a packed model, for runs with a limit on its size."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cbp_compress.packing import entropy
from cbp_compress.packing.packed_model import SCALE, SHIFT, Node, PackedModel, PackedTensor
from cbp_compress.packing.unpacking.bits import WORDS

EXACT = 23  # bits of a float32's fraction
_WIDE_LAYER, _MOST_EXTRA_BITS = 1024, 3  # channels, which get no extra bits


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


def tighten(model: PackedModel) -> PackedModel:
    """With its BatchNorms merged, and three or five levels as digits."""
    model = merge_norms(model)
    as_digits = {
        name: PackedTensor.from_codes(x.stored(), x.levels, x.scales(), dense=True)
        for name, x in model.tensors.items()
        if len(x.levels) in WORDS
    }
    return replace(model, tensors=model.tensors | as_digits)


def _with_fraction(numbers: bytes, bits: int) -> bytes:
    """Float32 numbers, rounded to so many bits of fraction."""
    words, dropped = np.frombuffer(numbers, "<u4"), max(0, EXACT - bits)
    rounded = words + (1 << dropped >> 1) >> dropped << dropped
    return bytes(np.where(np.isfinite(rounded.view("<f4")), rounded, words).astype("<u4").tobytes())


def with_precision(model: PackedModel, bits: int, parameters: Collection[str]) -> PackedModel:
    """The scales, the BatchNorms and the other float32 `parameters`, rounded to so many bits of fraction. Constants and
    buffers may be positions or frequencies, and stay exact.

    Where a layer has a quarter of the channels, each bears four times the signal, and so gets one more bit.
    """
    is_learned = {name: name in parameters or name.endswith((SCALE, SHIFT)) for name in model.tensors}
    parts = {name: "scale" for name, x in model.tensors.items() if x.scale and x.scale_type == "float32"}
    parts |= {name: "data" for name, x in model.tensors.items() if x.encoding == "float32" and is_learned[name]}
    tensors = dict(model.tensors)
    for name, part in parts.items():
        numbers = getattr(tensors[name], part)
        extra = np.clip(round(math.log(_WIDE_LAYER / max(1, len(numbers) // 4), 4)), 0, _MOST_EXTRA_BITS)
        rounded, tensor = _with_fraction(numbers, bits + int(extra)), tensors[name]
        tensors[name] = replace(tensor, scale=rounded) if part == "scale" else replace(tensor, data=rounded)
    return replace(model, tensors=tensors)


def entropy_coded(model: PackedModel) -> PackedModel:
    """Every tensor that gets smaller by it."""
    weights = {name: tensor for name, tensor in model.tensors.items() if tensor.scale}
    blobs = entropy.encode([tensor.symbols() for tensor in weights.values()])
    coded = {name: replace(x, coded=blob) for (name, x), blob in zip(weights.items(), blobs, strict=True)}
    return replace(model, tensors=model.tensors | {name: x for name, x in coded.items() if len(x.coded) < len(x.data)})
