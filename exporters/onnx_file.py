"""model.onnx: the graph with its packed bits, and what the file says about itself."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import onnx
from google.protobuf.message import DecodeError
from onnx import helper

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.packing.onnx_graph import to_onnx, value_info
from cbp_compress.packing.packed_model import Input, Metadata, PackedModel, PackedTensor, data_size
from cbp_compress.packing.shell import METADATA_KEY, Shell

VERSION = 3


def save_onnx(model: PackedModel, path: StrPath, *, plain: bool = False) -> None:
    """Write one ONNX file with the packed bits, the preprocessing and the class names inside.

    `plain` spends a byte on each weight, for importers that cannot unpack the bits.
    """
    write_whole(Path(path), onnx_bytes(model, plain))


def onnx_bytes(model: PackedModel, plain: bool = False) -> bytes:
    proto = to_onnx(model, plain, named=True)
    if not model.metadata.shell:
        inferred = onnx.shape_inference.infer_shapes(proto, data_prop=True).graph.output
        for output, typed in zip(proto.graph.output, inferred, strict=True):
            output.CopyFrom(typed)
    layers = [model.tensors[key] for key in model.metadata.layers]
    version = max(2 * plain, replace(model.expanded(), ranges=()).version)
    forms: list[Any] = [[t.encoding, t.shape, t.levels, t.scale_type][: 2 + version] for t in layers]
    if plain:
        forms = [["int8" if t.scale and t.whole_levels() else "float32", t.shape, (), "float32"] for t in layers]
    about = {"version": version, **replace(model.metadata, shell="").to_json(), "forms": forms}
    if model.metadata.shell:
        shell = Shell(model.metadata.shell, len(model.inputs), len(model.outputs))
        inputs = {name: [x.shape, x.dtype] for name, x in zip(shell.inputs, model.inputs.values(), strict=True)}
        around = [shell.place, len(shell.model.graph.node) - shell.place - 1]
        about["network"] = {"around": around, "inputs": inputs, "outputs": shell.outputs}
    proto.metadata_props.add(key=METADATA_KEY, value=json.dumps(about, separators=(",", ":")))
    return bytes(proto.SerializeToString())


@dataclass(frozen=True)
class OnnxContents:
    metadata: Metadata
    inputs: dict[str, Input]
    layers: dict[str, PackedTensor]
    other_bytes: int  # of the tensors that are no layer's weight
    network: bytes  # the file, less any shell


def _take_off_the_shell(graph: onnx.GraphProto, network: dict[str, Any]) -> None:
    before, after = network["around"]
    del graph.node[len(graph.node) - after :], graph.node[:before], graph.input[:], graph.output[:]
    graph.input.extend(
        value_info(name, Input(tuple(shape), dtype)) for name, (shape, dtype) in network["inputs"].items()
    )
    graph.output.extend(map(helper.make_empty_tensor_value_info, network["outputs"]))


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
        metadata, layers = Metadata.from_json(about), {}
        for name, (encoding, shape, levels, *scale_type) in zip(metadata.layers, about["forms"], strict=True):
            data = raw.pop(name if encoding == "float32" else f"{name}#data")
            data = data[: data_size(encoding, math.prod(shape), len(levels))]
            layers[name] = PackedTensor(
                encoding, tuple(shape), data, raw.pop(f"{name}#scale", b""), tuple(levels), *scale_type
            )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged or was edited: its layers are not as it says. Export it again.") from error
    return OnnxContents(metadata, inputs, layers, sum(map(len, raw.values())), proto.SerializeToString())
