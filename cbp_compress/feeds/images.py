"""The feed of images, with their augmentation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from cbp_compress.data.batches import SMALL, Batch, Batches
from cbp_compress.data.images import Images
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.feeds.feed import RESERVED_SHARE, Sample, held_count
from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.transfers import sent_like

_MOST_HELD_BATCHES, _MOST_RESERVED_BATCHES = 8, 56
_FEWEST_FIT_BATCHES = 8  # on a GPU, since the last blocks take a step on each
_MOST_VIEWS = 16  # of an image: further crops bring the fit nothing new
_MOST_MIXED_IN = 0.5  # of another image


def _mixed(x: Tensor, seed: Sequence[int]) -> Tensor:
    """Mixup (Zhang et al., 2018): the float model gives the targets, so any input will do."""
    shares = np.random.default_rng(seed).uniform(0, _MOST_MIXED_IN, (len(x), 1, 1, 1))
    return x.lerp_(x.roll(1, 0), sent_like(x, shares))


class ImageFeed:
    def __init__(self, batches: Batches, hardware: Hardware, hold_out: bool = True, reserve: bool = False) -> None:
        self.hardware, self.size, self._plain = hardware, batches.size, replace(batches, augment=False)
        self.augment, self.fitted = True, 0
        self._chunk = 64 if max(batches.preprocessing.shape[1:]) <= SMALL else 8
        self._fit_batch = (
            self._chunk if hardware.device.type == "cpu" else max(self._chunk, self.size // hardware.ranks)
        )
        total = len(batches.images)
        held = held_count(total, _MOST_HELD_BATCHES * self._chunk) if hold_out else 0
        order = np.random.default_rng([batches.seed, 3]).permutation(total)
        self._held = batches.images.subset(np.sort(order[: held or _MOST_HELD_BATCHES * self._chunk]))
        apart = held + reserve * min(_MOST_RESERVED_BATCHES * self._chunk, int(total * RESERVED_SHARE))
        self._reserved = batches.images.subset(np.sort(order[:apart])) if apart else self._held
        self.batches = replace(batches, images=batches.images.subset(np.sort(order[apart:]))) if apart else batches
        self.count, self.held_count, self.holds_out = total - apart, len(self._held), bool(held)
        self._most = self.count * (_MOST_VIEWS if batches.augment else 1)  # different items for the fit

    def _sample(self, batch: Batch) -> Sample:
        labels = None if batch.labels is None else self.hardware.send(batch.labels)
        return Sample((self.hardware.inputs(batch.pixels, self.batches.preprocessing),), labels, batch.unreadable)

    def example(self) -> Inputs:
        return tuple(map(self.hardware.send, ImageSource(self.batches.preprocessing).example()))

    def _in_the_fits_order(self, batches: Batches, steps: range) -> Iterator[tuple[int, Batch]]:
        """Each image once as it is, and then augmented."""
        batches, plain = replace(batches, seed=batches.seed + 1), self.count // batches.size
        first, later = range(steps.start, min(steps.stop, plain)), range(max(steps.start, plain), steps.stop)
        yield from zip(first, replace(batches, augment=False).stream(first), strict=True)
        yield from zip(later, batches.stream(later), strict=True)

    def _once_then_augmented(self, size: int, start: int, count: int) -> Iterator[Inputs]:
        """Batches from that one on, up to so many items in all."""
        steps = range(start, max(1, min(count, self._most) // size))
        for step, batch in self._in_the_fits_order(replace(self.batches, size=size), steps):
            (x,) = self._sample(batch).inputs
            is_mixed = self.batches.augment and step >= self.count // size and step % 2
            yield (_mixed(x, [self.batches.seed, 4, step]) if is_mixed else x,)

    def _calibration_size(self, count: int) -> int:
        return max(2, min(self._fit_batch, max(self._chunk, count // _FEWEST_FIT_BATCHES), count, self._most))

    def halve_for_the_fit(self) -> bool:
        self._fit_batch //= 2
        return self._fit_batch >= 2

    def calibration(self, count: int) -> list[Inputs]:
        return list(self._once_then_augmented(self._calibration_size(count), 0, count))

    def beyond(self, first: int) -> Iterator[Inputs]:
        size = self._calibration_size(first)
        return self._once_then_augmented(size, max(1, first // size), self._most)

    def other_shapes(self) -> list[Inputs]:
        return []

    def unseen(self, like: Sequence[Inputs]) -> list[Inputs]:
        batches = replace(self._plain, images=self._held, size=len(like[0][0]))
        return [self._sample(batches[step]).inputs for step in range(-(-len(self._held) // batches.size))]

    def _each_once(self, images: Images) -> Iterator[Sample]:
        batches = replace(self._plain, images=images, size=min(self._chunk, len(images)))
        return (self._sample(batches[step]) for step in range(len(images) // batches.size))

    def held_out(self) -> Iterator[Sample]:
        return self._each_once(self._held)

    def reserved(self) -> Iterator[Sample]:
        return self._each_once(self._reserved)

    def stream(self, steps: range, whole: bool = False) -> Iterator[Sample]:
        rank, ranks = (0, 1) if whole else (self.hardware.rank, self.hardware.ranks)
        batches = replace(self.batches, rank=rank, ranks=ranks, augment=self.batches.augment and self.augment)
        if not self.fitted:
            return map(self._sample, batches.stream(steps))
        skipped = -(-self.fitted // self.size)
        steps = range(steps.start + skipped, steps.stop + skipped)
        return (
            self._sample(batch)
            for _, batch in self._in_the_fits_order(replace(batches, augment=self.batches.augment), steps)
        )
