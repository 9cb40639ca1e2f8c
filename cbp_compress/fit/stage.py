"""CBP on all the blocks of a stage together, toward the float network's output at the stage's end.

A block by itself must get its own output right. Together, each may leave to the others what its levels cannot do. The
steps take about  size × √weights / 600  inputs, which come in rounds: a round's inputs go through the network once, up
to the stage, and are then shown twice.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, repeat

import numpy as np
import torch
from torch import Tensor, nn

from cbp_compress.fit.block import Block
from cbp_compress.fit.cbp_steps import FEWEST_STEPS, Steps, Student
from cbp_compress.fit.journal import Journal
from cbp_compress.fit.metrics import Metric
from cbp_compress.fit.passes import FitInputs
from cbp_compress.graph.stretches import Stretch
from cbp_compress.graph.trace import size_of
from cbp_compress.graph.walk import Values, Walks
from cbp_compress.method.recipes import Recipe
from cbp_compress.packing.evaluation import Inputs

_ROOT_FOR_AN_INPUT_EACH = 600  # of the weights: in ResNet-50 the stages then take two fifths of the fit's time
SHOWINGS = 2  # of an input. Its way to the stage costs as much as one, but a third teaches little.
POSITIONS = 750  # of the stage's output in one step, at the least. With fewer, the weights' update takes the time.
_ROUND = 64  # batches
_MEMORY_SHARE = 0.25  # of the budget for stored activations, on top of those
_FIRST_BATCHES = 2  # for the layers' mean inputs
_UNSEEN_BATCHES = 4


def items_a_step(positions: int, batch_size: int) -> int:
    return min(batch_size, math.ceil(POSITIONS / positions))


def stage_step_count(fit_size: int, weights: int, items: int) -> int:
    """For steps of so many items."""
    steps = int(fit_size * math.sqrt(weights) / _ROOT_FOR_AN_INPUT_EACH / items)
    return steps if steps >= FEWEST_STEPS else 0


@dataclass
class StageFit:
    """Trains a stage whose blocks are fitted. All ranks run it together, and save after each round."""

    stage: Stretch
    metric: Metric | None
    fit_size: int
    student: Student
    teacher: nn.Module
    inputs: FitInputs
    recipe: Recipe

    def __post_init__(self) -> None:
        self._batch_size, self._rng = len(self.inputs.first[0][0]), np.random.default_rng(self.student.hardware.rank)

    @cached_property
    def _block(self) -> Block:
        def stopped(batches: Sequence[Inputs]) -> Walks:
            walks = Walks(self.student.trace, self.teacher, self.student.model)
            walks.stop_before(nodes[0])
            for inputs in batches:
                walks.add(inputs)
            return walks

        nodes = self.stage.nodes
        with torch.no_grad(), self.student.hardware.autocast():
            seen, unseen = stopped(self.inputs.first[:_FIRST_BATCHES]), stopped(self.inputs.unseen[:_UNSEEN_BATCHES])
            block = Block(nodes, seen, seen.inputs_of(nodes), unseen.inputs_of(nodes), self.metric)
            block.find_layout(self._rng)
        return block

    @cached_property
    def _fewest_items(self) -> int:
        last = self.stage.sites[-1]
        positions = size_of(last.node) // len(self.student.model.get_parameter(last.key)) // self._batch_size
        return items_a_step(max(1, positions), self._batch_size)

    @property
    def _items(self) -> int:
        return self._fewest_items if self._block.crops else self._batch_size

    @cached_property
    def step_count(self) -> int:
        """0 where they would be too few, which mostly shows before any input has walked to the stage."""
        weights, ranks = self.student.constrained_weights(self.stage.nodes), self.student.hardware.ranks
        if not (self.stage.sites and stage_step_count(self.fit_size, weights, self._fewest_items * ranks)):
            return 0
        return stage_step_count(self.fit_size, weights, self._items * ranks)

    def _batches(self, skipped: int) -> Iterator[Inputs]:
        """This rank's, over and over."""
        hardware = self.student.hardware
        endless = chain.from_iterable(chain(x.first, x.more()) for x in repeat(self.inputs))
        return islice(endless, skipped * hardware.ranks + hardware.rank, None, hardware.ranks)

    def _examples(self, batches: Iterable[Inputs]) -> list[tuple[Values, Tensor]]:
        """The student's inputs to the stage and the targets, a step's worth each."""
        block, items = self._block, self._items
        own, true, examples = block.walks.student, block.walks.teacher, []
        for inputs in batches:
            with self.student.hardware.autocast():
                given = {x: value for x, value in own.catch_up(inputs).items() if x in block.seen[0][1]}
                target = block.target(true.catch_up(inputs))
            if block.crops:  # so the items are along the first axis
                parts = [slice(start, start + items) for start in range(0, len(target), items)]
                examples += [({x: value[part] for x, value in given.items()}, target[part]) for part in parts]
            else:
                examples.append((given, target))
        return examples

    @torch.no_grad()
    def __call__(self, journal: Journal, part: str, budget: int, tell: Callable[[int, int], None]) -> None:
        """`part` is its name in the journal, and `budget` the bytes for stored activations."""
        if not (count := self.step_count):
            return
        block, stage, hardware = self._block, self.stage, self.student.hardware
        steps = Steps(self.student, block, stage.sites, self.recipe, count, self._rng)

        batch_bytes = 4 * sum(map(size_of, [*block.seen[0][1], stage.nodes[-1]]))
        a_round = max(1, min(_ROUND, int(_MEMORY_SHARE * budget) // batch_bytes))
        steps_a_round, first = SHOWINGS * math.ceil(self._batch_size / self._items) * a_round, 0
        if saved := journal.read_unfinished(part):
            steps.load_state_dict(saved)
            first = saved["done"]
        batches = self._batches(first // steps_a_round * a_round)
        for start in range(first, count, steps_a_round):
            end = min(count, start + steps_a_round)
            examples = self._examples(islice(batches, math.ceil(a_round * (end - start) / steps_a_round)))
            rng = np.random.default_rng([hardware.rank, start])
            order = chain.from_iterable(rng.permutation(len(examples)) for _ in repeat(None))
            for done, index in zip(range(start, end), order, strict=False):
                steps.take(done, *examples[index])
                tell(done + 1, count)
            del examples
            if end < count:
                journal.write_unfinished(part, {"done": end, **steps.state_dict()})
        steps.finish()
