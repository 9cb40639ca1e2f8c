"""The fit's inputs on their way through the network: how many of them each block gets, and on which rank."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from statistics import fmean

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.graph.trace import Trace
from cbp_compress.graph.walk import Mark, Values, Walk, Walks
from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.tasks.losses import Loss

_MEMORY_SHARE = 0.35  # of what is free, for stored activations: the models, the rows and the solver need the rest
_MOST_ON_A_CPU = 3 << 30  # bytes, since other programs share its memory
_SEEN_AN_UNSEEN = 8  # batches that are fitted to, for each that judges the result
_FEWEST_UNSEEN = 2


@dataclass(frozen=True)
class FitInputs:
    """Batches. Later layers have fewer positions in an input and more weights, so they get `more` too."""

    first: Sequence[Inputs]
    more: Callable[[], Iterable[Inputs]]  # the same at each call
    unseen: Sequence[Inputs]
    few: Sequence[Inputs]  # for gradients


def activation_budget(hardware: Hardware) -> int:
    """Bytes."""
    share = int(_MEMORY_SHARE * hardware.free_memory)  # only a CPU stores them in 16 bits
    return min(hardware.gather(min(share, _MOST_ON_A_CPU) if hardware.device.type == "cpu" else share // 2))


class Walking:
    """Each rank walks its share of the seen batches, and all the unseen ones."""

    def __init__(self, trace: Trace, teacher: nn.Module, model: nn.Module, inputs: FitInputs, hardware: Hardware):
        self.trace, self.hardware, self.batch_size = trace, hardware, round(fmean(len(x[0]) for x in inputs.first))
        self.seen, self.unseen = Walks(trace, teacher, model), Walks(trace, teacher, model)
        self._inputs, self._first = inputs, hardware.own_part(inputs.first)
        self._fewest, self._unseen = len(self._first), inputs.unseen
        self.start_over()

    def start_over(self) -> None:
        """Drops all batches, as when earlier layers have changed. They join again at the next block."""
        for walks in (self.seen, self.unseen):
            walks.keep_first(0)
        self.taken = 0  # inputs, also those that a smaller size has dropped again
        self._waiting = chain(self._first, islice(self._inputs.more(), self.hardware.rank, None, self.hardware.ranks))

    @property
    def input_count(self) -> int:
        """Roughly, since a batch may be short."""
        return len(self.seen) * self.hardware.ranks * self.batch_size

    @torch.no_grad()
    def stop_before(self, node: Node, only_teacher: bool = False) -> None:
        with self.hardware.autocast():
            for walks in (self.seen, self.unseen):
                (walks.teacher if only_teacher else walks).stop_before(node)

    def _walks(self) -> list[Walk]:
        return [self.seen.student, self.unseen.student, self.seen.teacher, self.unseen.teacher]

    def mark(self) -> list[Mark]:
        return [walk.mark() for walk in self._walks()]

    def go_back(self, marks: Sequence[Mark], only_student: bool = False) -> None:
        for walk, mark in zip(self._walks()[: 2 if only_student else None], marks, strict=False):
            walk.go_back(mark)

    def outputs(self, walk: Walk, values: Values, loss: Loss) -> list[Tensor]:
        """The network's, from a batch's values where the walk has stopped. It stays there."""
        with torch.no_grad(), self.hardware.autocast(), loss.precision():
            return walk.outputs(walk.run(walk.nodes[walk.done :], values))

    def unseen_outputs(self, loss: Loss, of_teacher: bool = False) -> list[list[Tensor]]:
        walk = self.unseen.teacher if of_teacher else self.unseen.student
        return [self.outputs(walk, values, loss) for values in walk.values]

    def enter(self, stops: Sequence[Node], fit_size: int, wanted: int | None, budget: int) -> Iterable[None]:
        """Brings the walks to the first of the remaining `stops`, with `wanted` batches over all ranks, or with all
        that they may have. Yields after each batch that joins."""
        ranks = self.hardware.ranks
        most = max(self._fewest, -(-fit_size // (self.batch_size * ranks)))
        room = max(1, budget // self.trace.stored_bytes(stops) * _SEEN_AN_UNSEEN // (_SEEN_AN_UNSEEN + 1))
        count = min(most, room, most if wanted is None else max(self._fewest, -(-wanted // ranks)))
        self.seen.keep_first(most)
        self.stop_before(stops[0])
        for inputs in islice(self._waiting, max(0, count - len(self.seen))):
            with torch.no_grad(), self.hardware.autocast():
                self.seen.add(inputs)
            self.taken += self.batch_size * ranks
            yield
        judges = max(_FEWEST_UNSEEN, self.hardware.first(len(self.seen)) * ranks // _SEEN_AN_UNSEEN)
        for inputs in self._unseen[len(self.unseen) : min(room + 1, judges)]:
            with torch.no_grad(), self.hardware.autocast():
                self.unseen.add(inputs)
