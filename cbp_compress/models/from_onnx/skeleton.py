"""Takes the weights out of an ONNX file, wherever they are. Each gets a key, and an output in each row."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.models.from_onnx.layers import layer_label
from cbp_compress.models.from_onnx.patterns import deflates_better_turned
from cbp_compress.packing.own_graph.uses import CONVOLUTIONS, Readers, Use
from cbp_compress.packing.packed_model import PackedTensor, layer_name
from cbp_compress.packing.protos import attributes_of, graphs_in, nodes_in, refill, rename, subgraphs_of

_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE)
_LEAST_DEPTH = 3  # weights of an output: with fewer, its scale would take as much as they do
_FEWEST_NUMBERS = 16  # of any other tensor that is taken out, so that it is rounded and deflated with its like
_WITH_A_BIAS = (*CONVOLUTIONS, "Gemm")


def _constants(graph: onnx.GraphProto) -> Iterator[tuple[str, TensorProto]]:
    yield from ((tensor.name, tensor) for tensor in graph.initializer)
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].HasField("t"):
            yield node.output[0], node.attribute[0].t


def _as_rows(values: np.ndarray, use: Use) -> tuple[np.ndarray, bool]:
    """And whether it was transposed for that."""
    op = use.node.op_type
    if op == "ConvTranspose" and use.direct and attributes_of(use.node).get("group", 1) == 1:
        return values.reshape(len(values), -1).T, True
    if op in (*CONVOLUTIONS, "ConvTranspose", "DeformConv"):
        return values, False
    matrix, is_turned = values.reshape(-1, values.shape[-1]), use.has_outputs_last and values.ndim == 2
    return matrix.T if is_turned else matrix, is_turned


def _restoring(key: str, rows: np.ndarray, is_turned: bool, tensor: TensorProto) -> list[onnx.NodeProto]:
    """The nodes that give the tensor's own layout and type again."""
    nodes = list[onnx.NodeProto]()

    def add(op: str, *more: str, **attributes: Any) -> None:
        source = nodes[-1].output[0] if nodes else key
        nodes.append(helper.make_node(op, [source, *more], [f"{key}#{len(nodes)}"], **attributes))

    shape = numpy_helper.from_array(np.array(tensor.dims, np.int64))
    is_reshaped = (rows.T if is_turned else rows).shape != tuple(tensor.dims)
    if is_turned:
        add("Transpose")
    if is_reshaped:
        add("Reshape", f"{key}#shape")
    if tensor.data_type != TensorProto.FLOAT:
        add("Cast", to=tensor.data_type)
    return [helper.make_node("Constant", [], [f"{key}#shape"], value=shape)] * is_reshaped + nodes


