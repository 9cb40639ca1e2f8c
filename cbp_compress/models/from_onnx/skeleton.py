"""Takes the weights out of an ONNX file, wherever they are. Each gets a key, and an output in each row."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.models.from_onnx.layers import layer_label
from cbp_compress.packing.own_graph.uses import CONVOLUTIONS, Readers, Use
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.protos import attributes_of, graphs_in, names_read, refill, rename, subgraphs_of

_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE)
_FEWEST_WEIGHTS, _LEAST_DEPTH = 32, 3  # a smaller layer would grow by its scales and the nodes that unpack it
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


@dataclass
class Taken:
    tensors: dict[str, PackedTensor] = field(default_factory=dict)
    layers: list[str] = field(default_factory=list)
    left: dict[str, tuple[int, str]] = field(default_factory=dict)  # what stays float: its numbers, and why

    def _key(self, name: str, values: np.ndarray, readers: Readers, is_an_output: bool) -> tuple[str, np.ndarray, bool]:
        """With its values as they are stored, and whether they are transposed."""
        uses = list(readers.uses(name)) if values.ndim > 1 else []
        rows, is_turned = _as_rows(values, uses[0]) if uses else (values, False)
        is_finite, is_a_vector = bool(np.isfinite(values).all()), values.size in values.shape
        if uses and is_finite and values.size >= _FEWEST_WEIGHTS and rows[0].size >= _LEAST_DEPTH:
            self.layers.append(f"{layer_label(name, uses[0].node.name, uses[0].node.op_type, self._names())}.weight")
            return self.layers[-1], rows, is_turned
        if uses or (not is_a_vector and values.size >= _FEWEST_WEIGHTS):
            self.left[name] = values.size, "too small to gain" if uses and is_finite else "no layer's weights"
        (_, node, slot), *others = readers.of[name] or [(None, onnx.NodeProto(), 0)]
        is_a_bias = slot == 2 and node.op_type in _WITH_A_BIAS and attributes_of(node).get("beta", 1) == 1
        if is_a_bias and not others and not is_an_output and (weight := node.input[1]) in self.layers:
            is_its_own = len(readers.of[weight]) == 1 and values.shape == self.tensors[weight].shape[:1]
            if is_its_own and attributes_of(node).get("alpha", 1) == 1:
                return weight.replace(".weight", ".bias"), values, False
        is_worth_it = values.size >= _FEWEST_NUMBERS and values.dtype == np.float32
        return f"{'_p' if is_a_vector and is_finite else '#c'}{len(self.tensors)}" * is_worth_it, values, False

    def _names(self) -> set[str]:
        return {key.rpartition(".")[0] for key in self.layers}

    def take(self, graph: onnx.GraphProto, constants: Collection[str], fed: Collection[str], weights: bool) -> None:
        """Either the weights of this graph's layers, or all else. The latter goes by the keys of the former."""
        readers, outputs = Readers(graph, constants), {x.name for each in graphs_in(graph) for x in each.output}
        read = outputs | {name for node in graph.node for name in names_read(node)}
        gone, renamed, restoring = set[str](), dict[str, str](), list[onnx.NodeProto]()
        for name, tensor in _constants(graph):
            is_a_weight = len(tensor.dims) > 1 and any(readers.uses(name))
            if tensor.data_type not in _FLOATS or name in fed or name not in read or is_a_weight != weights:
                continue
            values = numpy_helper.to_array(tensor)
            key, rows, is_turned = (
                self._key(name, values, readers, name in outputs) if values.size else ("", values, False)
            )
            if not key:
                continue
            self.tensors[key], source = PackedTensor.plain(np.ascontiguousarray(rows, np.float32)), key
            steps: list[tuple[str, list[str], dict[str, int]]] = [("Transpose", [], {})] * is_turned
            if (rows.T if is_turned else rows).shape != values.shape:
                shape = numpy_helper.from_array(np.array(values.shape, np.int64))
                restoring.append(helper.make_node("Constant", [], [f"{key}#shape"], value=shape))
                steps.append(("Reshape", [f"{key}#shape"], {}))
            steps += [("Cast", [], {"to": tensor.data_type})] * (tensor.data_type != TensorProto.FLOAT)
            for number, (op, more, attributes) in enumerate(
                steps := steps or [("Identity", [], {})] * (name in outputs), 1
            ):
                result = name if number == len(steps) else f"{key}#{number}"
                restoring.append(helper.make_node(op, [source, *more], [source := result], **attributes))  # type: ignore[arg-type]
            gone.add(name)
            renamed |= {} if steps else {name: key}
        refill(graph.node, [*restoring, *(x for x in graph.node if x.op_type != "Constant" or x.output[0] not in gone)])
        for each in (graph.initializer, graph.input, graph.value_info):
            refill(each, (x for x in each if x.name not in gone))
        rename(graph, renamed)


def take_the_weights(model: onnx.ModelProto, fed: Collection[str]) -> Taken:
    """`model` becomes the skeleton. An initializer that is `fed` is only a default."""
    taken, constants = Taken(), {name for graph in graphs_in(model.graph) for name, _ in _constants(graph)} - set(fed)

    def visit(graph: onnx.GraphProto, weights: bool) -> None:
        taken.take(graph, constants, fed, weights)  # which makes its nodes anew
        for inner in (inner for node in graph.node for inner in subgraphs_of(node)):
            visit(inner, weights)

    for weights in (True, False):
        visit(model.graph, weights)
    layers, readers = set(taken.layers), Readers(model.graph, constants)
    places = {name: n for n, node in enumerate(_in_running_order(model.graph)) for name in node.output}
    taken.layers.sort(key=lambda key: places[max(next(readers.uses(key)).node.output)])
    taken.tensors = {key: taken.tensors[key] for key in taken.layers} | {
        k: x for k, x in taken.tensors.items() if k not in layers
    }
    return taken


def _in_running_order(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        for inner in subgraphs_of(node):
            yield from _in_running_order(inner)
        yield node
