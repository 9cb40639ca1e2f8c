"""A torch module's inference graph as ONNX nodes that name the module's own tensors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from onnxscript import ir, optimizer
from torch import nn

from cbp_compress.errors import InputError, first_line
from cbp_compress.packing.branches import FreeAxes, Shapes, untraced_shapes
from cbp_compress.packing.evaluation import Inputs, exporting
from cbp_compress.packing.module_state import canonical_keys, folded_batch_norms
from cbp_compress.packing.packed_model import (
    OPSET,
    SCALE,
    SHIFT,
    Attribute,
    Node,
    PackedModel,
    PackedTensor,
    input_name,
)


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]
    outputs: tuple[str, ...]
    constants: dict[str, PackedTensor]
    state: dict[str, tuple[int, ...]]  # the model's tensors that the nodes read, and in which shape
    untraced: list[Shapes]  # of inputs for which the forward may take another branch


class Exported(NamedTuple):
    """The form in which a module is exported. One that has a method `exported` gives its own."""

    module: nn.Module
    example: Inputs
    free_axes: FreeAxes
    inputs: tuple[str, ...] = ()  # their names, if they are others than those of the module's own form
    outputs: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: nn.Module, example: Inputs, free_axes: FreeAxes) -> "Exported":
        found: Exported = getattr(type(model), "exported", cls)(model, example, free_axes)
        return found


class KnownGraph(nn.Module):
    """A module that was made from a graph, and so needs no tracing."""

    def graph(self) -> Graph:
        raise NotImplementedError

    def around(self, packed: PackedModel) -> PackedModel:
        """With what the module's own graph has beside the nodes."""
        raise NotImplementedError


def capture(model: nn.Module, example: Inputs, free_axes: FreeAxes = ()) -> Graph:
    """`model` is in eval mode, on the CPU."""
    if isinstance(model, KnownGraph):
        return model.graph()
    graph, untraced = _export(model, example, free_axes)
    lowered = _Lowering(graph, model)
    nodes = tuple(needed(lowered.nodes, lowered.outputs))
    shapes = {key: tuple(tensor.shape) for key, tensor in model.state_dict().items()} | lowered.shapes
    read = dict.fromkeys([*(name for node in nodes for name in node.inputs), *lowered.outputs])
    constants = {name: tensor for tensor, name in lowered.constants.items() if name in read}
    return Graph(nodes, lowered.outputs, constants, {name: shapes[name] for name in read if name in shapes}, untraced)


def _export(model: nn.Module, example: Inputs, free_axes: FreeAxes) -> tuple[ir.Graph, list[Shapes]]:
    batch = tuple(torch.cat([x[:1], x[:1]]).contiguous() for x in example)  # a batch of 1 would be baked in
    shapes = torch.export.ShapesCollection()
    for index, x in enumerate(batch):
        shapes[x] = {axis: torch.export.Dim.DYNAMIC for axis in range(x.ndim) if not axis or (index, axis) in free_axes}
    try:
        with exporting():
            program = torch.onnx.export(
                model,
                batch,
                dynamic_shapes=shapes.dynamic_shapes(model, batch),
                opset_version=OPSET,
                optimize=False,  # it would fold BatchNorm into the weights, and so lose their levels
                verbose=False,
            )
            assert program is not None
            state = set(program.model.graph.initializers) & set(model.state_dict())
            optimizer.fold_constants(
                program.model,
                onnx_shape_inference=True,
                should_fold=lambda node: False if any(v and v.name in state for v in node.inputs) else None,
            )
    except Exception as error:  # tracing runs the user's code
        raise InputError(
            f"torch.onnx could not capture the model ({first_line(error.__cause__ or error)}). Its forward "
            "must take tensors with a free batch size, and must not branch on their values."
            + " Each free axis must be able to take any size."
            * bool(free_axes)
        ) from error
    assert program.exported_program is not None
    return program.model.graph, untraced_shapes(program.exported_program)