@dataclass
class Taken:
    names: Collection[str]  # of all the file's values, which no key may have but its own tensor's
    takes_tiny_layers: bool = False
    tensors: dict[str, PackedTensor] = field(default_factory=dict)
    layers: list[str] = field(default_factory=list)
    left: dict[str, tuple[int, str]] = field(default_factory=dict)  # what stays float: its numbers, and why

    def _layer_key(self, name: str, use: Use) -> str:
        others = (x for x in (*self.names, *self.layers) if x.endswith(".weight") and (x != name or x in self.layers))
        label = layer_label(name, use.node.name, use.node.op_type, set(map(layer_name, others)))
        self.layers.append(f"{label}.weight")
        return self.layers[-1]

    def _bias_key(self, name: str, values: np.ndarray, readers: Readers) -> str | None:
        """If nothing else reads it or its layer's weight. The fit may then move it."""
        if len(readers.of[name]) != 1:
            return None
        _, node, slot = readers.of[name][0]
        is_scaled = any(attributes_of(node).get(factor, 1) != 1 for factor in ("alpha", "beta"))
        if slot != 2 or node.op_type not in _WITH_A_BIAS or is_scaled or (weight := node.input[1]) not in self.layers:
            return None
        key, fits = f"{layer_name(weight)}.bias", values.shape == self.tensors[weight].shape[:1]
        return key if fits and len(readers.of[weight]) == 1 and (key == name or key not in self.names) else None

    def _stored(self, name: str, values: np.ndarray, readers: Readers) -> tuple[str | None, np.ndarray, bool]:
        """Its key if it is taken, its values as they are stored, and whether those are transposed."""
        use = next(readers.uses(name), None) if values.ndim > 1 else None
        is_finite, is_a_vector = bool(np.isfinite(values).all()), values.size in values.shape
        if use and is_finite:
            rows, is_turned = _as_rows(values, use)
            if self.takes_tiny_layers or rows[0].size >= _LEAST_DEPTH:
                return self._layer_key(name, use), rows, is_turned
            self.left[name] = values.size, "too small to gain"
        elif not is_a_vector and values.size >= _FEWEST_NUMBERS:
            self.left[name] = values.size, "no layer's weights"
        is_worth_it = values.size >= _FEWEST_NUMBERS and values.dtype == np.float32
        other = f"{'_p' if is_a_vector and is_finite else '#c'}{len(self.tensors)}" if is_worth_it else None
        if other and deflates_better_turned(values):
            return other, values.reshape(-1, values.shape[-1]).T, True
        return self._bias_key(name, values, readers) or other, values, False

    def take(self, graph: onnx.GraphProto, constants: Collection[str], weights: bool) -> None:
        """Either the weights of this graph's layers, or all else. The latter goes by the keys of the former."""
        readers, renamed, restoring = Readers(graph, constants), dict[str, str](), list[onnx.NodeProto]()
        outputs = {x.name for each in graphs_in(graph) for x in each.output}
        for name, tensor in _constants(graph):
            is_free = name in constants and readers.of[name] and name not in outputs and all(tensor.dims)
            is_a_weight = len(tensor.dims) > 1 and any(readers.uses(name))
            if tensor.data_type in _FLOATS and is_free and is_a_weight == weights:
                key, rows, is_turned = self._stored(name, numpy_helper.to_array(tensor), readers)
                if key:
                    self.tensors[key] = PackedTensor.plain(np.ascontiguousarray(rows, np.float32))
                    restoring += (nodes := _restoring(key, rows, is_turned, tensor))
                    renamed[name] = nodes[-1].output[0] if nodes else key
        refill(graph.node, (x for x in graph.node if x.op_type != "Constant" or x.output[0] not in renamed))
        for each in (graph.initializer, graph.input, graph.value_info):
            refill(each, (x for x in each if x.name not in renamed))
        rename(graph, renamed)
        refill(graph.node, [*restoring, *graph.node])
        for inner in (inner for node in graph.node for inner in subgraphs_of(node)):
            self.take(inner, constants, weights)


def take_the_weights(model: onnx.ModelProto, fed: Collection[str]) -> Taken:
    """`model` becomes the skeleton. An initializer that is `fed` is only a default."""
    constants = {name for graph in graphs_in(model.graph) for name, _ in _constants(graph)} - set(fed)
    names = {name for node in nodes_in(model.graph) for name in (*node.input, *node.output)}
    for takes_tiny_layers in (False, True):
        (taken := Taken(names, takes_tiny_layers)).take(model.graph, constants, weights=True)
        if taken.layers:
            break
    taken.take(model.graph, constants, weights=False)
    readers = Readers(model.graph, constants)
    places = {name: n for n, node in enumerate(_in_running_order(model.graph)) for name in node.output}
    taken.layers.sort(key=lambda key: places[max(next(readers.uses(key)).node.output)])
    taken.tensors = {key: taken.tensors[key] for key in taken.layers} | taken.tensors
    return taken


def _in_running_order(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        for inner in subgraphs_of(node):
            yield from _in_running_order(inner)
        yield node
