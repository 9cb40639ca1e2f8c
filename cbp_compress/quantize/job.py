"""What is to be done to a model, and what the passes over it share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from cbp_compress.errors import Interrupted
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import FAST, Recipe
from cbp_compress.progress import Report, silent
from cbp_compress.quantize.allocation.allocator import Limits
from cbp_compress.tasks.losses import Loss


@dataclass(frozen=True)
class Job:
    plan: Sequence[PlannedLayer]
    loss: Loss
    hardware: Hardware
    recipe: Recipe = FAST
    limits: Limits = Limits()
    kept_in_int8: bool = True
    compile: bool = False
    seed: int = 0
    needs_cbp: bool = False  # a setting is about CBP's steps on the whole network, so there must be some
    report: Report = silent
    stop: Callable[[], bool] = bool  # whether the caller has asked for the work to be saved and left

    @property
    def is_coarse(self) -> bool:
        """Whether most of the constrained weights will be binary or ternary."""
        votes = sum(x.weights if len(x.scheme.levels) <= 3 else -x.weights for x in self.plan if x.scheme)
        return votes > 0 and not (self.limits.in_place or self.limits.is_coded)

    @cached_property
    def inputs_to_pay(self) -> float:
        """Of CBP on the whole network. A flipped weight undoes some of the fit, and more weights take more to mend
        that."""
        return math.sqrt(max(1, sum(layer.weights for layer in self.plan if layer.scheme)))

    def check_for_stop(self) -> None:
        """During the fit. All ranks call it at the same places."""
        if any(self.hardware.gather(self.stop())):
            raise Interrupted("Stopped, with the fit's finished blocks saved. Run the same command to go on.")
