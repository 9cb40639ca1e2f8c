"""CBP's steps as one change to some weights, which counts in whole, by half or not at all."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from cbp_compress.method.constrained_layer import round_to_int8
from cbp_compress.method.descent import Descent
from cbp_compress.method.schedule import Schedule
from cbp_compress.store import Record

_HALF = 0.5


class Weights:
    """Half of the change is the midpoint between the old latent weights and the new, and so for the other tensors."""

    def __init__(self, descent: Descent, tensors: Mapping[str, Tensor], before: Record | None) -> None:
        """`tensors` are all that the steps may change, and `before` their `snapshot`. Without it, the steps count."""
        constrained = {id(layer.weight) for layer in descent.layers}
        self.descent, self.before, self._after = descent, before, Record()
        self._others = {
            key: x.detach() for key, x in tensors.items() if id(x) not in constrained and x.is_floating_point()
        }

    @property
    def strengths(self) -> Sequence[float]:
        return (0.0, 1.0, _HALF) if self.before else (1.0,)

    def snapshot(self) -> Record:
        latents = {layer.key: layer.latent.clone() for layer in self.descent.layers}
        return {"model": {key: x.clone() for key, x in self._others.items()}, "latents": latents}

    def step(self, schedule: Schedule, done: int, loss: Tensor | None) -> None:
        self.descent.schedule, self.descent.done = schedule, done
        self.descent.step(loss)

    def take(self, strength: float) -> None:
        if not self.before:
            return
        self._after = self._after or self.snapshot()
        latents = {layer.key: layer.latent for layer in self.descent.layers}
        for part, tensors in (("model", self._others), ("latents", latents)):
            for key, x in tensors.items():
                old, new = self.before[part][key].to(x.device), self._after[part][key]
                x.copy_(torch.where(old == new, old, torch.lerp(old, new, strength)) if strength else old)
        for layer in self.descent.layers:
            layer.write()
        for weight in self.descent.kept if strength == _HALF else ():
            round_to_int8(weight.detach())
