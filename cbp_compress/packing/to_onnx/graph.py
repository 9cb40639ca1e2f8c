"""The packed model as an ONNX graph, whose weights stay packed in onnxruntime's memory."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper

from cbp_compress.cpus import compute_threads
from cbp_compress.data.outputs import MULTI_LABEL
from cbp_compress.errors import InputError
from cbp_compress.packing.own_graph.binding import bound, nodes_of
from cbp_compress.packing.packed_model import OPSET, SCALE, SHIFT, Input, Node, PackedModel, PackedTensor
from cbp_compress.packing.protos import names_read
from cbp_compress.packing.to_onnx.builder import MICROSOFT, SCALES_BY_ROW, Builder
from cbp_compress.packing.to_onnx.forms import Form, choose_forms, is_lookup, linear_weights
from cbp_compress.packing.to_onnx.parts import BATCH
from cbp_compress.packing.to_onnx.shell import Shell
from cbp_compress.packing.to_onnx.weights import Weight
from cbp_compress.packing.unpacking.gaps import VALUES, Gap

IR_VERSION = 8
MOST_BYTES = 2**31 - 2**24  # protobuf's limit on one file, less room for the graph


def node_proto(node: Node) -> onnx.NodeProto:
    made = helper.make_node(node.op, node.inputs, node.outputs)
    for name, value in node.attributes.items():
        made.attribute.append(
            helper.make_attribute(name, value, attr_type=onnx.AttributeProto.INTS if value == () else None)
        )
    return made


def _proto_in(graph: Builder, node: Node) -> onnx.NodeProto:
    return graph.kept[node.outputs] if graph.kept else node_proto(node)


def _unscaled(graph: Builder, name: str) -> None:
    tensor = graph.tensors[name]
    is_half = tensor.encoding == "float16"
    data = graph.gap(name + "#data" * is_half, Gap(VALUES, name), tensor.encoding, tensor.shape)
    if is_half:
        graph.prepare("Cast", data, output=name, to=TensorProto.FLOAT)


def _plain(graph: Builder, name: str, tensor: PackedTensor, is_multiplied: bool) -> None:
    """In forms that every importer knows: whole numbers of a step where the levels allow it, else floats."""
    steps = tensor.whole_levels()
    if not tensor.scale or steps is None:
        graph.initializer(name, tensor.values())
        return
    numbers = np.array(steps[0], np.int8)[tensor.stored()] if tensor.levels else tensor.stored()
    data = graph.initializer(f"{name}#data", numbers)
    scale = np.broadcast_to(tensor.scales().flatten() / np.float32(steps[1]), tensor.shape[:1])
    # onnxruntime would fuse a DequantizeLinear with the MatMul, in 8-bit activations.
    if is_multiplied or graph.opset < SCALES_BY_ROW:
        scales = graph.initializer(f"{name}#scale", scale.reshape(-1, *[1] * (len(tensor.shape) - 1)))
        graph.prepare("Mul", graph.prepare("Cast", data, to=TensorProto.FLOAT), scales, output=name)
        return
    parts = {"scale": scale, "zero": np.zeros(len(scale), np.int8)}
    scale_and_zero = (graph.initializer(f"{name}#{part}", values) for part, values in parts.items())
    graph.prepare("DequantizeLinear", data, *scale_and_zero, output=name, axis=0)


class _Packed:
    """Puts each layer into the form that its weight takes."""

    def __init__(self, graph: Builder, model: PackedModel) -> None:
        self.graph, self.model, self.linear = graph, model, linear_weights(model)
        self.weights = {name: Weight(graph, name, form) for name, form in choose_forms(model, graph.opset).items()}
        self.readers, self.merged = defaultdict[str, list[Node]](list), set[tuple[str, ...]]()
        for node in model.nodes:
            for name in node.inputs:
                self.readers[name].append(node)

    def write(self) -> None:
        graph, model = self.graph, self.model
        for name in (name for name in model.tensors if name not in self.weights):
            _unscaled(graph, name)
        for node in (node for node in model.nodes if node.outputs not in self.merged):
            self._node(node)
        read = {*model.outputs, *(name for node in graph.of_activations for name in names_read(node))}
        is_idle = [x.op_type == "Transpose" and x.output[0] not in read for x in graph.of_activations]
        graph.of_activations = [x for x, idle in zip(graph.of_activations, is_idle, strict=True) if not idle]
        read = {*model.outputs, *(name for node in graph.of_activations for name in names_read(node))}
        for name, weight in self.weights.items():
            if name in read or f"{name}#data" not in graph.gaps:
                weight.dense(output=name)

    def _node(self, node: Node) -> None:
        linear = self.weights.get(self.linear.get(node.outputs, ""))
        kernel = self.weights.get(node.inputs[1]) if node.op == "Conv" else None
        if is_lookup(node, self.model):
            self.weights[node.inputs[0]].look_up(node.inputs[1], node.outputs[0])
        elif linear and linear.form is not Form.EXPANDED:
            bias = [name for name in node.inputs[2:] if name]
            product = linear.multiply(node.inputs[0], "" if bias else node.outputs[0])
            if bias:
                self.graph.compute("Add", product, *bias, output=node.outputs[0])
        elif kernel and kernel.form is Form.DEQUANTIZED and self._is_made_anew(node, kernel):
            self._convolution(node, kernel)
        else:
            self.graph.of_activations.append(_proto_in(self.graph, node))

    def _is_made_anew(self, node: Node, kernel: Weight) -> bool:
        """A convolution is, to be computed in slabs or with its BatchNorm."""
        return node.attributes.get("group", 1) == 1 if kernel.slab_count > 1 else not self.graph.kept

    def _per_channel(self, y: str, op: str, suffix: str) -> tuple[str | None, str]:
        """If nothing but a BatchNorm's `op` reads y, its numbers as a vector and its output."""
        after = self.readers[y] if y not in self.model.outputs else []
        if len(after) != 1 or after[0].op != op or not after[0].inputs[1].endswith(suffix):
            return None, y
        self.merged.add(after[0].outputs)
        return self.graph.prepare("Reshape", after[0].inputs[1], self.graph.constant([-1])), after[0].outputs[0]

    def _convolution(self, node: Node, kernel: Weight) -> None:
        """With its BatchNorm, which onnxruntime merges only into constant weights."""
        graph, bias, gain, shift, (y,) = self.graph, (*node.inputs, "")[2], None, None, node.outputs
        if not bias or bias in graph.tensors:
            gain, y = self._per_channel(y, "Mul", SCALE)
            shift, y = self._per_channel(y, "Add", SHIFT)
        if bias and gain:
            bias = graph.prepare("Mul", bias, gain)
        if shift:
            bias = graph.prepare("Add", bias, shift) if bias else shift

        def convolve(number: int, name: str) -> str:
            own = [kernel.slab(number, gain), *([kernel.slab_of(bias, number)] if bias else [])]
            return graph.compute(
                "Conv", node.inputs[0], *own, output=name, **{k: v for k, v in node.attributes.items() if v != ()}
            )

        kernel.in_slabs(convolve, 1, y)


