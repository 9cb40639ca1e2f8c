"""model.onnx with what it says about itself, whole or as the template that model.cbp holds."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import Message
from onnx import helper, numpy_helper

from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.to_onnx.graph import filled, model_proto, node_proto, value_info, with_gaps
from cbp_compress.packing.to_onnx.parts import parts_of
from cbp_compress.packing.to_onnx.shell import METADATA_KEY, Shell
from cbp_compress.packing.unpacking.gaps import Gap, Template

VERSION = 4  # of what it says about itself
MODEL_ONNX = "model.onnx"
_MOST_SHAPE_VALUES = 1024  # in a constant that a shape may depend on
_LENGTH_DELIMITED = 2  # protobuf's wire type

Pieces = list[bytes | Gap]


def _output_types(model: PackedModel) -> Sequence[onnx.ValueInfoProto]:
    """From the graph with float weights, since onnx does not know onnxruntime's own operators."""
    inputs, constants = [value_info(name, each) for name, each in model.inputs.items()], []
    for name, x in model.tensors.items():
        dtype = "float32" if x.scale or x.encoding == "float16" else x.encoding
        if x.count <= _MOST_SHAPE_VALUES and not x.scale:
            constants.append(numpy_helper.from_array(x.values(), name))
        else:
            inputs.append(
                helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), x.shape)
            )
    ends = [helper.make_node("Identity", [name], [f"#output{number}"]) for number, name in enumerate(model.outputs)]
    outputs = [helper.make_empty_tensor_value_info(node.output[0]) for node in ends]
    graph = helper.make_graph([*map(node_proto, model.nodes), *ends], "", inputs, outputs, constants)
    return list(onnx.shape_inference.infer_shapes(model_proto(graph), data_prop=True).graph.output)


def _form(model: PackedModel, key: str, gaps: Mapping[str, Gap], plain: bool) -> list[Any]:
    tensor, gap = model.tensors[key], gaps.get(f"{key}#data")
    if plain:
        return ["int8" if tensor.scale and tensor.whole_levels() else "float32", tensor.shape, (), "float32", None]
    return [tensor.encoding, tensor.shape, tensor.levels, tensor.scale_type, gap and gap.layout]


def _described(model: PackedModel, plain: bool) -> tuple[onnx.ModelProto, dict[str, Gap]]:
    proto, gaps = with_gaps(model, plain, named=True)
    about = {"version": VERSION, "forms": [_form(model, key, gaps, plain) for key in model.metadata.layers]}
    if model.skeleton:
        about |= json.loads(proto.metadata_props.pop().value)
    elif model.metadata.shell:
        shell = Shell(model.metadata.shell, len(model.inputs), len(model.outputs))
        inputs = {name: [x.shape, x.dtype] for name, x in zip(shell.inputs, model.inputs.values(), strict=True)}
        around = [shell.place, len(shell.model.graph.node) - shell.place - 1]
        about["network"] = {"around": around, "inputs": inputs, "outputs": shell.outputs}
    else:
        for output, typed in zip(proto.graph.output, _output_types(model), strict=True):
            output.type.CopyFrom(typed.type)
    # The metadata comes last, where deflate finds it again in that of the .cbp file.
    about |= replace(model.metadata, shell="").to_json()
    proto.metadata_props.add(key=METADATA_KEY, value=json.dumps(about, separators=(",", ":")))
    return proto, gaps


def onnx_bytes(model: PackedModel, plain: bool = False) -> bytes:
    return bytes(filled(*_described(model, plain), model).SerializeToString())


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def template_of(proto: onnx.ModelProto, gaps: Mapping[str, Gap], model: PackedModel) -> Template:
    """The very bytes that protobuf would write once the gaps are filled. It writes fields in the order of their
    numbers, and before each inner message its length."""

    def spliced(message: Message, name: str, values: Sequence[Pieces]) -> Pieces:
        number, before, after = message.DESCRIPTOR.fields_by_name[name].number, type(message)(), type(message)()
        for part, is_dropped in ((before, number.__le__), (after, number.__ge__)):
            part.CopyFrom(message)
            for field, _ in message.ListFields():
                if is_dropped(field.number):
                    part.ClearField(field.name)
        pieces: Pieces = [before.SerializeToString()]
        for value in values:
            size = sum(x.size(model.tensors[x.tensor]) if isinstance(x, Gap) else len(x) for x in value)
            pieces += [_varint(number << 3 | _LENGTH_DELIMITED) + _varint(size), *value]
        return [*pieces, after.SerializeToString()]

    tensors = [
        spliced(x, "raw_data", [[gaps[x.name]]]) if x.name in gaps else [x.SerializeToString()]
        for x in proto.graph.initializer
    ]
    whole, joined = spliced(proto, "graph", [spliced(proto.graph, "initializer", tensors)]), Pieces()
    for is_gap, run in groupby(whole, lambda x: isinstance(x, Gap)):
        pieces: list[Any] = list(run)
        joined += pieces if is_gap else [b"".join(pieces)]
    return tuple(joined)


def _files(model: PackedModel) -> tuple[dict[str, onnx.ModelProto], dict[str, Gap]]:
    proto, gaps = _described(model, plain=False)
    return parts_of(proto) if model.metadata.is_a_folder else {MODEL_ONNX: proto}, gaps


def onnx_files(model: PackedModel) -> dict[str, bytes]:
    """Those that model.cbp unpacks to, by name."""
    protos, gaps = _files(model)
    return {name: filled(proto, gaps, model).SerializeToString() for name, proto in protos.items()}


def with_its_onnx(model: PackedModel) -> PackedModel:
    protos, gaps = _files(model)
    others = {name: pieces for name, pieces in model.files.items() if name not in protos}
    return replace(model, files=others | {name: template_of(proto, gaps, model) for name, proto in protos.items()})


def cbp_bytes(model: PackedModel) -> bytes:
    """model.cbp as it is shipped."""
    return to_bytes(with_its_onnx(model))
