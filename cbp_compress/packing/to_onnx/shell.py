"""The shell of a model that came as an ONNX file: that file's names, types, metadata and tail, around one node that
stands for the network. A .cbp file carries it, so that the ONNX file that is made from it replaces the original."""

import base64
import zlib
from collections.abc import Iterator

import onnx
from google.protobuf.message import DecodeError

from cbp_compress.errors import InputError

METADATA_KEY = "cbp_compress"  # of the ONNX files that are written here
NETWORK = "CbpNetwork"
_MOST_BYTES = 1 << 26


def subgraphs_of(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [graph for x in node.attribute for graph in ([x.g] if x.HasField("g") else x.graphs)]


def graphs_in(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    """Itself too."""
    yield graph
    for inner in (inner for node in graph.node for inner in subgraphs_of(node)):
        yield from graphs_in(inner)


def tensors_of(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    for each in graphs_in(graph):
        sparse = list(each.sparse_initializer)
        yield from each.initializer
        for attribute in (attribute for node in each.node for attribute in node.attribute):
            yield from [attribute.t] if attribute.HasField("t") else attribute.tensors
            sparse += [attribute.sparse_tensor] if attribute.HasField("sparse_tensor") else attribute.sparse_tensors
        yield from (part for tensor in sparse for part in (tensor.values, tensor.indices))


def encoded(shell: onnx.ModelProto) -> str:
    if shell.ByteSize() > _MOST_BYTES:
        raise InputError("The model's tail and metadata take over 64 MB. Export it without its post-processing.")
    return base64.b64encode(zlib.compress(shell.SerializeToString(), 9)).decode()


class Shell:
    def __init__(self, text: str, inputs: int, outputs: int) -> None:
        """For a network with so many of each."""
        try:
            self.model = onnx.load_from_string(zlib.decompressobj().decompress(base64.b64decode(text), _MOST_BYTES))
            (self.place,) = (n for n, node in enumerate(self.model.graph.node) if node.op_type == NETWORK)
            node = self.model.graph.node[self.place]
            self.inputs, self.outputs = list(node.input), list(node.output)
            reads_files = any(tensor.external_data for tensor in tensors_of(self.model.graph))
            if reads_files or self.model.functions or (len(self.inputs), len(self.outputs)) != (inputs, outputs):
                raise ValueError
        except (ValueError, zlib.error, DecodeError):
            raise InputError("The model's record of its original ONNX file is damaged. Export it again.") from None

    def around(self, network: onnx.ModelProto) -> onnx.ModelProto:
        """`network` has this shell's names for its inputs and outputs."""
        graph = self.model.graph
        after = graph.node[self.place + 1 :]
        del graph.node[self.place :]
        graph.node.extend([*network.graph.node, *after])
        graph.initializer.extend(network.graph.initializer)
        self.model.ir_version = network.ir_version
        return self.model
