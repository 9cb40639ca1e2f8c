"""Any exporter's ONNX file in one form: opset 18, float32, a free batch axis, and its constants folded."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, external_data_helper, inliner, numpy_helper, version_converter
from onnxscript import optimizer

from cbp_compress.errors import InputError, first_line, some
from cbp_compress.files import read_bytes
from cbp_compress.packing.packed_model import FREE, INPUT_TYPES, OPSET, Input
from cbp_compress.packing.protos import (
    copy_of,
    graphs_in,
    nodes_in,
    opset_of,
    put_in_order,
    refill,
    tensors_of,
    type_of,
)
from cbp_compress.packing.to_onnx.graph import MOST_BYTES
from cbp_compress.packing.to_onnx.shell import METADATA_KEY
from cbp_compress.quiet import without_warnings

_OWN_CONSTANTS_FROM = 4  # the IR version: before it, every initializer had to be an input
_OLDEST_OPSET = 7  # before it, broadcasting had other rules
_QUANTIZED = re.compile("[Qq]uantize|^QLinear|^QGemm|^QAttention|Integer|NBits|Bnb4")  # in operators' names
_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
_TAGS_AFTER_THE_VERSION = b"\x12\x1a\x22\x28\x32\x3a\x42"


def is_onnx(path: Path) -> bool:
    """Also by its first bytes, since the hub's cache has files without a suffix."""
    if not path.is_file():
        return False
    start = read_bytes(path, 9).ljust(9)
    is_protobuf = start[0] == 8 and start[2] in _TAGS_AFTER_THE_VERSION and start[8:] != b"{"  # safetensors has that
    return is_protobuf or path.suffix.lower() == ".onnx"


@dataclass(frozen=True)
class OnnxFile:
    path: Path
    original: onnx.ModelProto  # with its functions inlined, and without the inputs that have defaults
    defaults: tuple[onnx.ValueInfoProto, ...] = ()

    def whole(self) -> onnx.ModelProto:
        """A copy, with those inputs."""
        model = copy_of(self.original)
        model.graph.input.extend(self.defaults)
        return model

    @property
    def takes_batches(self) -> bool:
        """As far as its inputs' shapes tell."""
        return all(x.type.tensor_type.shape.dim for x in self.original.graph.input)

    @property
    def inputs(self) -> dict[str, Input]:
        """As the network takes them: any type that it lacks comes as float32."""
        found = {}
        for value in self.original.graph.input:
            dtype = type_of(value).name
            shape = tuple(max(FREE, axis.dim_value) for axis in value.type.tensor_type.shape.dim[1:])
            found[value.name] = Input(shape, dtype if dtype in INPUT_TYPES else "float32")
        return found

    @property
    def batch(self) -> int:
        """Its fixed size, or FREE."""
        return max(FREE, *(int(x.type.tensor_type.shape.dim[0].dim_value) for x in self.original.graph.input))


def _external_file(tensor: TensorProto, path: Path) -> Path:
    location = next((entry.value for entry in tensor.external_data if entry.key == "location"), "")
    target = (path.parent / location).resolve()
    # In the hub's cache both files are links into one other folder.
    if not any(map(target.is_relative_to, (path.parent.resolve(), path.resolve().parent))) or not target.is_file():
        raise InputError(
            f"{path} keeps weights in '{location}', which is no file beside it. Copy both into one folder: "
            "weights are read from nowhere else."
        )
    return target


def external_files(path: Path) -> list[Path]:
    """Those that hold its weights."""
    try:
        tensors = tensors_of(onnx.load_from_string(read_bytes(path)).graph)
    except DecodeError:  # read_onnx_file says so
        return []
    return sorted({_external_file(x, path) for x in tensors if external_data_helper.uses_external_data(x)})


def _load_external_data(model: onnx.ModelProto, path: Path) -> None:
    for tensor in filter(external_data_helper.uses_external_data, tensors_of(model.graph)):
        target = _external_file(tensor, path)
        next(entry for entry in tensor.external_data if entry.key == "location").value = target.name
        external_data_helper.load_external_data_for_tensor(tensor, str(target.parent))
        tensor.data_location = TensorProto.DEFAULT
        del tensor.external_data[:]