def value_info(name: str, given: Input, axes: str = "", batch: str = "batch") -> onnx.ValueInfoProto:
    """Its free axes are named after `axes`, or after itself."""
    shape = [batch, *(size or f"{axes or name}_axis{axis}" for axis, size in enumerate(given.shape, 1))]
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(given.dtype)), shape)


def _output_names(model: PackedModel) -> list[str]:
    classified = "logits" if model.metadata.output in ("logits", MULTI_LABEL) else "probabilities"
    single = classified if model.metadata.preprocessing else "output"
    return [single] if len(model.outputs) == 1 else [f"output{index}" for index in range(len(model.outputs))]


def model_proto(graph: onnx.GraphProto) -> onnx.ModelProto:
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="cbp-compress")


def _renamed(nodes: Sequence[onnx.NodeProto], names: dict[str, str]) -> Sequence[onnx.NodeProto]:
    for node in nodes:
        node.input[:] = [names.get(name, name) for name in node.input]
    return nodes


def _write(graph: Builder, model: PackedModel, plain: bool) -> None:
    if not plain:
        return _Packed(graph, model).write()
    _check_size(sum(max(x.nbytes, x.count) for x in model.tensors.values()))
    multiplied = {x.inputs[x.op == "MatMul"] for x in model.nodes if x.op in ("Transpose", "MatMul")}
    for name, tensor in model.tensors.items():
        _plain(graph, name, tensor, (name in multiplied or bool(graph.kept)) and len(tensor.shape) == 2)
    graph.of_activations += (_proto_in(graph, node) for node in model.nodes)


