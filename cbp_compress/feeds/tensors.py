"""The feed of texts, arrays or any other tensors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from cbp_compress.data.absent_tokens import AbsentTokens
from cbp_compress.data.batches import epoch_indices
from cbp_compress.data.sources.source import Arrays
from cbp_compress.feeds.feed import RESERVED_SHARE, Sample, held_count
from cbp_compress.graph.blocks import hooked
from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs, try_model

_MOST_HELD, _MOST_RESERVED = 256, 2000
_ITEMS_A_TWIN = 3  # so a quarter of what the fit sees is made of absent tokens

Shapes = tuple[tuple[int, ...], ...]


class Vocabulary(NamedTuple):
    input: int  # which of the model's inputs holds the tokens
    size: int


def find_vocabulary(model: nn.Module, example: Inputs) -> Vocabulary | None:
    """The largest table that one of the inputs is looked up in."""
    found = []

    def watch(name: str, table: nn.Embedding, given: Inputs, output: object) -> None:
        for number, x in enumerate(example):
            if given and not x.is_floating_point() and x.flatten().tolist() == given[0].flatten().tolist():
                found.append(Vocabulary(number, len(table.weight)))

    with hooked(model, [name for name, x in model.named_modules() if isinstance(x, nn.Embedding)], watch):
        try_model(model, example)
    return max(found, key=lambda each: each.size, default=None)


class TensorFeed:
    """Items of the same shapes are batched anew at each step. `labels` serve only to choose a size.

    With a `vocabulary`, an item has *twins* that are made of the tokens that the data lacks. The first twin of item i
    has the index i + len(items). They are trained on if `has_limit`, since a size's bytes would otherwise go to the
    data's own tokens alone. A plain scheme gives all tokens the same bits, and its layers have none to spare for twins.
    """

    def __init__(
        self,
        items: Sequence[Arrays],
        size: int,
        seed: int,
        hardware: Hardware,
        labels: Sequence[int] | None = None,
        reserve: bool = False,
        vocabulary: Vocabulary | None = None,
        has_limit: bool = False,
        most_held: int = _MOST_HELD,
    ) -> None:
        self.size, self.seed, self.hardware, self.augment, self.fitted = size, seed, hardware, False, 0
        self._items, self._labels, rng = items, labels, np.random.default_rng([seed, 3])
        self._shapes = [tuple(x.shape for x in item) for item in items]
        self._tokens = vocabulary.input if vocabulary else 0
        self._absent = vocabulary and AbsentTokens.find((x[self._tokens] for x in items), vocabulary.size)
        order, held = rng.permutation(len(items)).tolist(), held_count(len(items), most_held)
        apart = held + reserve * min(_MOST_RESERVED, int(len(items) * RESERVED_SHARE))
        self._reserved = order[: apart or _MOST_HELD]
        twinned = self._with_twins if has_limit and self._absent else list
        self._held, self._trained = twinned(order[: held or _MOST_HELD]), twinned(order[apart:])
        self.count, self.held_count, self.holds_out = len(self._trained), len(self._held), bool(held)
        self._alike = self._by_shape(self._trained)
        self._fit_batch = size
        self._shuffle_for_the_fit(rng)

    def _shuffle_for_the_fit(self, rng: np.random.Generator) -> None:
        batches = self._batched(self._trained)
        self._for_the_fit = [batches[index] for index in rng.permutation(len(batches))]

    def halve_for_the_fit(self) -> bool:
        self._fit_batch //= 2
        self._shuffle_for_the_fit(np.random.default_rng([self.seed, 3]))
        return self._fit_batch >= 2

    def _with_twins(self, indices: list[int]) -> list[int]:
        """Each twin follows its item, so that any run of them has its share."""
        twinned = set(indices[::_ITEMS_A_TWIN])
        return [each for index in indices for each in (index, index + len(self._items))[: 1 + (index in twinned)]]

    def _item(self, index: int) -> Arrays:
        item = list(self._items[index % len(self._items)])
        if self._absent and index >= len(self._items):
            rng = np.random.default_rng([self.seed, 6, index])
            item[self._tokens] = self._absent.in_place_of(item[self._tokens], rng)
        return tuple(item)

    def _shapes_of(self, index: int) -> Shapes:
        return self._shapes[index % len(self._items)]

    def _by_shape(self, indices: Sequence[int]) -> dict[Shapes, list[int]]:
        groups: dict[Shapes, list[int]] = {}
        for index in indices:
            groups.setdefault(self._shapes_of(index), []).append(index)
        return groups

    def _stacked(self, indices: Sequence[int]) -> Inputs:
        columns = zip(*map(self._item, indices), strict=True)
        return tuple(self.hardware.send(np.stack(parts)) for parts in columns)

    def _batched(self, indices: Sequence[int], fixed_size: int | None = None) -> list[list[int]]:
        batches = []
        for group in self._by_shape(indices).values():
            size = fixed_size or max(2, min(self._fit_batch, len(group)))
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
        """The least and the greatest along each axis stand for them all."""
        sizes = np.array([[len(x), *(n for shape in self._shapes_of(x[0]) for n in shape)] for x in self._for_the_fit])
        return [self._stacked(self._for_the_fit[n]) for n in sorted({*sizes.argmin(0), *sizes.argmax(0)})]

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
            group = self._alike[self._shapes_of(leader)]
            chosen = [group[index] for index in epoch_indices(self.seed, step, min(self.size, len(group)), len(group))]
            yield Sample(self._stacked(chosen[rank::ranks] or chosen))

    def absent_tokens(self) -> list[Inputs]:
        """Batches to judge by, of twins that nothing else uses. None if the data lacks no tokens to speak of."""
        twins = [index + 2 * len(self._items) for index in self._reserved[:_MOST_HELD] if self._absent]
        groups = self._by_shape(twins).values()
        return [self._stacked(x[start : start + self.size]) for x in groups for start in range(0, len(x), self.size)]