def read_onnx_file(path: Path) -> OnnxFile:
    try:
        model = onnx.load_from_string(read_bytes(path))
        _load_external_data(model, path)
        if sum(tensor.ByteSize() for tensor in tensors_of(model.graph)) > MOST_BYTES:
            raise InputError(f"{path} has over 2 GB of weights, which is more than can be read. Give a smaller model.")
        model = inliner.inline_local_functions(model) if model.functions else model
        put_in_order(model.graph)
    except (DecodeError, ValueError, RuntimeError, onnx.checker.ValidationError) as error:
        raise InputError(f"{path} is no intact ONNX file ({first_line(error)}). Export or download it again.") from None
    constants = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in constants]  # old exporters list both
    defaults = [
        value for value in model.graph.input if value.name in constants and model.ir_version >= _OWN_CONSTANTS_FROM
    ]
    refill(model.graph.input, inputs)
    model.ir_version = max(model.ir_version, _OWN_CONSTANTS_FROM)
    if not (inputs and model.graph.node and model.graph.output):
        raise InputError(f"{path} holds no ONNX graph with inputs and outputs. Export or download it again.")
    quantized = sorted({node.op_type for node in nodes_in(model.graph) if _QUANTIZED.search(node.op_type)})
    matrices = (x for x in tensors_of(model.graph) if len(x.dims) > 1)
    is_mostly_float = (
        sum(math.prod(x.dims) * (1 if x.data_type in (TensorProto.FLOAT, *_OTHER_FLOATS) else -1) for x in matrices) > 0
    )
    if (quantized and not is_mostly_float) or any(entry.key == METADATA_KEY for entry in model.metadata_props):
        raise InputError(
            f"{path} is already quantized ({some(quantized) if quantized else 'by cbp-compress'}). "
            "Give the float model that it was made from."
        )
    if opset_of(model).version < _OLDEST_OPSET:
        raise InputError(f"{path} has opset {opset_of(model).version}. Export it again with opset 11 or later.")
    for value in inputs:
        if not value.type.tensor_type.elem_type or type_of(value).kind not in "fiubV":
            raise InputError(
                f"The input '{value.name}' of {path} is no tensor of numbers, and --data holds only those. Export the "
                "model without the step that reads it."
            )
    return OnnxFile(path, model, tuple(defaults))


def _as_opset_18(model: onnx.ModelProto) -> onnx.ModelProto:
    if opset_of(model).version <= OPSET:
        return version_converter.convert_version(model, OPSET)
    # Later opsets add types, and operators that the standard defines by older ones.
    newer = sorted(
        {("", x.op_type) for x in nodes_in(model.graph) if not x.domain and not onnx.defs.has(x.op_type, OPSET)}
    )
    if newer:
        typed = onnx.shape_inference.infer_shapes(model)
        model = inliner.inline_selected_functions(typed, newer, inline_schema_functions=True)
    for node in nodes_in(model.graph):
        if not node.domain and onnx.defs.has(node.op_type, OPSET):
            known = onnx.defs.get_schema(node.op_type, OPSET).attributes
            kept = [attribute for attribute in node.attribute if attribute.name in known]
            del node.attribute[:]
            node.attribute.extend(kept)
    opset_of(model).version = OPSET
    return model


def _in_float32(model: onnx.ModelProto) -> None:
    for tensor in tensors_of(model.graph):
        if tensor.data_type in _OTHER_FLOATS:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for attribute in (x for node in nodes_in(model.graph) if node.op_type == "Cast" for x in node.attribute):
        if attribute.name == "to" and attribute.i in _OTHER_FLOATS:
            attribute.i = TensorProto.FLOAT
    for graph in graphs_in(model.graph):
        del graph.value_info[:]
        for value in (*graph.input, *graph.output):
            if value.type.tensor_type.elem_type in _OTHER_FLOATS:
                value.type.tensor_type.elem_type = TensorProto.FLOAT


def normalised(file: OnnxFile) -> onnx.ModelProto:
    """Its inputs are those of `file.inputs`, and its outputs have float32 for any other float."""
    model = copy_of(file.original)
    for value, taken in zip(model.graph.input, file.inputs.values(), strict=True):
        for axis, size in enumerate((FREE, *taken.shape)):
            if size == FREE:
                value.type.tensor_type.shape.dim[axis].dim_param = f"{value.name}#{axis}"
    for value in model.graph.output:
        if value.type.HasField("tensor_type"):
            value.type.tensor_type.ClearField("shape")
    del model.graph.value_info[:]
    try:
        with without_warnings(logging.CRITICAL):
            model = _as_opset_18(model)
            _in_float32(model)
            optimizer.fold_constants(model, onnx_shape_inference=True, input_size_limit=MOST_BYTES)
    except Exception as error:  # these libraries' errors share no base class
        raise InputError(
            f"{file.path} cannot be brought to opset {OPSET} ({first_line(error)}). Export it again with that opset."
        ) from error
    return model