def with_gaps(model: PackedModel, plain: bool = False, named: bool = False) -> tuple[onnx.ModelProto, dict[str, Gap]]:
    """The ONNX model, and by name the initializers that have no data yet. With `named`, its inputs and outputs have the
    model's own names, where it has any, and it is the file that the model came as."""
    if model.skeleton and (named or model.is_own_graph):
        graph = Builder(model.tensors, proto := onnx.load_from_string(model.skeleton))
        nodes, ends = nodes_of(proto), tuple(x.name for x in proto.graph.output)
        read = {name for node in nodes for name in node.inputs}
        _write(
            graph,
            replace(model, nodes=nodes, outputs=ends, tensors={k: x for k, x in model.tensors.items() if k in read}),
            plain,
        )
        return bound(proto, graph), graph.gaps
    about, graph = model.metadata, Builder(model.tensors)
    shell = Shell(about.shell, len(model.inputs), len(model.outputs)) if named and about.shell else None
    own = dict(zip(model.inputs, shell.inputs if shell else about.inputs if named else (), strict=False))
    _write(graph, model, plain)
    names = shell.outputs if shell else list(about.outputs) if named and about.outputs else _output_names(model)
    for name, value in zip(names, model.outputs, strict=True):
        graph.compute("Identity", value, output=name)
    made = _renamed([*graph.of_weights, *graph.of_activations], own)
    batch = BATCH if about.generation else "batch"
    inputs = [value_info(own.get(name, name), each, name, batch) for name, each in model.inputs.items()]
    outputs = [helper.make_empty_tensor_value_info(name) for name in names]
    proto = model_proto(helper.make_graph(made, "cbp", inputs, outputs, graph.initializers))
    proto = shell.around(proto) if shell else proto
    if any(node.domain for node in made) and MICROSOFT not in (x.domain for x in proto.opset_import):
        proto.opset_import.append(helper.make_opsetid(MICROSOFT, 1))
    return proto, graph.gaps


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"This model would take {size:,} bytes as ONNX, which holds 2 GB at most. Use the .cbp file.")


def filled(proto: onnx.ModelProto, gaps: dict[str, Gap], model: PackedModel) -> onnx.ModelProto:
    _check_size(sum(gap.size(model.tensors[gap.tensor]) for gap in gaps.values()))
    for tensor in proto.graph.initializer:
        if gap := gaps.get(tensor.name):
            tensor.raw_data = gap.filled(model.tensors[gap.tensor])
    return proto


def to_onnx(model: PackedModel, plain: bool = False, named: bool = False) -> onnx.ModelProto:
    return filled(*with_gaps(model, plain, named), model)


def open_session(model: bytes, optimized: bool = True) -> Any:
    """Raises onnxruntime's own errors, which share no base class."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    if not optimized:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = compute_threads()
    # Sessions take turns in `validate`, and idle ones that spin would slow the one at work.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
