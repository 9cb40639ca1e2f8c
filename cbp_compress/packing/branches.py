"""A forward may branch on an axis's size, and an export holds only the branch that it traced. This finds the others."""

from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch.export import ExportedProgram

from cbp_compress.packing.evaluation import Inputs

FreeAxes = Collection[tuple[int, int]]  # each an input's number, and an axis of it beside the batch
Shapes = tuple[tuple[int, ...], ...]  # one for each input

_MOST_VALUES = 1 << 23  # in the inputs of one trial
_MOST_TRIALS = 12
_LADDER = sorted({*range(1, 34), *(2**power + offset for power in range(5, 21) for offset in (0, 1))})


def _holds(condition: Any, sizes: dict[Any, int]) -> bool:
    try:
        return bool(condition.xreplace(sizes))
    except (TypeError, ZeroDivisionError):  # it is about other sizes too, or has no value at this one
        return True


def untraced_shapes(program: ExportedProgram) -> list[Shapes]:
    """For each condition that the trace assumed of its inputs' sizes, the nearest shapes that break it."""
    placeholders = program.graph.find_nodes(op="placeholder")
    inputs = [x.meta["val"] for x in placeholders if x.name in program.graph_signature.user_inputs]
    free = [size.node for x in inputs for size in x.shape if isinstance(size, torch.SymInt)]
    if not free:
        return []
    environment: Any = free[0].shape_env
    traced = {symbol: int(environment.backed_var_to_val[symbol]) for node in free for symbol in node.expr.free_symbols}
    assumed = [*environment.guards, *(x for asserts in environment.deferred_runtime_asserts.values() for x in asserts)]
    conditions = [environment.replace(each.expr) for each in assumed]
    for size, bounds in program.range_constraints.items():
        conditions += [size >= bounds.lower] * bool(bounds.lower > 2) + [size <= bounds.upper] * bounds.upper.is_Integer

    def shapes(sizes: dict[Any, int]) -> Shapes:
        return tuple(
            tuple(int(n.node.expr.xreplace(sizes)) if isinstance(n, torch.SymInt) else n for n in x.shape)
            for x in inputs
        )

    def trials() -> Iterator[dict[Any, int]]:
        yield from (traced | {symbol: 1} for symbol in traced)  # tracing never asks whether a size is 1
        for condition in conditions:
            symbols = [symbol for symbol in traced if symbol in condition.free_symbols]
            named = {int(n) + step for n in condition.atoms() if n.is_Integer for step in (-1, 0, 1) if n + step > 0}
            for group in filter(None, [symbols, *([symbol] for symbol in symbols)]):
                nearest = sorted({*_LADDER, *named}, key=lambda size: abs(size - traced[group[0]]))
                changed = (traced | dict.fromkeys(group, size) for size in nearest if size > 1)
                if sizes := next((each for each in changed if not _holds(condition, each)), None):
                    yield sizes

    found = dict.fromkeys(map(shapes, trials()))
    return [each for each in found if sum(torch.Size(x).numel() for x in each) <= _MOST_VALUES][:_MOST_TRIALS]


def resized(example: Inputs, shapes: Shapes) -> Inputs:
    """The example's values, cut or repeated."""
    inputs = []
    for x, shape in zip(example, shapes, strict=True):
        for axis, size in enumerate(shape):
            x = x.index_select(axis, torch.arange(size) % x.shape[axis])
        inputs.append(x)
    return tuple(inputs)
