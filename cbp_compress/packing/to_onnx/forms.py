"""The form that each weight takes in model.onnx, by what onnxruntime's CPU kernels do quickly and in little memory."""

import math
from collections import defaultdict
from enum import Enum, auto

from cbp_compress.packing.packed_model import Node, PackedModel, PackedTensor
from cbp_compress.packing.to_onnx.builder import SHIFTS

# A convolution with constant float weights takes onnxruntime's blocked kernels, which are a quarter faster, and several
# times for a depthwise one. So the smallest layers are expanded at load: as many as make up this share of the weights,
# or else up to this number of them.
_EXPANDED_SHARE, _EXPANDED_ANYWAY = 1 / 50, 1 << 18
_EXPANDED_OTHERS = 1 << 20  # recurrent weights and those in a branch, which would else be rearranged at every call
# Beyond these shares, a small model would peak above its float file. A tiny one is lost in onnxruntime's own memory.
_MOST_OF_THE_USUAL, _MOST_OF_THE_OTHERS, _TINY = 1 / 3, 0.8, 1 << 15
_SMALL_LINEAR = 1 << 14  # weights. A larger linear layer gains nothing by it.
NIBBLE_ZERO = 8  # the field that MatMulNBits takes for 0


class Form(Enum):
    EXPANDED = auto()  # to float32, once at load
    LOOKED_UP = auto()  # the levels are gathered at each call: of a table, only the rows that are read
    NIBBLES = auto()  # under MatMulNBits, whose 2 and 8 bits take several times as long as its 4
    DEQUANTIZED = auto()  # by DequantizeLinear at each call


def linear_weights(model: PackedModel) -> dict[tuple[str, ...], str]:
    """By a node's outputs, the packed matrix W with which it computes x Wᵀ."""

    def is_matrix(name: str) -> bool:
        return name in model.tensors and bool(model.tensors[name].scale) and len(model.tensors[name].shape) == 2

    turned = {
        x.outputs[0]: x.inputs[0]
        for x in model.nodes
        if x.op == "Transpose" and is_matrix(x.inputs[0]) and x.attributes.get("perm", (1, 0)) == (1, 0)
    }
    found = {x.outputs: turned[x.inputs[1]] for x in model.nodes if x.op == "MatMul" and x.inputs[1] in turned}
    plain = {"transA": 0, "transB": 1, "alpha": 1, "beta": 1}
    gemms = (x for x in model.nodes if x.op == "Gemm" and plain | {"transB": 0} | x.attributes == plain)
    return found | {x.outputs: x.inputs[1] for x in gemms if is_matrix(x.inputs[1])}


def is_lookup(node: Node, model: PackedModel) -> bool:
    table = model.tensors.get(node.inputs[0]) if node.op == "Gather" and not node.attributes.get("axis") else None
    return bool(table and table.scale and len(table.shape) == 2)


def _fits_nibbles(tensor: PackedTensor) -> bool:
    whole = tensor.whole_levels() if tensor.levels else None
    return bool(whole and min(whole[0]) >= -NIBBLE_ZERO and max(whole[0]) < NIBBLE_ZERO)


def choose_forms(model: PackedModel, opset: int) -> dict[str, Form]:
    weights = {name: x for name, x in model.tensors.items() if x.scale}
    linear, tables = set(linear_weights(model).values()), {x.inputs[0] for x in model.nodes if is_lookup(x, model)}
    forms = defaultdict[str, Form](lambda: Form.LOOKED_UP)
    total, kernels = sum(x.count for x in weights.values()), {x.inputs[1] for x in model.nodes if x.op == "Conv"}
    rooms = {
        True: max(min(_EXPANDED_ANYWAY, max(_TINY, _MOST_OF_THE_USUAL * total)), _EXPANDED_SHARE * total),
        False: min(_EXPANDED_OTHERS, max(_TINY, _MOST_OF_THE_OTHERS * total)),
    }
    for name, tensor in sorted(weights.items(), key=lambda pair: pair[1].count):
        is_usual = name in linear or name in kernels
        if name not in tables and tensor.count <= min(rooms[is_usual], _SMALL_LINEAR if name in linear else math.inf):
            forms[name] = Form.EXPANDED
            rooms[is_usual] -= tensor.count
        elif name in linear and _fits_nibbles(tensor) and opset >= SHIFTS:
            forms[name] = Form.NIBBLES
        elif name not in tables and tensor.whole_levels():
            forms[name] = Form.DEQUANTIZED
    return {name: forms[name] for name in weights}
