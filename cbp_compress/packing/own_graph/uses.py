"""Which layers a constant is the weight of."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import onnx

from cbp_compress.packing.protos import attributes_of, graphs_in

CONVOLUTIONS, RECURRENT = ("Conv", "FusedConv"), ("LSTM", "GRU", "RNN")
PRODUCTS = ("MatMul", "Gemm", "FusedMatMul", "FusedGemm", "Attention")
TABLES = ("Gather", "EmbedLayerNormalization")
# By operator, the inputs that hold weights.
_SLOTS = {
    **dict.fromkeys((*CONVOLUTIONS, "ConvTranspose", "DeformConv"), (1,)),
    **dict.fromkeys((*PRODUCTS, "Einsum"), (0, 1)),
    **dict.fromkeys(RECURRENT, (1, 2)),
    **{"Gather": (0,), "EmbedLayerNormalization": (2, 3, 4)},
}
# They only rearrange their first input. So does a Gather at constant places.
MOVES = ("Identity", "Cast", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "Split", "Pad")


class Use(NamedTuple):
    graph: onnx.GraphProto  # that the node is in
    node: onnx.NodeProto
    slot: int
    turned: bool  # transposed on the way
    direct: bool  # or else it was rearranged on the way

    @property
    def is_table(self) -> bool:
        return self.node.op_type in TABLES

    @property
    def has_outputs_last(self) -> bool:
        """Whether the constant is a matrix with an output in each column."""
        flag = attributes_of(self.node).get("transB" if self.slot else "transA", 0)
        return self.turned != (self.node.op_type in PRODUCTS and bool(self.slot) != bool(flag))


class Readers:
    """Of the values of one graph, also inside its branches and loops."""

    def __init__(self, graph: onnx.GraphProto, constants: Collection[str] = ()) -> None:
        self._constants, self.of = constants, defaultdict[str, list[tuple[onnx.GraphProto, onnx.NodeProto, int]]](list)
        for inner in graphs_in(graph):
            for node in inner.node:
                for slot, name in enumerate(node.input):
                    self.of[name].append((inner, node, slot))

    def uses(self, name: str, turned: bool = False, direct: bool = True) -> Iterator[Use]:
        for graph, node, slot in self.of[name]:
            op = node.op_type
            if op == "Concat" or (not slot and (op in MOVES or (op == "Gather" and node.input[1] in self._constants))):
                for output in node.output:
                    is_the_same = direct and op in ("Identity", "Cast")
                    yield from self.uses(output, turned != (op == "Transpose"), is_the_same)
            elif slot in _SLOTS.get(op, ()):
                yield Use(graph, node, slot, turned, direct)
