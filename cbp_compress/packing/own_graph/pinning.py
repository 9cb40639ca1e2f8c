"""Makes two runs of a graph comparable, number by number.

Its random draws are read from a fixed table. Its *steps*, such as the rounding of a duration or the choice of boxes,
would turn a small change into another shape. So their results are taken from the float model, and what goes into them
is judged beside the outputs. Together those are the *aims*.
"""

from collections.abc import Collection, Iterator
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.packing.protos import attributes_of, graphs_in, names_read, opset_of, refill

_DRAWS, _APART = 65_521, 7919  # in a table, and between two nodes' first ones. Both are prime, so no axis repeats them.
_RANDOM = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_ROUNDING = ("Ceil", "Floor", "Round", "Sign", "Hardmax", "TopK", "Unique")
_SLICE_TAKES_INPUTS = 10  # the opset


def _fixed_draws(node: onnx.NodeProto, number: int) -> Iterator[onnx.NodeProto]:
    attributes: dict[str, Any] = attributes_of(node)
    rng, parts = np.random.default_rng(0), (f"#draw{number}.{part}" for part in count())
    if "Normal" in node.op_type:
        table = rng.normal(attributes.get("mean", 0), attributes.get("scale", 1), _DRAWS)
    else:
        table = rng.uniform(attributes.get("low", 0), attributes.get("high", 1), _DRAWS)
    nodes = []

    def add(op: str, *inputs: str, **more: Any) -> str:
        nodes.append(helper.make_node(op, inputs, [next(parts)], **more))
        return str(nodes[-1].output[0])

    def constant(values: Any, dtype: Any = np.int64) -> str:
        return add("Constant", value=numpy_helper.from_array(np.array(values, dtype)))

    shape = add("Shape", node.input[0]) if node.input else constant(attributes["shape"])
    size = add("Reshape", add("ReduceProd", shape), constant([1]))
    repeats = add("Add", add("Div", size, constant([_DRAWS])), constant([1]))
    enough = add("Tile", constant(np.roll(table, number * _APART), np.float32), repeats)
    draws = add("Reshape", add("Slice", enough, constant([0]), size), shape)
    yield from nodes
    yield helper.make_node("Cast", [draws], node.output, to=attributes.get("dtype", TensorProto.FLOAT))


def pin_the_draws(model: onnx.ModelProto) -> None:
    numbers = count()
    for graph in list(graphs_in(model.graph))[::-1] * (opset_of(model).version >= _SLICE_TAKES_INPUTS):
        if any(node.op_type in _RANDOM for node in graph.node):
            parts = (_fixed_draws(x, next(numbers)) if x.op_type in _RANDOM else [x] for x in graph.node)
            refill(graph.node, (node for part in parts for node in part))


def is_smooth(kind: str) -> bool:
    """Of a type as onnxruntime writes it."""
    return "map" not in kind and ("float" in kind or "double" in kind)


def steps_and_aims(
    graph: onnx.GraphProto, types: dict[str, str], weights: Collection[str]
) -> tuple[list[str], list[str]]:
    """The values that the steps give, and the aims. `types` has those of all its values."""
    before_a_layer = set[str]()
    for node in reversed(graph.node):
        if before_a_layer.intersection(node.output) or not set(weights).isdisjoint(names_read(node)):
            before_a_layer.update(filter(None, names_read(node)))
    learnt, steps, inner = set(weights), list[str](), list[str]()
    for node in graph.node:
        read, made = [name for name in names_read(node) if name in learnt], list(filter(None, node.output))
        if not read or node.op_type in ("Shape", "Size", "EyeLike", *_RANDOM):
            continue
        # Comparisons between the layers choose among pieces of one function, and a pinned piece would be the wrong one.
        compares = all(types[name] == "tensor(bool)" for name in made) and before_a_layer.intersection(made)
        if node.op_type not in _ROUNDING and any(is_smooth(types[name]) for name in made):
            learnt.update(name for name in made if is_smooth(types[name]))
        elif not compares and not set(read) & set(weights):
            steps += [name for name in made if types[name].startswith("tensor")]
            inner += read
    aims = [*(x.name for x in graph.output if x.name in learnt), *inner]
    return (steps, list(dict.fromkeys(aims))) if aims else ([], [x.name for x in graph.output])
