"""Tunes the last layers' gains from their stored inputs, at a quarter of a whole step's cost, and then the classifier.

Those layers have the most weights and the fewest rows, so most of what the fit loses is lost there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.fit.classifier import FEWEST_ROWS, MOST_ROWS, Rows, best_classifier
from cbp_compress.fit.gains import Dial, Gains, tuning_loss
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.trace import Site
from cbp_compress.graph.walk import Values, Walk
from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import round_to_int8
from cbp_compress.tasks.output_loss import ExactProbabilities, OutputLoss

WORK_SHARE = 0.25  # of the network's multiply-adds
EPOCHS, _MOST_STEPS, _FEWEST_STEPS = 1.0, 200, 8  # the stored inputs never change, and would be learnt by heart

Example = tuple[Values, list[Tensor]]  # the student's stored values, and the teacher's outputs


@dataclass
class Tail:
    walk: Walk
    nodes: Sequence[Node]
    keys: Mapping[Node, str]  # of the layers among them
    seen: Sequence[Example]
    unseen: Sequence[Example]
    loss: OutputLoss
    hardware: Hardware

    def _outputs(self, values: Values, gains: Gains | None) -> list[Tensor]:
        def after(node: Node, arguments: Any, y: Any) -> Any:
            return gains.apply(self.keys[node], y) if gains and self.keys.get(node) in gains.dials else y

        with self.hardware.autocast(), FastDepthwise(), ExactProbabilities():
            return self.walk.outputs(self.walk.run(self.nodes, values, after))

    @torch.no_grad()
    def divergence(self, gains: Gains | None = None) -> float:
        """On the unseen inputs."""
        each = [float(self.loss.divergence(self._outputs(values, gains), target)) for values, target in self.unseen]
        return self.hardware.first(sum(each) / len(each))

    def tune(
        self,
        model: nn.Module,
        dials: Mapping[str, Dial],
        scales: Mapping[str, Tensor],
        tell: Callable[[int, int], None],
    ) -> float:
        """Changes the model and `scales` as far as that helps. Returns the divergence after it."""
        dials = {key: dials[key] for key in self.keys.values() if key in dials}
        steps = self.hardware.first(min(_MOST_STEPS, int(EPOCHS * len(self.seen))))
        before = self.divergence()
        if not dials or steps < _FEWEST_STEPS:
            return before
        gains = Gains(dials, before, self.hardware)
        order = np.random.default_rng(0).permutation(len(self.seen))
        for done in range(steps):
            values, target = self.seen[order[done % len(order)]]
            with torch.enable_grad():
                gains.prepare()
                tuning_loss(self.loss, self._outputs(values, gains), target).backward()
            gains.step(done, done / steps)
            tell(done + 1, steps)
        return gains.fold_the_best(gains.losses_by_strength(lambda: self.divergence(gains), before), model, scales)[1]

    def _rows(self, site: Site, examples: Sequence[Example]) -> Rows:
        before, source = self.nodes[: self.nodes.index(site.node)], site.node.all_input_nodes[0]
        with self.hardware.autocast(), ExactProbabilities():
            x = [self.walk.run(before, values)[source].flatten(1).float().cpu() for values, _ in examples]
        return Rows(torch.cat(x), torch.cat([self.loss.logits(target).cpu() for _, target in examples]))

    def _gives_the_classes(self, site: Site) -> bool:
        """Whether it has one output for each class, a bias, and one row of inputs for each of the network's."""
        if self.loss.kind in (None, "sigmoids") or site.norm or site.bias is None:
            return False
        weight, classes = self.walk.fixed[site.node.args[1]], self.loss.logits(self.unseen[0][1]).shape[1]
        inputs, outputs = (x.meta["val"].shape[1:].numel() for x in (site.node.all_input_nodes[0], site.node))
        return bool(outputs == len(weight) == classes and inputs == weight.shape[1] == weight[0].numel())

    @torch.no_grad()
    def refit_classifier(
        self, site: Site, scale: Tensor | None, can_regress: bool, in_int8: bool, before: float
    ) -> float:
        """Changes the last layer and its `scale` if that lowers the divergence from `before`. Returns it."""
        if not self._gives_the_classes(site):
            return before
        batches = max(1, MOST_ROWS // self.hardware.ranks // len(self.seen[0][1][0]))
        seen = Rows(*map(torch.cat, zip(*self.hardware.gather(self._rows(site, self.seen[:batches])), strict=True)))
        if len(seen.x) < FEWEST_ROWS:
            return before
        weight, bias = self.walk.fixed[site.node.args[1]], self.walk.fixed[site.bias]
        best = best_classifier(weight.flatten(1).cpu(), seen, self._rows(site, self.unseen), can_regress)
        w, new_bias, gain = (x.to(weight.device) for x in self.hardware.first(best))
        old_weight, old_bias = weight.clone(), bias.clone()
        weight.copy_(w.view(weight.shape))
        bias.copy_(new_bias)
        if can_regress and in_int8:
            round_to_int8(weight)
        if not (after := self.divergence()) < before:  # a NaN never wins
            weight.copy_(old_weight)
            bias.copy_(old_bias)
            return before
        if scale is not None:
            scale.mul_(gain.view_as(scale))
        return after
