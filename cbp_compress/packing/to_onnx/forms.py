"""The form that each weight takes in model.onnx, by what onnxruntime's CPU kernels do quickly and in little memory."""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from itertools import accumulate

from cbp_compress.packing.packed_model import Node, PackedModel, PackedTensor
from cbp_compress.packing.to_onnx.builder import SHIFTS
from cbp_compress.packing.to_onnx.parts import is_of_the_encoder

# A convolution with constant float weights takes onnxruntime's blocked kernels, which are a quarter faster, and several
# times for a depthwise one. So some layers are expanded at load: up to this share of the weights, or else up to this
# number of them.
_EXPANDED_SHARE, _EXPANDED_ANYWAY = 1 / 50, 1 << 18
_EXPANDED_OTHERS = 1 << 20  # recurrent weights and those in a branch, which would else be rearranged at every call
# Beyond these shares, a small model would peak above its float file. A tiny one is lost in onnxruntime's own memory.
_MOST_OF_THE_USUAL, _MOST_OF_THE_OTHERS, _TINY = 1 / 3, 0.8, 1 << 15
_SMALL_LINEAR = 1 << 14  # weights. A larger linear layer gains nothing by it.
NIBBLE_BLOCKS = (128, 64, 32, 16)  # each has a scale in memory, so the largest that wastes little is taken
NIBBLE_ZERO = 8  # the field that MatMulNBits takes for 0


class Form(Enum):
    EXPANDED = auto()  # to float32, once at load
    LOOKED_UP = auto()  # the levels are gathered at each call: of a table, only the rows that are read
    NIBBLES = auto()  # under MatMulNBits, whose 2 and 8 bits take several times as long as its 4
    HALF_BYTES = auto()  # int8 under the same, with each byte read as two weights of 4 bits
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


def _first_that_fit(names: Iterable[str], model: PackedModel, room: float) -> list[str]:
    listed = list(dict.fromkeys(names))
    sizes = accumulate(model.tensors[name].count for name in listed)
    return [name for name, size in zip(listed, sizes, strict=True) if size <= room]


def _expanded(model: PackedModel, weights: Mapping[str, PackedTensor], linear: set[str], tables: set[str]) -> set[str]:
    """Depthwise layers gain most. Then come the first convolutions, which have the most positions. They follow each
    other, since onnxruntime copies the activations between an expanded one and a packed one."""
    total = sum(x.count for x in weights.values())
    by_size = sorted(weights.keys() - tables, key=lambda name: (weights[name].count, name))
    kernels = [x.inputs[1] for x in model.nodes if x.op == "Conv" and x.inputs[1] in weights]
    planes = [name for name in kernels if len(weights[name].shape) == 4]
    usual = [name for name in planes if weights[name].shape[1] == 1] + planes
    usual += [x for x in by_size if x in kernels or (x in linear and weights[x].count <= _SMALL_LINEAR)]
    others = [name for name in by_size if name not in linear and name not in kernels]
    room = max(min(_EXPANDED_ANYWAY, max(_TINY, _MOST_OF_THE_USUAL * total)), _EXPANDED_SHARE * total)
    other_room = min(_EXPANDED_OTHERS, max(_TINY, _MOST_OF_THE_OTHERS * total))
    return {*_first_that_fit(usual, model, room), *_first_that_fit(others, model, other_room)}


def _read_for_each_token(model: PackedModel) -> set[str]:
    """The weights of a decoder. To dequantize one takes ten times as long as to multiply a single token by it."""
    if not model.metadata.generation:
        return set()
    once = {value for value, name in zip(model.outputs, model.metadata.outputs, strict=True) if is_of_the_encoder(name)}
    for node in reversed(model.nodes):
        once.update(node.inputs if once.intersection(node.outputs) else ())
    return {name for outputs, name in linear_weights(model).items() if once.isdisjoint(outputs)}


def choose_forms(model: PackedModel, opset: int) -> dict[str, Form]:
    weights = {name: x for name, x in model.tensors.items() if x.scale}
    linear, tables = set(linear_weights(model).values()), {x.inputs[0] for x in model.nodes if is_lookup(x, model)}
    expanded, stepped = _expanded(model, weights, linear, tables), _read_for_each_token(model)

    def form_of(name: str, tensor: PackedTensor) -> Form:
        if name in expanded:
            return Form.EXPANDED
        if name in linear and _fits_nibbles(tensor) and opset >= SHIFTS:
            return Form.NIBBLES
        if name in stepped and not tensor.levels and not 2 * tensor.shape[1] % NIBBLE_BLOCKS[-1]:
            return Form.HALF_BYTES
        return Form.DEQUANTIZED if name not in tables and tensor.whole_levels() else Form.LOOKED_UP

    return {name: form_of(name, tensor) for name, tensor in weights.items()}
