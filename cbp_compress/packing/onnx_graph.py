"""The packed model as an ONNX graph. It holds the packed bits, and standard operators unpack them at load."""

from typing import Any

import numpy as np
import onnx
import onnxruntime
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.cpus import compute_threads
from cbp_compress.packing.packed_model import INPUT, OPSET, PackedModel, PackedTensor

IR_VERSION = 8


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
        """A row of bytes is a whole number of codes: one byte for 1 or 2 bits, three bytes for 3."""
        width = 3 if tensor.bits == 3 else 1
        rows = np.frombuffer(tensor.data + bytes(-len(tensor.data) % width), np.uint8).reshape(-1, width)
        words, dtype = self.initializer(f"{name}#data", rows), np.uint32 if width == 3 else np.uint8
        if width == 3:
            widened = self.op("Cast", words, to=TensorProto.UINT32)
            words = self.op("MatMul", widened, self.constant([[1], [1 << 8], [1 << 16]], dtype))
        shifts = self.constant(range(0, 8 * width, tensor.bits), dtype)
        shifted = self.op("BitShift", words, shifts, direction="RIGHT")
        codes = self.op("BitwiseAnd", shifted, self.constant(2**tensor.bits - 1, dtype))
        if rows.size * 8 > tensor.count * tensor.bits:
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
            if tensor.encoding == "codes":
                unscaled = self.unpacked_codes(name, tensor)
            else:
                unscaled = self.op("Cast", self.initializer(f"{name}#data", tensor.stored()), to=TensorProto.FLOAT)
            self.op("Mul", unscaled, self.initializer(f"{name}#scale", tensor.scales()), output=name)


def to_onnx(model: PackedModel) -> onnx.ModelProto:
    graph = _Graph()
    for name, tensor in model.tensors.items():
        graph.tensor(name, tensor)
    for node in model.nodes:
        made = helper.make_node(node.op, node.inputs, node.outputs)
        for name, value in node.attributes.items():
            made.attribute.append(
                helper.make_attribute(name, value, attr_type=onnx.AttributeProto.INTS if value == () else None)
            )
        graph.nodes.append(made)
    single = "logits" if model.metadata.preprocessing else "output"
    names = [single] if len(model.outputs) == 1 else [f"output{index}" for index in range(len(model.outputs))]
    for name, value in zip(names, model.outputs, strict=True):
        graph.op("Identity", value, output=name)

    inputs = [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, ["batch", *model.input_shape])]
    outputs = [helper.make_empty_tensor_value_info(name) for name in names]
    return helper.make_model(
        helper.make_graph(graph.nodes, "cbp", inputs, outputs, graph.initializers),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="cbp-compress",
    )


def open_session(model: bytes) -> Any:
    """Raises onnxruntime's own errors, which share no base class."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = compute_threads()
    # Sessions take turns in `validate`, and idle ones that spin would slow the one at work.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
