"""Any module as a graph, and the places in it where a weight is used."""

import operator
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.errors import InputError, first_line
from cbp_compress.models.token_tables import TokenHead
from cbp_compress.packing.evaluation import Inputs, evaluating, exporting
from cbp_compress.packing.module_state import canonical_keys

aten = torch.ops.aten
_LAYERS = (aten.conv1d, aten.conv2d, aten.conv3d, aten.linear)
_BYTES_A_VALUE = 6  # 16 bits in each of two walks, and half as much again for a block's inputs
_NORMS = (aten.batch_norm, aten._native_batch_norm_legit_no_training)


def is_one_of(node: Any, kinds: Collection[Any]) -> bool:
    return getattr(getattr(node, "target", None), "overloadpacket", None) in kinds


def is_in_place(node: Node) -> bool:
    return bool(getattr(getattr(node.target, "_schema", None), "is_mutable", False))


def modules_around(node: Node) -> list[str]:
    """The names of those that it runs in. In a trace, the first of a list's layers is named as in `layers[:n][0]`."""
    return [
        re.sub(r"\.slice\(None, \w+, None\)", "", path) for path, _ in node.meta.get("nn_module_stack", {}).values()
    ]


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
    def channel_axis(self) -> int:
        """Of its output, counted from the end."""
        return 1 - self.weight.ndim

    @property
    def convolves(self) -> bool:
        return self.channel_axis != -1

    @property
    def shift(self) -> Any:
        """What can move its output by a constant: its BatchNorm's mean, which is subtracted, or else its bias."""
        return self.norm.args[3] if self.norm else self.bias

    @cached_property
    def weight(self) -> Tensor:
        """With its shape, and without values."""
        weight: Tensor = self.node.all_input_nodes[1].meta["val"]
        return weight

    @property
    def depth(self) -> int:
        """The weights of one output, which is its fan-in."""
        return self.weight.numel() // len(self.weight)

    @cached_property
    def positions(self) -> int:
        """Of its output, for the batch that was traced."""
        return max(1, size_of(self.node) // len(self.weight))

    @property
    def multiply_adds(self) -> int:
        """For the batch that was traced."""
        return self.positions * self.weight.numel()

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
        self.example, shapes = example, torch.export.ShapesCollection()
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
        (results,) = program.graph.output_node().args
        self.outputs = [x for x in results if isinstance(x, Node) and x.name in signature.user_outputs]
        self._uses = Counter(key for node, key in self.keys.items() for _ in node.users)
        self.nodes = _shortcuts_first(program.graph.output_node())
        # The last place where values are stored. A logit for each token of a vocabulary would take too much room.
        heads = {name for name, module in model.named_modules() if isinstance(module, TokenHead)}
        in_a_head = (x for x in self.nodes if heads.intersection(modules_around(x)))
        self.tail = next((x for x in in_a_head if is_one_of(x, _LAYERS)), self.nodes[-1])

    def stored_bytes(self, stops: Collection[Node]) -> int:
        """The most that the fit holds for one batch, if it stops before those nodes."""
        last_reader = {x: node for node in self.nodes for x in node.all_input_nodes}
        live, most = dict[Node, int](), 1
        for node in self.nodes:
            most = max(most, sum(live.values()) if node in stops else 0)
            if node.op == "call_function" or node in self.inputs:
                live[node] = size_of(node)
            live = {x: count for x, count in live.items() if last_reader.get(x, node) is not node}
        return _BYTES_A_VALUE * most

    def is_unshared(self, node: Any) -> bool:
        """Whether it is a parameter or buffer, and is read in just one place."""
        return self._uses[self.keys.get(node, "")] == 1

    def sites(self, keys: Collection[str]) -> Iterator[Site]:
        """In running order. A weight that is used twice, in a head of tokens or in any other operator has no site."""
        place = {node: index for index, node in enumerate(self.nodes)}
        for node in self.nodes:
            key = self.keys.get(node.args[1], "") if is_one_of(node, _LAYERS) else ""
            if key not in keys or not self.is_unshared(node.args[1]) or node is self.tail:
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
    if not is_in_place(node):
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
