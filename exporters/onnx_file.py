"""The packed model as ONNX. The file holds the packed bits, and standard operators unpack them at load."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.packing.packed_model import INPUT, OPSET, Metadata, PackedModel, PackedTensor, data_size

IR_VERSION = 8
METADATA_KEY = "cbp_compress"
VERSION = 1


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


def save_onnx(model: PackedModel, path: StrPath) -> None:
    """Write one ONNX file with the packed bits, the preprocessing and the class names inside."""
    proto = to_onnx(model)
    inferred = onnx.shape_inference.infer_shapes(proto, data_prop=True).graph.output
    for output, typed in zip(proto.graph.output, inferred, strict=True):
        output.CopyFrom(typed)
    forms = [[t.encoding, t.shape, t.levels] for t in map(model.tensors.__getitem__, model.metadata.layers)]
    about = {"version": VERSION, **model.metadata.to_json(), "forms": forms}
    helper.set_model_props(proto, {METADATA_KEY: json.dumps(about, separators=(",", ":"))})
    write_whole(Path(path), proto.SerializeToString())


@dataclass(frozen=True)
class OnnxContents:
    metadata: Metadata
    input_shape: tuple[int, ...]
    layers: dict[str, PackedTensor]
    other_bytes: int  # of the tensors that are no layer's weight


def read_onnx(path: Path) -> OnnxContents:
    """What one of our ONNX files holds, read from its initializers."""
    try:
        proto = onnx.load_from_string(read_bytes(path))
    except DecodeError:
        raise InputError(f"{path} is neither a .cbp file nor an intact ONNX file. Give an exported model.") from None
    properties = {entry.key: entry.value for entry in proto.metadata_props}
    if METADATA_KEY not in properties:
        raise InputError(f"{path} was not exported by cbp-compress. Give a model.onnx or model.cbp of a run.")
    raw = {initializer.name: initializer.raw_data for initializer in proto.graph.initializer}
    try:
        about = json.loads(properties[METADATA_KEY])
        if about["version"] > VERSION:
            raise InputError(f"{path} was written by a newer release. Upgrade cbp-compress.")
        input_shape = tuple(axis.dim_value for axis in proto.graph.input[0].type.tensor_type.shape.dim[1:])
        metadata, layers = Metadata.from_json(about), {}
        for name, (encoding, shape, levels) in zip(metadata.layers, about["forms"], strict=True):
            data = raw.pop(name if encoding == "float32" else f"{name}#data")
            data = data[: data_size(encoding, math.prod(shape), len(levels))]
            layers[name] = PackedTensor(encoding, tuple(shape), data, raw.pop(f"{name}#scale", b""), tuple(levels))
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged or was edited: its layers are not as it says. Export it again.") from error
    return OnnxContents(metadata, input_shape, layers, sum(map(len, raw.values())))
