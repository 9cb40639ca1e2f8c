"""model.onnx: the graph with its packed bits, and what the file says about itself."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.packing.packed_model import Input, Metadata, PackedModel, PackedTensor
from cbp_compress.packing.to_onnx.file import VERSION, onnx_bytes
from cbp_compress.packing.to_onnx.graph import value_info
from cbp_compress.packing.to_onnx.shell import METADATA_KEY
from cbp_compress.packing.unpacking.bits import unpack_bits
from cbp_compress.packing.unpacking.gaps import Layout, check_layout
from cbp_compress.packing.unpacking.stored import data_size


def save_onnx(model: PackedModel, path: StrPath, *, plain: bool = False) -> None:
    """Write one ONNX file with the packed bits, the preprocessing and the class names inside.

    `plain` spends a byte on each weight, and has only operators that every importer knows.
    """
    write_whole(Path(path), onnx_bytes(model, plain))


@dataclass(frozen=True)
class OnnxContents:
    metadata: Metadata
    inputs: dict[str, Input]
    layers: dict[str, PackedTensor]
    layer_bytes: dict[str, int]  # without their scales
    other_bytes: int  # of the tensors that are no layer's weight
    network: bytes  # the file, less any shell


def _take_off_the_shell(graph: onnx.GraphProto, network: dict[str, Any]) -> None:
    before, after = network["around"]
    del graph.node[len(graph.node) - after :], graph.node[:before], graph.input[:], graph.output[:]
    graph.input.extend(
        value_info(name, Input(tuple(shape), dtype)) for name, (shape, dtype) in network["inputs"].items()
    )
    graph.output.extend(map(helper.make_empty_tensor_value_info, network["outputs"]))


def _layer(data: bytes, scale: bytes, form: list[Any]) -> PackedTensor:
    """Up to version 3, its data lay as in a .cbp file."""
    unsaid: list[Any] = ["float32", None]
    encoding, shape, levels, scale_type, layout = form + unsaid[len(form) - 3 :]
    tensor = PackedTensor(encoding, tuple(shape), b"", scale, tuple(levels), scale_type)
    if not layout:
        return replace(tensor, data=data[: data_size(encoding, tensor.count, len(levels))])
    check_layout(layout := Layout(*layout), tensor)
    fields = unpack_bits(data, layout.bits, layout.rows * layout.width * 8 // layout.bits)
    fields = fields.reshape(layout.rows, layout.width, -1).transpose(0, 2, 1) if layout.planar else fields
    codes = np.zeros(256, np.uint8)
    codes[list(layout.fields)] = range(len(levels))
    return tensor.with_symbols(codes[fields.reshape(layout.rows, -1)[:, : tensor.count // layout.rows]])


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
        if "network" in about:
            _take_off_the_shell(proto.graph, about["network"])
        inputs = {
            name: Input(
                tuple(axis.dim_value for axis in kind.shape.dim[1:]),
                helper.tensor_dtype_to_np_dtype(kind.elem_type).name,
            )
            for name, kind in ((value.name, value.type.tensor_type) for value in proto.graph.input)
        }
        metadata, layers, sizes = Metadata.from_json(about), {}, {}
        for name, form in zip(metadata.layers, about["forms"], strict=True):
            data = raw.pop(name if form[0] == "float32" else f"{name}#data")
            layers[name], sizes[name] = _layer(data, raw.pop(f"{name}#scale", b""), form), len(data)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or was edited: its layers are not as it says. Export it again.") from error
    return OnnxContents(metadata, inputs, layers, sizes, sum(map(len, raw.values())), proto.SerializeToString())
