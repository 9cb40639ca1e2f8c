"""Tunes the last blocks' gains from their stored inputs, at a quarter of a whole step's cost, and then the classifier.

Those layers have the most weights and the fewest rows, so most of what the fit loses is lost there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import torch
from torch.fx import Node

from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.trace import Site
from cbp_compress.graph.walk import Values, Walk
from cbp_compress.method.schedule import Schedule
from cbp_compress.progress import Progress
from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.passes import Scope
from cbp_compress.quantize.refine.gains import Gains
from cbp_compress.quantize.refine.loop import FORWARDS_A_STEP, Outcome, best_of, refine
from cbp_compress.quantize.solve.classifier import FEWEST_ROWS, MOST_ROWS, Rows, best_classifier
from cbp_compress.transfers import read, solvers_place

_Example = tuple[Values, Values]  # the quantized network's stored values, and the float network's at its tail


class LastBlocks:
    def __init__(self, fit: Fit, steps: int = 0) -> None:
        def examples(stored: list[Values], teacher: Walk) -> list[_Example]:
            return list(zip(stored, teacher.values, strict=False))

        walking, blocks = fit.walking, fit.layout.blocks[fit.layout.last :]
        walking.stop_before(fit.trace.tail, only_teacher=True)
        self.target = partial(walking.outputs, walking.seen.teacher, loss=fit.job.loss)
        self.fit, self.walk, self.steps = fit, walking.seen.student, steps
        self.nodes = [node for block in blocks for node in block.nodes]
        self.keys = {site.node: site.key for block in blocks for site in block.sites}
        self.seen, self.unseen = map(examples, fit.last_inputs, (walking.seen.teacher, walking.unseen.teacher))
        self.gains: Gains | None = None

    def run(self, nodes: Sequence[Node], values: Values) -> Values:
        def after(node: Node, arguments: Any, y: Any) -> Any:
            return self.gains.apply(self.keys[node], y) if self.gains and self.keys.get(node) in self.gains.dials else y

        with self.fit.hardware.autocast(), FastDepthwise(), self.fit.job.loss.precision():
            return self.walk.run(nodes, values, after)

    def examples(self) -> Iterator[tuple[Schedule, int, _Example]]:
        order = np.random.default_rng(0).permutation(len(self.seen))
        for done in range(self.steps):
            yield Schedule(self.steps), done, self.seen[order[done % len(order)]]
            self.fit.job.report(Progress("Tuning the last layers", done + 1, self.steps))
            self.fit.job.check_for_stop()

    def backward(self, example: _Example) -> None:
        assert self.gains
        self.gains.renew()
        output = self.walk.outputs(self.run(self.nodes, example[0]))
        self.fit.job.loss.for_tuning(output, self.target(example[1])).backward()

    @torch.no_grad()
    def error(self) -> float:
        outputs = ((self.walk.outputs(self.run(self.nodes, own)), self.target(true)) for own, true in self.unseen)
        return self.fit.hardware.first(fmean(read(self.fit.job.loss.divergence(*pair) for pair in outputs)))


@dataclass(frozen=True)
class TuneLastBlocks:
    """It goes over the stored inputs only once: they never change, and would be learnt by heart."""

    scope: ClassVar = Scope.LAST_BLOCKS
    fewest_steps: int = 8
    most_steps: int = 200

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        inputs = min(size, self.most_steps * layout.batch_size * layout.ranks)
        return FORWARDS_A_STEP * inputs * layout.share(*layout.blocks[layout.last :]) * speed.forward

    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        fit.round_kept(fit.schemes)
        last = LastBlocks(fit, fit.hardware.first(min(self.most_steps, len(fit.last_inputs[0]), len(fit.walking.seen))))
        dials, fit.divergence = {key: fit.dials[key] for key in last.keys.values() if key in fit.dials}, last.error()
        if not dials or last.steps < self.fewest_steps:
            return None
        last.gains = Gains(dials, fit.divergence, fit.hardware)
        outcome = refine(last, last.gains, fit.hardware)
        last.gains.fold(fit.model, {key: start.scale for key, start in fit.starts.items()})
        fit.divergence = outcome.after
        return outcome


def _gives_the_classes(last: LastBlocks, site: Site) -> bool:
    """Whether it has one output for each class, a bias, and one row of inputs for each of the network's."""
    loss = last.fit.job.loss
    if not loss.has_one_answer or site.norm or site.bias is None or site.node not in last.keys:
        return False
    inputs, outputs = (x.meta["val"].shape[1:].numel() for x in (site.node.all_input_nodes[0], site.node))
    classes = loss.logits(last.target(last.unseen[0][1])).shape[1]
    return bool(outputs == len(site.weight) == classes and inputs == site.weight.shape[1] == site.depth)


def _rows(last: LastBlocks, site: Site, examples: Sequence[_Example]) -> Rows:
    before, source = last.nodes[: last.nodes.index(site.node)], site.node.all_input_nodes[0]
    x = torch.cat([last.run(before, values)[source].flatten(1).float() for values, _ in examples])
    y = torch.cat([last.fit.job.loss.logits(last.target(true)) for _, true in examples])
    return Rows(x.to(solvers_place(x)), y.to(solvers_place(y)))


@dataclass(frozen=True)
class RefitHead:
    """A classifier's last layer, as solve/classifier.py has it."""

    scope: ClassVar = Scope.LAST_BLOCKS

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        return min(size, MOST_ROWS) * layout.share(*layout.blocks[layout.last :]) * speed.forward

    @torch.no_grad()
    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        last, site, hardware = LastBlocks(fit), next(reversed(fit.layout.sites.values()), None), fit.hardware
        if not (site and site.key in fit.dials and _gives_the_classes(last, site)):
            return None
        batches = max(1, MOST_ROWS // hardware.ranks // len(last.target(last.seen[0][1])[0]))
        seen = Rows(*map(hardware.joined, _rows(last, site, last.seen[:batches])))
        if len(seen.x) < FEWEST_ROWS:
            return None
        can_regress = not (fit.schemes[site.key] or fit.rate)  # under a limit, other weights would take other bytes
        weight, bias = last.walk.fixed[site.node.args[1]], last.walk.fixed[site.bias]
        best = best_classifier(weight.flatten(1).to(seen.x.device), seen, _rows(last, site, last.unseen), can_regress)
        w, new_bias, gain = (x.to(weight.device) for x in hardware.share(tuple(best)))
        old_weight, old_bias = weight.clone(), bias.clone()
        weight.copy_(w.view(weight.shape))
        bias.copy_(new_bias)
        fit.round_kept([site.key] * can_regress)
        outcome = best_of({False: fit.divergence, True: last.error()}, hardware)
        if not outcome.kept:
            weight.copy_(old_weight)
            bias.copy_(old_bias)
        elif start := fit.starts.get(site.key):
            start.scale.mul_(gain.view_as(start.scale))
        fit.divergence = outcome.after
        return outcome
