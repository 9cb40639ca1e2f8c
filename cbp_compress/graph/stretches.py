"""A trace cut after each of its blocks."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor
from torch.fx import Node

from cbp_compress.graph.trace import Site, Trace, modules_around, size_of


class Stretch(NamedTuple):
    """A block, with what runs between it and the one before. The last may have no block, and so no name."""

    nodes: list[Node]
    sites: list[Site]
    name: str


def stretches_of(trace: Trace, blocks: Collection[str], sites: Mapping[Node, Site]) -> list[Stretch]:
    calls = [node for node in trace.nodes if node.op == "call_function"]
    ends = {path: node for node in calls for path in modules_around(node) if path in blocks}
    names = {node: path for path, node in ends.items() if isinstance(node.meta.get("val"), Tensor)}
    stretches, nodes = [], list[Node]()
    for node in calls:
        nodes.append(node)
        if node in names or node is calls[-1]:
            stretches.append(Stretch(nodes, [sites[x] for x in nodes if x in sites], names.get(node, "")))
            nodes = []
    return stretches


def _joined(stretches: Sequence[Stretch]) -> Stretch:
    nodes, sites = [x for each in stretches for x in each.nodes], [x for each in stretches for x in each.sites]
    return Stretch(nodes, sites, stretches[-1].name)


def with_the_stem_joined(stretches: list[Stretch], constrained: Mapping[str, object]) -> list[Stretch]:
    """A first convolution that is not constrained joins the next block, and can learn to suit that one's levels."""
    if len(stretches) < 3:
        return stretches
    stem, block, *rest = stretches
    if not stem.sites or any(constrained[site.key] or not site.convolves for site in stem.sites):
        return stretches
    return [_joined([stem, block]), *rest]


def _continues(before: Stretch, after: Stretch) -> bool:
    """What is read further on, as by a U-Net's long shortcuts, must end a stage: only that end is held to a target."""
    inside = {*before.nodes, *after.nodes}
    is_closed = all(inside.issuperset(node.users) for node in before.nodes)
    return bool(before.name and after.name) and is_closed and size_of(before.nodes[-1]) == size_of(after.nodes[-1])


def stages_of(stretches: Sequence[Stretch]) -> dict[int, Stretch]:
    """Each run of several blocks whose outputs have one size, by the number of its last."""
    runs: list[list[int]] = []
    for number, stretch in enumerate(stretches):
        if runs and _continues(stretches[number - 1], stretch):
            runs[-1].append(number)
        else:
            runs.append([number])
    return {run[-1]: _joined([stretches[number] for number in run]) for run in runs if len(run) > 1}
