"""Up to version 3, a model that came as an ONNX file has a *shell*: that file's names, types, metadata and tail, around
one node that stands for the network."""

import base64
import zlib

import onnx
from google.protobuf.message import DecodeError

from cbp_compress.errors import InputError
from cbp_compress.packing.protos import tensors_of

METADATA_KEY = "cbp_compress"  # of the ONNX files that are written here
NETWORK = "CbpNetwork"
_MOST_BYTES = 1 << 26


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
