"""From a skeleton to a whole ONNX model with packed weights, and back."""

import base64
import json

import onnx
from google.protobuf.message import DecodeError
from onnx import helper

from cbp_compress.packing.packed_model import Node, PackedModel
from cbp_compress.packing.protos import attributes_of, names_read, nodes_in, refill, tensors_of
from cbp_compress.packing.to_onnx.builder import MICROSOFT, Builder
from cbp_compress.packing.to_onnx.shell import METADATA_KEY
from cbp_compress.packing.unpacking.gaps import Gap, Template

_REPLACED = "replaced"  # in the metadata: by their places, the nodes that packed forms stand for


def nodes_of(skeleton: onnx.ModelProto) -> tuple[Node, ...]:
    """Enough of each to choose the weights' forms by."""
    return tuple(
        Node(x.op_type if not x.domain else x.domain, tuple(names_read(x)), tuple(x.output), attributes_of(x))
        for x in skeleton.graph.node
    )


def bound(skeleton: onnx.ModelProto, graph: Builder) -> onnx.ModelProto:
    """In place. Its last property has the nodes that are gone."""
    own, made = list(skeleton.graph.node), {tuple(node.output): node for node in graph.of_activations}
    gone = {n: node for n, node in enumerate(own) if made.get(tuple(node.output)) is not graph.kept[tuple(node.output)]}
    for node in (node for node in gone.values() if tuple(node.output) in made):
        made[tuple(node.output)].name = node.name
    refill(skeleton.graph.node, [*graph.of_weights, *graph.of_activations])
    skeleton.graph.initializer.extend(graph.initializers)
    if any(x.domain == MICROSOFT for x in skeleton.graph.node) and all(
        x.domain != MICROSOFT for x in skeleton.opset_import
    ):
        skeleton.opset_import.append(helper.make_opsetid(MICROSOFT, 1))
    texts = {n: base64.b64encode(node.SerializeToString()).decode() for n, node in gone.items()}
    skeleton.metadata_props.add(key=METADATA_KEY, value=json.dumps({_REPLACED: texts}))
    return skeleton


def skeleton_of(model: PackedModel, template: Template) -> bytes:
    """From the model.onnx that a .cbp file holds, so that it need not hold the graph twice. Raises ValueError."""
    try:
        whole = b"".join(bytes(x.size(model.tensors[x.tensor])) if isinstance(x, Gap) else x for x in template)
        proto = onnx.load_from_string(whole)
        about = json.loads(next(x.value for x in proto.metadata_props if x.key == METADATA_KEY))
        gone = {int(n): onnx.NodeProto.FromString(base64.b64decode(text)) for n, text in about[_REPLACED].items()}
    except (DecodeError, StopIteration, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError("its ONNX graph is malformed") from None
    graph, ours = proto.graph, {*model.tensors, *(name for node in gone.values() for name in node.output)}
    nodes = [x for x in graph.node if not any(name in ours or name.startswith("#u") for name in x.output)]
    for place, node in sorted(gone.items()):
        nodes.insert(place, node)
    refill(graph.node, nodes)
    refill(graph.initializer, (x for x in graph.initializer if not _is_ours(x.name, model)))
    refill(proto.metadata_props, (x for x in proto.metadata_props if x.key != METADATA_KEY))
    if all(node.domain != MICROSOFT for node in nodes_in(graph)):
        refill(proto.opset_import, (x for x in proto.opset_import if x.domain != MICROSOFT))
    if any(tensor.external_data for tensor in tensors_of(graph)):
        raise ValueError("its ONNX graph reads other files")
    return bytes(proto.SerializeToString())


def _is_ours(initializer: str, model: PackedModel) -> bool:
    return initializer.startswith("#k") or initializer.removesuffix("#data").removesuffix("#scale") in model.tensors
