"""Where training's inputs come from: images, or any tensors. Both hold a few out, to judge the result by."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from cbp_compress.data.batches import SMALL, Batch, Batches, epoch_indices
from cbp_compress.data.images import Images
from cbp_compress.hardware import Hardware, example_input
from cbp_compress.packing.evaluation import Inputs

FEWEST_TO_HOLD_OUT = 8  # with fewer inputs, none can be spared to judge by
_HELD_OUT_SHARE, _FEWEST_HELD = 0.1, 2
_MOST_HELD_BATCHES, _MOST_HELD_ITEMS = 8, 256  # of images, and of other inputs
_RESERVED_SHARE, _MOST_RESERVED_BATCHES, _MOST_RESERVED_ITEMS = 0.15, 56, 2000
_MOST_VIEWS = 16  # of an image: further crops bring the fit nothing new
_MOST_MIXED_IN = 0.5  # of another image


def _held_count(total: int, most: int) -> int:
    return min(most, max(_FEWEST_HELD, int(total * _HELD_OUT_SHARE))) if total >= FEWEST_TO_HOLD_OUT else 0


def _mixed(x: Tensor, seed: Sequence[int]) -> Tensor:
    """Mixup (Zhang et al., 2018): the float model gives the targets, so any input will do."""
    shares = np.random.default_rng(seed).uniform(0, _MOST_MIXED_IN, (len(x), 1, 1, 1))
    return x.lerp_(x.roll(1, 0), x.new_tensor(shares))


@dataclass(frozen=True)
class Sample:
    inputs: Inputs
    labels: Tensor | None = None
    unreadable: list[str] = field(default_factory=list)


class Feed(Protocol):
    augment: bool  # in training, where it can
    fitted: int  # the items that the fit took. Training goes on from there, since those tell it little.
    holds_out: bool  # or else the held-out items are trained on too

    @property
    def size(self) -> int:
        """Of a training batch, over all ranks."""

    @property
    def count(self) -> int:
        """Of the items that are trained on."""

    @property
    def held_count(self) -> int: ...

    def example(self) -> Inputs: ...

    def calibration(self, count: int) -> list[Inputs]:
        """Batches of about so many different items in all. Fewer, if no more can be made."""

    def beyond(self, first: int) -> Iterator[Inputs]:
        """Further batches like those of calibration(first), for as long as they can be made."""

    def other_shapes(self) -> list[Inputs]:
        """A batch of each shape that `beyond` may give and `calibration` may lack."""

    def unseen(self, like: Sequence[Inputs]) -> list[Inputs]:
        """The held-out items, in batches that one trace serves together with those."""

    def held_out(self) -> Iterator[Sample]: ...

    def reserved(self) -> Iterator[Sample]:
        """The held-out items, and any more that were set apart to choose a size by."""

    def stream(self, steps: range, whole: bool = False) -> Iterator[Sample]:
        """This rank's part of those steps' batches, or the whole of them."""


def _shapes(inputs: Inputs) -> tuple[torch.Size, ...]:
    return tuple(x.shape for x in inputs)


class ImageFeed:
    def __init__(self, batches: Batches, hardware: Hardware, hold_out: bool = True, reserve: bool = False) -> None:
        self.hardware, self.size, self._plain = hardware, batches.size, replace(batches, augment=False)
        self.augment, self.fitted = True, 0
        self._chunk = 64 if max(batches.preprocessing.shape[1:]) <= SMALL else 8
        total = len(batches.images)
        held = _held_count(total, _MOST_HELD_BATCHES * self._chunk) if hold_out else 0
        order = np.random.default_rng([batches.seed, 3]).permutation(total)
        self._held = batches.images.subset(np.sort(order[: held or _MOST_HELD_BATCHES * self._chunk]))
        apart = held + reserve * min(_MOST_RESERVED_BATCHES * self._chunk, int(total * _RESERVED_SHARE))
        self._reserved = batches.images.subset(np.sort(order[:apart])) if apart else self._held
        self.batches = replace(batches, images=batches.images.subset(np.sort(order[apart:]))) if apart else batches
        self.count, self.held_count, self.holds_out = total - apart, len(self._held), bool(held)
        self._most = self.count * (_MOST_VIEWS if batches.augment else 1)  # different items for the fit

    def _sample(self, batch: Batch) -> Sample:
        labels = None if batch.labels is None else self.hardware.send(batch.labels)
        return Sample((self.hardware.inputs(batch.pixels, self.batches.preprocessing),), labels, batch.unreadable)

    def example(self) -> Inputs:
        return (example_input(self.batches.preprocessing).to(self.hardware.device),)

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
        return max(2, min(self._chunk, count, self._most))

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


def items_of(batches: Sequence[Inputs]) -> list[Inputs]:
    return [tuple(x[index] for x in batch) for batch in batches for index in range(len(batch[0]))]


class TensorFeed:
    """Items of the same shapes are batched anew at each step. `labels` serve only to choose a size."""

    def __init__(
        self,
        items: Sequence[Inputs],
        size: int,
        seed: int,
        hardware: Hardware,
        labels: Sequence[int] | None = None,
        reserve: bool = False,
    ) -> None:
        self.size, self.seed, self.hardware, self.augment, self.fitted = size, seed, hardware, False, 0
        self._items, self._labels, rng = items, labels, np.random.default_rng([seed, 3])
        order, held = rng.permutation(len(items)).tolist(), _held_count(len(items), _MOST_HELD_ITEMS)
        apart = held + reserve * min(_MOST_RESERVED_ITEMS, int(len(items) * _RESERVED_SHARE))
        self._held, self._reserved, self._trained = (
            order[: held or _MOST_HELD_ITEMS],
            order[:apart] or order,
            order[apart:],
        )
        self.count, self.held_count, self.holds_out = len(self._trained), len(self._held), bool(held)
        self._alike = self._by_shape(self._trained)
        batches = self._batched(self._trained)
        self._for_the_fit = [batches[index] for index in rng.permutation(len(batches))]

    def _by_shape(self, indices: Sequence[int]) -> dict[tuple[torch.Size, ...], list[int]]:
        groups: dict[tuple[torch.Size, ...], list[int]] = {}
        for index in indices:
            groups.setdefault(_shapes(self._items[index]), []).append(index)
        return groups

    def _stacked(self, indices: Sequence[int]) -> Inputs:
        columns = zip(*(self._items[index] for index in indices), strict=True)
        return tuple(torch.stack(parts).to(self.hardware.device) for parts in columns)

    def _batched(self, indices: Sequence[int], fixed_size: int | None = None) -> list[list[int]]:
        batches = []
        for group in self._by_shape(indices).values():
            size = fixed_size or max(2, min(self.size, len(group)))
            for start in range(0, len(group), size):  # the last is filled up, so that one trace serves them all
                batches.append([group[(start + offset) % len(group)] for offset in range(size)])
        return batches

    def example(self) -> Inputs:
        return self._stacked(max(self._alike.values(), key=len)[:2])

    def _batches_for(self, count: int) -> int:
        return int(np.searchsorted(np.cumsum([len(batch) for batch in self._for_the_fit]), count)) + 1

    def calibration(self, count: int) -> list[Inputs]:
        return list(map(self._stacked, self._for_the_fit[: self._batches_for(count)]))

    def beyond(self, first: int) -> Iterator[Inputs]:
        return map(self._stacked, self._for_the_fit[self._batches_for(first) :])

    def other_shapes(self) -> list[Inputs]:
        return [self._stacked(batch) for batch in {_shapes(self._items[x[0]]): x for x in self._for_the_fit}.values()]

    def unseen(self, like: Sequence[Inputs]) -> list[Inputs]:
        sizes = {len(batch) for batch in self._for_the_fit}
        return list(map(self._stacked, self._batched(self._held, sizes.pop() if len(sizes) == 1 else None)))

    def held_out(self) -> Iterator[Sample]:
        return (Sample(self._stacked(batch)) for batch in self._batched(self._held))

    def reserved(self) -> Iterator[Sample]:
        for group in self._by_shape(self._reserved).values():
            for batch in (group[start : start + self.size] for start in range(0, len(group), self.size)):
                yield Sample(
                    self._stacked(batch),
                    None if self._labels is None else torch.tensor([self._labels[n] for n in batch]),
                )

    def stream(self, steps: range, whole: bool = False) -> Iterator[Sample]:
        rank, ranks = (0, 1) if whole else (self.hardware.rank, self.hardware.ranks)
        for step in steps:
            leader = self._trained[epoch_indices(self.seed, step, 1, self.count)[0]]
            group = self._alike[_shapes(self._items[leader])]
            chosen = [group[index] for index in epoch_indices(self.seed, step, min(self.size, len(group)), len(group))]
            yield Sample(self._stacked(chosen[rank::ranks] or chosen))
