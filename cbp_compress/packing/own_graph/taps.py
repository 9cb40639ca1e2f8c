"""Brings a layer's inputs out as outputs of the graph, also from inside its branches and loops."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.packing.own_graph.uses import RECURRENT, Readers, Use
from cbp_compress.packing.packed_model import Node
from cbp_compress.packing.protos import attributes_of, subgraphs_of

_MARK = "#tap"


class Tap(NamedTuple):
    name: str  # of the value. It is empty if its branch was not taken, and a loop adds a first axis.
    key: str
    node: Node  # the layer
    slot: int

    @property
    def is_inside(self) -> bool:
        """A branch or a loop."""
        return "^" in self.name


def _source(use: Use) -> str:
    """What the weight is multiplied with, or for a table the places that are looked up."""
    node = use.node
    if node.op_type in RECURRENT and use.slot == 2:
        return str(next(filter(None, node.output[:2]), node.input[0]))
    return str(node.input[0 if use.slot else -1 if len(node.input) < 2 else 1])


def _brought_out(graph: onnx.GraphProto, in_loops: bool) -> list[str]:
    """The taps that are values of this graph by now."""
    names = []
    for node in graph.node:
        names += [name for name in node.output if name.startswith(_MARK)]
        if not (inner := subgraphs_of(node)) or not (node.op_type == "If" or in_loops):
            continue
        found = [{name.partition("^")[0]: name for name in _brought_out(each, in_loops)} for each in inner]
        for tap, name in (pair for each in found for pair in each.items()):
            for number, (each, own) in enumerate(zip(inner, found, strict=True)):
                if tap not in own:
                    nothing = numpy_helper.from_array(np.zeros(0, np.float32))
                    each.node.append(helper.make_node("Constant", [], [f"{name}-{number}"], value=nothing))
                each.output.append(
                    helper.make_tensor_value_info(own.get(tap, f"{name}-{number}"), TensorProto.FLOAT, None)
                )
            node.output.append(f"{name}^")
            names.append(f"{name}^")
    return names


def add_taps(model: onnx.ModelProto, keys: Collection[str], in_loops: bool = True) -> list[Tap]:
    """In place, to a skeleton. A value in a loop must have one shape at every turn, or the model will not run."""
    readers, taps = Readers(model.graph), dict[str, Tap]()
    for key, use in [(each, x) for each in keys for x in readers.uses(each)]:
        node, name = use.node, f"{_MARK}{len(taps)}"
        taps[name] = Tap(
            name, key, Node(node.op_type, tuple(node.input), tuple(node.output), attributes_of(node)), use.slot
        )
        use.graph.node.append(helper.make_node("Cast", [_source(use)], [name], to=TensorProto.FLOAT))
    return [taps[name.partition("^")[0]]._replace(name=name) for name in _brought_out(model.graph, in_loops)]
