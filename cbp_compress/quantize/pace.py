"""Keeps the fit to its share of the time.

Each pass says how many seconds its work on a block should take at the machine's speed. The driver times every pass, and
what is still to come of that pass is multiplied by

    (seconds taken so far + t r) / (seconds expected so far + t)

where r is the same ratio for all passes together, and t is a small trust in it. Before each block, the fit takes the
largest size at which it would end in time.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

import torch
from torch import nn

from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs, tensors_in
from cbp_compress.quantize.clock import Clock

SMALLEST, LARGEST = 32, 16384  # sizes of the fit. Beyond the last, training gains more from a minute.
_TRIAL_MATRIX, _TRIALS = 768, 5
_TRUST = 0.02  # of the time
_OVERRUN = 0.5  # of training's time, which a late fit takes before it drops inputs that have come far
_TO_RISE = 0.9  # of its share of the time: the fit grows only with room to spare
_RISES_WITHIN = 0.5  # of the blocks: later, the new inputs would first have to catch up through most of the network
_MOST_FALL = 2  # times, from its largest size: the last layers need inputs most, so it first takes all training's time

Expected = Mapping[str, Sequence[float]]  # by pass, its seconds for each block


def sizes_up_to(largest: int) -> Iterator[int]:
    """Falling, as 1024, 896, 768, 640, 512, 448 and so on."""
    yield largest
    while largest > SMALLEST:
        yield (largest := largest - (1 << int(math.log2(largest - 1)) - 2))


@dataclass(frozen=True)
class Speed:
    """Seconds."""

    forward: float  # of one input through the network, shared among the ranks
    multiply_add: float  # in training's precision

    @classmethod
    def measured(cls, model: nn.Module, batches: Sequence[Inputs], hardware: Hardware) -> Self:
        def seconds(work: Callable[..., Any], trials: Sequence[Inputs]) -> list[float]:
            times = []
            for inputs in (trials[0], *trials):  # the first sets up kernels
                began = time.monotonic()
                with torch.no_grad(), hardware.autocast():
                    tensors_in(work(*inputs))[0].sum().item()
                times.append(time.monotonic() - began)
            return times[1:]

        matrix = torch.ones(_TRIAL_MATRIX, _TRIAL_MATRIX, device=hardware.device)
        forward = sum(seconds(model, batches)) / sum(len(x[0]) for x in batches) / hardware.ranks
        product = median(seconds(torch.matmul, [(matrix, matrix)] * _TRIALS))
        return hardware.first(cls(forward, product / _TRIAL_MATRIX**3))


@dataclass
class Pace:
    expected: Callable[[int], Expected]  # at a size
    clock: Clock
    share: float  # of the time
    largest: int = 0  # that the size may rise to

    def __post_init__(self) -> None:
        self._taken, self._foreseen = defaultdict[str, float](float), defaultdict[str, float](float)

    def record(self, name: str, block: int, size: int, seconds: float) -> None:
        self._taken[name] += seconds
        self._foreseen[name] += self.expected(size)[name][block]

    def _seconds_from(self, block: int, size: int) -> float:
        trust = _TRUST * self.clock.seconds
        overall = (sum(self._taken.values()) + trust) / (sum(self._foreseen.values()) + trust)
        return sum(
            sum(seconds[block:]) * (self._taken[name] + trust * overall) / (self._foreseen[name] + trust)
            for name, seconds in self.expected(size).items()
        )

    def size(self, block: int, sizes: Sequence[int]) -> int:
        """For that block. `sizes` are the planned one, and those that the fit has had."""

        def largest_by(share: float, most: int) -> int:
            left = share * self.clock.seconds - self.clock.spent
            return next((x for x in sizes_up_to(most) if self._seconds_from(block, x) <= left), min(most, SMALLEST))

        now, blocks = sizes[-1], len(next(iter(self.expected(sizes[-1]).values())))
        risen = largest_by(_TO_RISE * self.share, max(self.largest, sizes[0])) if block <= _RISES_WITHIN * blocks else 0
        overrun = _OVERRUN * block / blocks * (1 - self.share)
        return max(risen, largest_by(self.share + overrun, now), largest_by(1.0, min(now, max(sizes) // _MOST_FALL)))
