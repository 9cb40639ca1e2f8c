"""Finding the channels that only linear maps write and read, such as those between a mobile network's blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch.fx import Node

from cbp_compress.graph.trace import Site, is_one_of, shape_of

aten = torch.ops.aten


@dataclass(frozen=True)
class Stream:
    """Any invertible mixing of its channels leaves the network's outputs alone, if the readers undo it."""

    writers: list[Site]
    readers: list[Site]


def _sources(node: Node) -> list[Node]:
    """The inputs whose channels it passes on as they are. Empty if it does anything else."""
    if is_one_of(node, (aten.add, aten.add_)):
        alike = all(isinstance(x, Node) and shape_of(x) == shape_of(node) for x in node.args)
        return node.all_input_nodes if alike else []
    idle = is_one_of(node, (aten.dropout, aten.dropout_, aten.feature_dropout)) and not node.args[2]
    return node.all_input_nodes if idle or is_one_of(node, (aten.clone, aten.contiguous)) else []


def find_streams(sites: Sequence[Site]) -> Iterator[Stream]:
    """Among sites that can mix their channels, in running order."""
    writers, readers, seen = {x.end: x for x in sites}, {x.node: x for x in sites}, set[Node]()
    for start in writers:
        if start in seen:
            continue
        members, pending, reading, closed = {start}, [start], set[Node](), True
        while pending:
            node = pending.pop()
            passing = [user for user in node.users if _sources(user)]
            own = {x for x in node.users if x in readers and node not in x.args[1:]}
            closed &= len(passing) + len(own) == len(node.users) and (node in writers or bool(_sources(node)))
            reading |= own
            pending += (new := {*passing, *_sources(node)} - members)
            members |= new
        seen |= members
        stream = Stream([x for x in sites if x.end in members], [x for x in sites if x.node in reading])
        # A Linear layer mixes the last axis, and a convolution the second.
        kinds = {is_one_of(x.node, [aten.linear]) for x in stream.writers + stream.readers}
        if closed and reading and len(kinds) == 1:
            yield stream
