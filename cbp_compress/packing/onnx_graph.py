"""The packed model as an ONNX graph. It holds the packed bits, and standard operators unpack them at load."""

from typing import Any

import numpy as np
import onnx
import onnxruntime
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.cpus import compute_threads
from cbp_compress.data.outputs import MULTI_LABEL
from cbp_compress.errors import InputError
from cbp_compress.packing.bits import WORDS
from cbp_compress.packing.packed_model import OPSET, Input, PackedModel, PackedTensor
from cbp_compress.packing.shell import Shell

IR_VERSION = 8
MOST_BYTES = 2**31 - 2**24  # protobuf's limit on one file, less room for the graph


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[TensorProto] = []
        self.shared: dict[PackedTensor, str] = {}

    def initializer(self, name: str, values: NDArray[Any]) -> str:
        self.initializers.append(numpy_helper.from_array(values, name))
        return name

    def constant(self, values: Any, dtype: type) -> str:
        array: NDArray[Any] = np.array(values, dtype)
        key = PackedTensor(array.dtype.name, array.shape, array.tobytes())
        if key not in self.shared:
            self.shared[key] = self.initializer(f"#k{len(self.shared)}", array)
        return self.shared[key]

    def op(self, op: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        output = output or f"#u{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [output], **attributes))
        return output

    def unpacked_codes(self, name: str, tensor: PackedTensor) -> str:
        """A row of bytes is a whole number of codes: one byte for 1, 2 or 4 bits, three bytes for 3."""
        base, bits, dense = len(tensor.levels), int(tensor.bits), tensor.encoding == "digits"
        per_row, width = WORDS[base] if dense else (8, 3) if bits == 3 else (8 // bits, 1)
        rows = np.frombuffer(tensor.data + bytes(-len(tensor.data) % width), np.uint8).reshape(-1, width)
        words = self.initializer(f"{name}#data", rows)
        dtype = np.int32 if dense else np.uint32 if width == 3 else np.uint8
        if dtype != np.uint8:
            words = self.op("Cast", words, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))
        if width == 3:
            words = self.op("MatMul", words, self.constant([[1], [1 << 8], [1 << 16]], dtype))
        if dense:
            shifted = self.op("Div", words, self.constant([base**place for place in range(per_row)], dtype))
            codes = self.op("Mod", shifted, self.constant(base, dtype))
        else:
            shifted = self.op("BitShift", words, self.constant(range(0, 8 * width, bits), dtype), direction="RIGHT")
            codes = self.op("BitwiseAnd", shifted, self.constant(2**bits - 1, dtype))
        if len(rows) * per_row > tensor.count:
            flat = self.op("Reshape", codes, self.constant([-1], np.int64))
            codes = self.op("Slice", flat, self.constant([0], np.int64), self.constant([tensor.count], np.int64))
        indices = self.op("Cast", codes, to=TensorProto.INT32)
        levels = self.op("Gather", self.constant(tensor.levels, np.float32), indices)
        return self.op("Reshape", levels, self.constant(tensor.shape, np.int64))

    def tensor(self, name: str, tensor: PackedTensor) -> None:
        # Not DequantizeLinear: onnxruntime would run that on every call, and folds these once.
        if tensor.encoding == "float16":
            self.op("Cast", self.initializer(f"{name}#data", tensor.stored()), output=name, to=TensorProto.FLOAT)
        elif not tensor.scale:
            self.initializer(name, tensor.stored())
        else:
            if tensor.levels:
                unscaled = self.unpacked_codes(name, tensor)
            else:
                unscaled = self.op("Cast", self.initializer(f"{name}#data", tensor.stored()), to=TensorProto.FLOAT)
            scale = self.initializer(f"{name}#scale", tensor.scales().astype(tensor.scale_type))
            if tensor.scale_type != "float32":
                scale = self.op("Cast", scale, to=TensorProto.FLOAT)
            self.op("Mul", unscaled, scale, output=name)

    def plain_tensor(self, name: str, tensor: PackedTensor) -> None:
        """In forms that every importer knows: whole numbers of a step where the levels allow it, else floats."""
        steps = tensor.whole_levels()
        if not tensor.scale or steps is None:
            self.initializer(name, tensor.values())
            return
        numbers = np.array(steps[0], np.int8)[tensor.stored()] if tensor.levels else tensor.stored()
        scale = np.broadcast_to(tensor.scales().flatten() / np.float32(steps[1]), tensor.shape[:1])
        parts = {"data": numbers, "scale": scale, "zero": np.zeros(len(scale), np.int8)}
        self.op(
            "DequantizeLinear", *(self.initializer(f"{name}#{k}", v) for k, v in parts.items()), output=name, axis=0
        )


def value_info(name: str, given: Input, axes: str = "") -> onnx.ValueInfoProto:
    """Its free axes are named after `axes`, or after itself."""
    shape = ["batch", *(size or f"{axes or name}_axis{axis}" for axis, size in enumerate(given.shape, 1))]
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(given.dtype)), shape)


def to_onnx(model: PackedModel, plain: bool = False, named: bool = False) -> onnx.ModelProto:
    """With `named`, its inputs and outputs have the model's own names, where it has any, and it has its shell."""
    about = model.metadata
    shell = Shell(about.shell, len(model.inputs), len(model.outputs)) if named and about.shell else None
    own = dict(zip(model.inputs, shell.inputs if shell else about.inputs if named else (), strict=False))
    size = sum(max(t.nbytes, t.count * plain) for t in model.tensors.values())
    if size > MOST_BYTES:
        raise InputError(f"This model would take {size:,} bytes as ONNX, which holds 2 GB at most. Use the .cbp file.")
    graph = _Graph()
    for name, tensor in model.tensors.items():
        (graph.plain_tensor if plain else graph.tensor)(name, tensor)
    for node in model.nodes:
        made = helper.make_node(node.op, [own.get(name, name) for name in node.inputs], node.outputs)
        for name, value in node.attributes.items():
            made.attribute.append(
                helper.make_attribute(name, value, attr_type=onnx.AttributeProto.INTS if value == () else None)
            )
        graph.nodes.append(made)
    classified = "logits" if model.metadata.output in ("logits", MULTI_LABEL) else "probabilities"
    single = classified if model.metadata.preprocessing else "output"
    names = [single] if len(model.outputs) == 1 else [f"output{index}" for index in range(len(model.outputs))]
    names = shell.outputs if shell else list(about.outputs) if named and about.outputs else names
    for name, value in zip(names, model.outputs, strict=True):
        graph.op("Identity", own.get(value, value), output=name)

    inputs = [value_info(own.get(name, name), each, name) for name, each in model.inputs.items()]
    outputs = [helper.make_empty_tensor_value_info(name) for name in names]
    proto = helper.make_model(
        helper.make_graph(graph.nodes, "cbp", inputs, outputs, graph.initializers),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="cbp-compress",
    )
    return shell.around(proto) if shell else proto


def open_session(model: bytes) -> Any:
    """Raises onnxruntime's own errors, which share no base class."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = compute_threads()
    # Sessions take turns in `validate`, and idle ones that spin would slow the one at work.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
