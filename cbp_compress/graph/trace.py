"""Any module as a graph that can be run a layer at a time, over many batches."""

import operator
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Node
from torch.fx.node import map_arg

from cbp_compress.errors import InputError, first_line
from cbp_compress.packing.evaluation import Inputs, evaluating, exporting
from cbp_compress.packing.module_state import canonical_keys

aten = torch.ops.aten
_LAYERS = (aten.conv1d, aten.conv2d, aten.conv3d, aten.linear)
_NORMS = (aten.batch_norm, aten._native_batch_norm_legit_no_training)


def is_one_of(node: Any, kinds: Collection[Any]) -> bool:
    return getattr(getattr(node, "target", None), "overloadpacket", None) in kinds


def _only_user(node: Node) -> Node | None:
    return next(iter(node.users)) if len(node.users) == 1 else None


@dataclass(frozen=True)
class Site:
    """The one place where a Conv or Linear weight is used."""

    key: str
    node: Node
    norm: Node | None  # the BatchNorm that alone reads its output
    end: Node  # that one's output, or else its own
    shortcut: Node | None  # what is then added to it, and is known before it

    @property
    def bias(self) -> Any:
        return (*self.node.args, None)[2]

    @property
    def epsilon(self) -> Any:
        return self.norm and self.norm.args[7 if len(self.norm.args) > 7 else 6]

    def gain(self, tensors: Mapping[Any, Tensor]) -> Tensor:
        """What the BatchNorm multiplies each channel by."""
        weight = tensors[self.node.args[1]]
        if self.norm is None:
            return weight.new_ones(len(weight))
        return torch.rsqrt(tensors[self.norm.args[4]] + self.epsilon) * tensors.get(self.norm.args[1], 1)


class Trace:
    def __init__(self, model: nn.Module, batches: Sequence[Inputs]) -> None:
        free = [
            {axis: torch.export.Dim.AUTO for axis in range(xs[0].ndim) if len({x.shape[axis] for x in xs}) > 1}
            for xs in zip(*batches, strict=True)
        ]
        example = max(batches, key=lambda inputs: min(min(x.shape, default=2) for x in inputs) + len(inputs[0]))
        shapes = torch.export.ShapesCollection()
        for x, axes in zip(example, free, strict=True):
            shapes[x] = axes
        try:
            with evaluating(model), exporting():
                program = torch.export.export(model, example, dynamic_shapes=shapes if any(free) else None)
                if any(_changes_a_view(node) for node in program.graph.nodes):
                    program = program.run_decompositions({})
        except Exception as error:  # tracing runs the user's code
            raise InputError(
                f"torch.export could not capture the model ({first_line(error)}). "
                "Its forward must not branch on its inputs' values."
            ) from error
        signature, canonical = program.graph_signature, canonical_keys(model)
        names = {**signature.inputs_to_parameters, **signature.inputs_to_buffers}
        lifted = signature.inputs_to_lifted_tensor_constants
        holders = [node for node in program.graph.nodes if node.op == "placeholder"]
        self.keys: dict[Any, str] = {
            node: canonical.get(names[node.name], names[node.name]) for node in holders if node.name in names
        }
        self.constants = {node: program.constants[lifted[node.name]] for node in holders if node.name in lifted}
        self.constants |= {n: getattr(program.graph_module, n.target) for n in program.graph.find_nodes(op="get_attr")}
        self.inputs = [node for node in holders if node.name in signature.user_inputs]
        self._uses = Counter(key for node, key in self.keys.items() for _ in node.users)
        self.nodes = _shortcuts_first(program.graph.output_node())

    def stored_bytes(self, stops: Collection[Node]) -> int:
        """The most that two walks hold for one batch, and half as much again for a block's inputs."""
        last_reader = {x: node for node in self.nodes for x in node.all_input_nodes}
        live, most = dict[Node, int](), 1
        for node in self.nodes:
            most = max(most, sum(live.values()) if node in stops else 0)
            if node.op == "call_function" or node in self.inputs:
                live[node] = size_of(node)
            live = {x: count for x, count in live.items() if last_reader.get(x, node) is not node}
        return 6 * most

    def is_unshared(self, node: Any) -> bool:
        """Whether it is a parameter or buffer, and is read in just one place."""
        return self._uses[self.keys.get(node, "")] == 1

    def sites(self, keys: Collection[str]) -> Iterator[Site]:
        """In running order. A weight that is used twice, or in any other operator, has no site."""
        place = {node: index for index, node in enumerate(self.nodes)}
        for node in self.nodes:
            key = self.keys.get(node.args[1], "") if is_one_of(node, _LAYERS) else ""
            if key not in keys or not self.is_unshared(node.args[1]):
                continue
            norm, shortcut = _only_user(node), None
            channels_first = not is_one_of(node, [aten.linear]) or node.meta["val"].ndim == 2
            if not (norm and is_one_of(norm, _NORMS) and channels_first and self.is_unshared(norm.args[3])):
                norm = None
            end = norm or node
            if (item := _only_user(end)) and item.target is operator.getitem:
                end = item
            if (add := _only_user(end)) and is_one_of(add, (aten.add, aten.add_)) and not add.kwargs:
                alike = (x for x in add.all_input_nodes if shape_of(x) == shape_of(node))
                shortcut = next((x for x in alike if place.get(x, len(place)) < place[node]), None)
            yield Site(key, node, norm, end, shortcut)


