"""Tunes the gains of the last layers from their stored inputs, at a quarter of the cost of a whole step.

Those layers have the most weights and the fewest rows, so most of what the fit loses is lost there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.fit.gains import Dial, Gains, tuning_loss
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.walk import Values, Walk
from cbp_compress.hardware import Hardware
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
