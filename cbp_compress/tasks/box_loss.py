"""A detector's loss. With s a candidate's score for a class and t the float model's,

    loss = 2 Σ [ (√s − √t)² + k t* |Δ box / the box's size|² ] / Σ t

The first term is Hellinger's distance, which weighs an error in a logit by its score. So does t*, the candidate's best
score, for its box. The thousands of candidates that would never be kept then count for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cbp_compress.packing.evaluation import tensors_in
from cbp_compress.tasks.box_layouts import Candidates, Layout, Sides
from cbp_compress.tasks.losses import Loss
from cbp_compress.transfers import sent

_K = 4.0  # a box that is off by half its size is lost, and then counts as its whole score would
_LEAST_SCORE, _LEAST_SIDE = 1e-10, 4.0  # below the first the root has no useful gradient. The second is in pixels.
_LEAST_MASS = 1.0  # of an image's scores, so that an empty one is not magnified


@dataclass(frozen=True)
class BoxLoss(Loss):
    layout: Layout
    sides: Sides

    def _candidates(self, output: Any) -> Candidates:
        return self.layout.candidates(tensors_in(output)[0].float(), self.sides)

    def _terms(self, own: Candidates, true: Candidates) -> Tensor:
        """Whose squared differences add up to the numerator."""
        weight = (_K * true.scores.detach().amax(-1, keepdim=True).clamp_min(0)).sqrt() / true.sizes.detach().clamp_min(
            _LEAST_SIDE
        )
        return torch.cat([own.scores.clamp_min(_LEAST_SCORE).sqrt(), weight * own.centres, weight * own.sizes], -1)

    def _mass(self, true: Candidates) -> Tensor:
        return torch.add(true.scores.detach().sum(), _LEAST_MASS * len(true.scores)) / 2

    def _parts(self, output: Any, target: Any) -> Tensor:
        own, true = self._candidates(output), self._candidates(target)
        return torch.stack([(self._terms(own, true) - self._terms(true, true)).square().sum(), self._mass(true)])

    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor:
        return torch.div(*self._parts(output, target))

    def overall(self, outputs: Sequence[Any], targets: Sequence[Any]) -> float:
        return float(torch.div(*torch.stack(list(map(self._parts, outputs, targets))).sum(0)))

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        terms = self._terms(own := self._candidates(output), own)
        return (terms * sent(torch.randn(terms.shape, generator=generator), terms.device)).sum() / self._mass(
            own
        ).sqrt()