def size_of(node: Node) -> int:
    """For the batch that was traced."""
    count = value.numel() if isinstance(value := node.meta.get("val"), Tensor) else 0
    return getattr(getattr(count, "node", None), "hint", count) or 0


def shape_of(node: Node) -> str:
    return str(getattr(node.meta.get("val"), "shape", None))


def _changes_a_view(node: Node) -> bool:
    """Whether it writes to something that may be read under another name. A walk's stored copies would miss that."""
    schema = getattr(node.target, "_schema", None)
    if schema is None or not schema.is_mutable:
        return False
    changed = node.args[0]
    source = getattr(getattr(changed, "target", None), "_schema", None)
    if source is None or not isinstance(changed, Node) or len(changed.users) > 1:
        return True
    return not source.is_mutable and any(result.alias_info for result in source.returns)


def _shortcuts_first(output: Node) -> list[Node]:
    """An order that runs a sum's shallower branch first, so that the deeper one can make up for it."""
    depth: dict[Node, int] = {}
    for node in output.graph.nodes:
        depth[node] = 1 + max((depth[x] for x in node.all_input_nodes), default=0)
    order: dict[Node, None] = {}
    pending = [output]
    while pending:
        missing = [x for x in pending[-1].all_input_nodes if x not in order]
        if missing:
            pending.append(min(missing, key=depth.__getitem__))
        else:
            order[pending.pop()] = None
    return list(order)


def _shrunk(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype == torch.float32 and value.numel() > 4096:
        low, high = torch.aminmax(value)
        return value.half() if 0.01 < max(-low, high) < 6e4 else value
    return value


def _widened(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype == torch.float16 else value


class Walk:
    """One model's way through a trace. Between stops it keeps only the values still needed, in 16 bits."""

    def __init__(self, trace: Trace, model: nn.Module, batches: Iterable[Inputs]) -> None:
        state = dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers(remove_duplicate=False))
        self.fixed: dict[Any, Any] = trace.constants | {node: state[key].detach() for node, key in trace.keys.items()}
        self.nodes, self.inputs, self.done = trace.nodes, trace.inputs, 0
        self.last_reader = {x: node for node in trace.nodes for x in node.all_input_nodes}
        self.values: list[dict[Node, Any]] = []
        for inputs in batches:
            self.add(inputs)

    def _advanced(self, nodes: Iterable[Node], stored: dict[Node, Any]) -> dict[Node, Any]:
        return {x: v if v is stored.get(x) else _shrunk(v) for x, v in self.run(nodes, stored).items()}

    def add(self, inputs: Inputs) -> None:
        """One more batch, which catches up with the others."""
        self.values.append(self._advanced(self.nodes[: self.done], dict(zip(self.inputs, inputs, strict=True))))

    def stop_before(self, stop: Node) -> None:
        end = self.nodes.index(stop, self.done)
        for number, stored in enumerate(self.values):
            self.values[number] = self._advanced(self.nodes[self.done : end], stored)
        self.done = end

    def mark(self) -> tuple[int, list[dict[Node, Any]]]:
        return self.done, list(self.values)

    def go_back(self, mark: tuple[int, list[dict[Node, Any]]]) -> None:
        self.done, self.values = mark

    def run(self, nodes: Iterable[Node], stored: dict[Node, Any]) -> dict[Node, Any]:
        values = dict(stored)
        for node in nodes:
            if node.op != "call_function":
                continue
            args, kwargs = map_arg((node.args, node.kwargs), lambda x: _widened(values.get(x, self.fixed.get(x))))
            # A stored copy may lie otherwise in memory than the traced value did.
            function: Any = aten.reshape if is_one_of(node, (aten.view, aten._unsafe_view)) else node.target
            values[node] = function(*args, **kwargs)
            for x in node.all_input_nodes:
                if self.last_reader[x] is node:
                    values.pop(x, None)
        return values

    def read(self, node: Any) -> list[Tensor]:
        """For each batch."""
        return [values[node] if node in values else self.fixed[node] for values in self.values]
