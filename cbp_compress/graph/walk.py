"""Running a trace a layer at a time, over many batches."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Node
from torch.fx.node import map_arg

from cbp_compress.graph.trace import Trace, aten, is_in_place, is_one_of
from cbp_compress.packing.evaluation import Inputs

Values = dict[Node, Any]  # of one batch
Mark = tuple[int, list[Values]]  # where a walk had stopped, and what it held
After = Callable[[Node, Sequence[Any], Any], Any]  # gets a node's arguments and its value, and may replace that

_FEWEST_TO_SHRINK = 4096  # smaller tensors take no room to speak of
_HALF_RANGE = 0.01, 6e4  # of a tensor's largest value, for float16 to keep its digits


def _shrunk(value: Any) -> Any:
    """Only on a CPU, since a GPU would have to be waited for to tell the range."""
    if (
        isinstance(value, Tensor)
        and value.is_cpu
        and value.dtype == torch.float32
        and value.numel() > _FEWEST_TO_SHRINK
    ):
        low, high = torch.aminmax(value)
        return value.half() if _HALF_RANGE[0] < max(-low, high) < _HALF_RANGE[1] else value
    return value


def _widened(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype == torch.float16 else value


class Walk:
    """One model's way through a trace. Between stops it keeps only the values still needed."""

    def __init__(self, trace: Trace, model: nn.Module, batches: Iterable[Inputs]) -> None:
        state = dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers(remove_duplicate=False))
        self.fixed: dict[Any, Any] = trace.constants | {node: state[key].detach() for node, key in trace.keys.items()}
        self.nodes, self.inputs, self.done = trace.nodes, trace.inputs, 0
        self.results = trace.outputs
        self.last_reader = {x: node for node in trace.nodes for x in node.all_input_nodes}
        self.values: list[Values] = []
        for inputs in batches:
            self.add(inputs)

    def _advanced(self, nodes: Iterable[Node], stored: Values) -> Values:
        return {x: v if v is stored.get(x) else _shrunk(v) for x, v in self.run(nodes, stored).items()}

    def catch_up(self, inputs: Inputs) -> Values:
        """A batch's values where the walk has stopped."""
        return self._advanced(self.nodes[: self.done], dict(zip(self.inputs, inputs, strict=True)))

    def add(self, inputs: Inputs) -> None:
        self.values.append(self.catch_up(inputs))

    def stop_before(self, stop: Node) -> None:
        end = self.nodes.index(stop, self.done)
        for number, stored in enumerate(self.values):
            self.values[number] = self._advanced(self.nodes[self.done : end], stored)
        self.done = end

    def mark(self) -> Mark:
        return self.done, list(self.values)

    def go_back(self, mark: Mark) -> None:
        self.done, self.values = mark[0], list(mark[1])

    def run(self, nodes: Iterable[Node], stored: Values, after: After | None = None) -> Values:
        values = dict(stored)
        for node in nodes:
            if node.op != "call_function":
                continue
            args, kwargs = map_arg((node.args, node.kwargs), lambda x: _widened(values.get(x, self.fixed.get(x))))
            # A stored copy may lie otherwise in memory than the traced value did.
            function: Any = aten.reshape if is_one_of(node, (aten.view, aten._unsafe_view)) else node.target
            if is_in_place(node) and any(args[0] is x for x in stored.values()):
                args = (aten.clone(args[0]), *args[1:])  # stored values are run from again
            values[node] = function(*args, **kwargs)
            if after:
                values[node] = after(node, args, values[node])
            for x in node.all_input_nodes:
                if self.last_reader[x] is node:
                    values.pop(x, None)
        return values

    def outputs(self, values: Values) -> list[Tensor]:
        """The model's, from the values that are left at the end."""
        return [_widened(values.get(node, self.fixed.get(node))) for node in self.results]

    def read(self, node: Any) -> list[Tensor]:
        """For each batch."""
        return [values[node] if node in values else self.fixed[node] for values in self.values]


class Walks:
    """The float network's walk and the quantized one's, side by side over the same batches."""

    def __init__(self, trace: Trace, teacher: nn.Module, student: nn.Module) -> None:
        self.teacher, self.student = Walk(trace, teacher, ()), Walk(trace, student, ())

    def __len__(self) -> int:
        return len(self.student.values)

    def add(self, inputs: Inputs) -> None:
        self.teacher.add(inputs)
        self.student.add(inputs)

    def keep_first(self, count: int) -> None:
        del self.teacher.values[count:], self.student.values[count:]

    def stop_before(self, stop: Node) -> None:
        self.teacher.stop_before(stop)
        self.student.stop_before(stop)

    def inputs_of(self, nodes: Iterable[Node]) -> list[tuple[Values, Values]]:
        """What those nodes read of the stored values: the teacher's and the student's, for each batch."""
        read = {x for node in nodes for x in node.all_input_nodes}
        return [
            ({x: v for x, v in true.items() if x in read}, {x: v for x, v in own.items() if x in read})
            for true, own in zip(self.teacher.values, self.student.values, strict=True)
        ]
