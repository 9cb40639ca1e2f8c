"""Training that counts only as far as it helps on unseen inputs: in whole, by half, or not at all."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cbp_compress.hardware import Hardware
from cbp_compress.method.constrained_layer import ConstrainedLayer

_HALF = 0.5


class Attempt:
    """Made before the training. A part of it is a point on the line from the old values to the new ones."""

    def __init__(self, layers: Sequence[ConstrainedLayer], others: Sequence[Tensor], hardware: Hardware) -> None:
        self.layers, self.others, self.hardware = layers, others, hardware
        self.before = [x.clone() for x in self._tensors()]

    def _tensors(self) -> list[Tensor]:
        return [x.detach() for x in self.others] + [x for layer in self.layers for x in (layer.latent, layer.scale)]

    def _take(self, strength: float, after: Sequence[Tensor]) -> None:
        for x, old, new in zip(self._tensors(), self.before, after, strict=True):
            x.copy_(torch.lerp(old, new, strength) if strength else old)
        for layer in self.layers:
            layer.write()

    def keep_the_best(self, error: Callable[[], float], error_before: float) -> tuple[float, float]:
        """Returns the strength that is kept, from 0 to 1, and its error."""
        after, errors = [x.clone() for x in self._tensors()], {0.0: error_before}
        for strength in (1.0, _HALF):
            self._take(strength, after)
            errors[strength] = error()
        errors = self.hardware.first(errors)
        best = min(errors, key=errors.__getitem__)  # a NaN never wins
        self._take(best, after)
        return best, errors[best]
