"""CBP on all the blocks of a stage together, toward the float network's output at the stage's end.

A block by itself must get its own output right. Together, each may leave to the others what its levels cannot do. The
steps take about  size × √weights / 600  inputs, which come in rounds: a round's inputs go through the network once, up
to the stage, and are then shown twice.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from cbp_compress.graph.stretches import Stretch
from cbp_compress.graph.trace import size_of
from cbp_compress.graph.walk import Walks
from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.progress import Progress
from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.passes import Scope
from cbp_compress.quantize.refine.block import Block
from cbp_compress.quantize.refine.blocks import FEWEST_STEPS, LAYER_SECONDS, Example, Rates, StoredBlocks
from cbp_compress.quantize.refine.loop import FORWARDS_A_STEP, UPDATE, Outcome

_SHOWINGS = 2  # of an input. Its way to the stage costs as much as one, but a third teaches little.
_MEMORY_SHARE = 0.25  # of the budget for stored activations, on top of those
_FIRST_BATCHES = 2  # for the layers' mean inputs
_UNSEEN_BATCHES = 4


def _stored(fit: Fit, stage: Stretch) -> Block:
    def stopped(batches: Sequence[Inputs]) -> Walks:
        walks = Walks(fit.trace, fit.teacher, fit.model)
        walks.stop_before(stage.nodes[0])
        for inputs in batches:
            walks.add(inputs)
        return walks

    seen, unseen = stopped(fit.inputs.first[:_FIRST_BATCHES]), stopped(fit.inputs.unseen[:_UNSEEN_BATCHES])
    return Block(
        stage.nodes, seen, seen.inputs_of(stage.nodes), unseen.inputs_of(stage.nodes), fit.metrics.get(stage.name)
    )


def _examples(block: Block, batches: Iterable[Inputs], items: int, hardware: Hardware) -> list[Example]:
    """A step's worth each."""
    own, true, examples = block.walks.student, block.walks.teacher, []
    for inputs in batches:
        with hardware.autocast():
            given = {x: value for x, value in own.catch_up(inputs).items() if x in block.seen[0][1]}
            target = block.target(true.catch_up(inputs))
        if block.crops:  # so the items are along the first axis
            parts = [slice(start, start + items) for start in range(0, len(target), items)]
            examples += [({x: value[part] for x, value in given.items()}, target[part]) for part in parts]
        else:
            examples.append((given, target))
    return examples


def _changing(trained: StoredBlocks) -> list[Tensor]:
    of_layers = [x for layer in trained.descent.layers for x in (layer.latent, layer.multiplier)]
    return [x.detach() for x in trained.own.values()] + of_layers


@dataclass(frozen=True)
class RefineStage:
    """It saves after each round."""

    scope: ClassVar = Scope.STAGE
    rates: Rates
    root_an_input: float = 600  # of the weights: in ResNet-50 the stages then take two fifths of the fit's time
    positions: int = 750  # of the stage's output in one step, at the least. With fewer, the update takes the time.
    round: int = 64  # batches

    def _fewest_items(self, layout: Layout, stage: Stretch) -> int:
        return (
            min(layout.batch_size, math.ceil(self.positions / layout.positions(stage.sites[-1]))) if stage.sites else 1
        )

    def _step_count(self, size: int, weights: int, items: int) -> int:
        steps = int(size * math.sqrt(weights) / self.root_an_input / items)
        return steps if steps >= FEWEST_STEPS else 0

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        stage = layout.stages[number]
        items, weights, own = self._fewest_items(layout, stage), layout.constrained_weights(stage), layout.share(stage)
        forwards = (FORWARDS_A_STEP - 1) * own + (2 * layout.share(*layout.blocks[: number + 1]) - own) / _SHOWINGS
        update = UPDATE * weights * speed.multiply_add + LAYER_SECONDS * len(stage.sites)
        return self._step_count(size, weights, items * layout.ranks) * (
            items * layout.ranks * forwards * speed.forward + update
        )

    @torch.no_grad()
    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        stage, hardware, rng = fit.layout.stages[visit.number], fit.hardware, np.random.default_rng(fit.hardware.rank)
        items, weights = self._fewest_items(fit.layout, stage), fit.constrained_weights(stage)
        if not self._step_count(visit.size, weights, items * hardware.ranks):
            return None
        with hardware.autocast():
            (block := _stored(fit, stage)).find_layout(rng)
        items = items if block.crops else fit.layout.batch_size
        if not (count := self._step_count(visit.size, weights, items * hardware.ranks)):
            return None
        fit.walking.start_over()
        trained = StoredBlocks(fit, stage, block, self.rates, count, rng)
        return trained.train(self._steps(trained, stage, items, f"stage-{visit.number}"))

    def _steps(self, trained: StoredBlocks, stage: Stretch, items: int, part: str) -> Iterator[tuple[int, Example]]:
        fit, block, count, hardware = trained.fit, trained.block, trained.schedule.steps, trained.fit.hardware
        batch_bytes = 4 * sum(map(size_of, [*block.seen[0][1], stage.nodes[-1]]))
        a_round = max(1, min(self.round, int(_MEMORY_SHARE * fit.budget) // batch_bytes))
        steps_a_round, first = _SHOWINGS * math.ceil(fit.layout.batch_size / items) * a_round, 0
        if saved := fit.journal.unfinished(part):
            for tensor, value in zip(_changing(trained), saved["tensors"], strict=True):
                tensor.copy_(value)
            trained.descent.rule.load_state_dict(saved["rule"])
            first = saved["done"]
        endless = chain.from_iterable(chain(x.first, x.more()) for x in repeat(fit.inputs))
        batches = islice(
            endless, first // steps_a_round * a_round * hardware.ranks + hardware.rank, None, hardware.ranks
        )
        for start in range(first, count, steps_a_round):
            end = min(count, start + steps_a_round)
            examples = _examples(
                block, islice(batches, math.ceil(a_round * (end - start) / steps_a_round)), items, hardware
            )
            rng = np.random.default_rng([hardware.rank, start])
            order = chain.from_iterable(rng.permutation(len(examples)) for _ in repeat(None))
            for done, index in zip(range(start, end), order, strict=False):
                yield done, examples[index]
                fit.job.report(Progress(f"Training the stage up to {stage.name}", done + 1, count))
                fit.job.check_for_stop()
            del examples
            if end < count:
                state = {"done": end, "tensors": _changing(trained), "rule": trained.descent.rule.state_dict()}
                fit.journal.keep_unfinished(part, state)