class _Lowering:
    """Turns the exporter's graph into plain nodes with short names, and no trace of the user's paths."""

    def __init__(self, graph: ir.Graph, model: nn.Module) -> None:
        self.state = canonical_keys(model)
        self.folded = folded_batch_norms(model)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.nodes: list[Node] = []
        self.constants: dict[PackedTensor, str] = {}
        self.names: dict[ir.Value, str] = {value: input_name(index) for index, value in enumerate(graph.inputs)}
        for node in graph:
            self.lower(node)
        self.outputs = tuple(self.name(value) for value in graph.outputs)

    def constant(self, values: NDArray[Any]) -> str:
        tensor = PackedTensor.plain(values)
        if tensor.encoding == "float16":
            raise InputError("The model computes in float16. Remove its casts, so that it runs in float32.")
        return self.constants.setdefault(tensor, f"#c{len(self.constants)}")

    def fixed(self, value: ir.Value | None) -> NDArray[Any] | None:
        """The numbers of a constant that is not the model's state."""
        tensor = None if value is None or value.name in self.state else ir.convenience.get_const_tensor(value)
        return None if tensor is None else tensor.numpy()

    def name(self, value: ir.Value | None) -> str:
        if value is None:
            return ""
        if value.is_initializer() and value.name in self.state:
            return self.state[str(value.name)]
        numbers = self.fixed(value)
        return self.names[value] if numbers is None else self.constant(numbers)

    def emit(self, op: str, inputs: list[str], attributes: dict[str, Attribute], count: int = 1) -> list[str]:
        outputs = [f"#{len(self.nodes)}" + (f".{index}" if index else "") for index in range(count)]
        self.nodes.append(Node(op, tuple(inputs), tuple(outputs), attributes))
        return outputs

    def lower(self, node: ir.Node) -> None:
        if node.op_type != "Constant":
            outputs = self.simplified(node) or self.emit(
                node.op_type, [self.name(value) for value in node.inputs], _attributes(node), len(node.outputs)
            )
            self.names.update(zip(node.outputs, outputs, strict=False))

    def simplified(self, node: ir.Node) -> list[str] | None:
        """Emit a plainer form of the node where there is one, and return its outputs."""
        op, inputs, shape = node.op_type, node.inputs, node.outputs[0].shape
        if op == "Identity" or (op == "Slice" and self.takes_all(node)):
            return [self.name(inputs[0])]
        if op == "Conv" and len(inputs) == 3:
            bias = self.fixed(inputs[2])
            if bias is not None and not bias.any():
                return self.emit(op, [self.name(value) for value in inputs[:2]], _attributes(node))
        if op == "BatchNormalization":
            module = self.name(inputs[3]).removesuffix(".running_mean")
            if module + SCALE in self.folded and shape is not None:
                return self.batch_norm(self.name(inputs[0]), module, len(shape))
        if op == "Reshape" and shape is not None:
            sizes = [size if isinstance(size, int) else -1 for size in shape]
            if sizes.count(-1) <= 1 and 0 not in sizes:
                return self.emit(op, [self.name(inputs[0]), self.constant(np.array(sizes, np.int64))], {})
        if op == "ConstantOfShape" and "value" in node.attributes:
            fill = self.constant(node.attributes["value"].as_tensor().numpy().reshape(()))
            return self.emit("Expand", [fill, self.name(inputs[0])], {})
        return None

    def takes_all(self, node: ir.Node) -> bool:
        """A bare `:` in an index."""
        start, end, _, step = (self.fixed(value) for value in (*node.inputs[1:], None, None)[:4])
        return all(
            numbers is not None and bool((numbers == wanted).all())
            for numbers, wanted in ((start, 0), (end, np.iinfo(np.int64).max), (step, 1))
        )

    def batch_norm(self, x: str, module: str, rank: int) -> list[str]:
        """Two numbers a channel in place of four."""
        scale, shift = module + SCALE, module + SHIFT
        self.shapes[scale] = self.shapes[shift] = (len(self.folded[scale]), *[1] * (rank - 2))
        return self.emit("Add", [*self.emit("Mul", [x, scale], {}), shift], {})


def _attributes(node: ir.Node) -> dict[str, Attribute]:
    kinds = ir.AttributeType
    plain = (kinds.INT, kinds.FLOAT, kinds.STRING, kinds.INTS, kinds.FLOATS)
    if node.domain or any(attribute.type not in plain for attribute in node.attributes.values()):
        raise InputError(
            f"The operator {node.op_type} cannot be packed: only standard ONNX operators without "
            "control flow can. Rewrite that part of the model."
        )
    return {
        name: tuple(attribute.value) if attribute.type in (kinds.INTS, kinds.FLOATS) else attribute.value
        for name, attribute in node.attributes.items()
    }


def needed(nodes: Sequence[Node], wanted: Iterable[str]) -> list[Node]:
    """Those that the wanted values come from, in order."""
    names, kept = set(wanted), []
    for node in reversed(nodes):
        if names.intersection(filter(None, node.outputs)):
            names.update(node.inputs)
            kept.append(node)
    return kept[::-1]
