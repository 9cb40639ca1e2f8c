"""A trace cut after each of its blocks."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch import Tensor
from torch.fx import Node

from cbp_compress.graph.trace import Site, Trace


class Stretch(NamedTuple):
    """A block, with what runs between it and the one before. The last may have no block, and so no name."""

    nodes: list[Node]
    sites: list[Site]
    name: str


def stretches_of(trace: Trace, blocks: Collection[str], sites: Mapping[Node, Site]) -> list[Stretch]:
    calls = [node for node in trace.nodes if node.op == "call_function"]
    ends = {path: node for node in calls for path, _ in node.meta.get("nn_module_stack", {}).values() if path in blocks}
    names = {node: path for path, node in ends.items() if isinstance(node.meta.get("val"), Tensor)}
    stretches, nodes = [], list[Node]()
    for node in calls:
        nodes.append(node)
        if node in names or node is calls[-1]:
            stretches.append(Stretch(nodes, [sites[x] for x in nodes if x in sites], names.get(node, "")))
            nodes = []
    return stretches


def with_the_stem_joined(stretches: list[Stretch], constrained: Mapping[str, object]) -> list[Stretch]:
    """A first convolution that is not constrained joins the next block, and can learn to suit that one's levels."""
    if len(stretches) < 3:
        return stretches
    stem, block, *rest = stretches
    if not stem.sites or any(constrained[site.key] or not site.convolves for site in stem.sites):
        return stretches
    return [Stretch(stem.nodes + block.nodes, stem.sites + block.sites, block.name), *rest]
