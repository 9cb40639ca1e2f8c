"""What every feed has. Each holds a few of its inputs out, to judge the result by."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from cbp_compress.packing.evaluation import Inputs

FEWEST_TO_HOLD_OUT = 8  # with fewer inputs, none can be spared to judge by
RESERVED_SHARE = 0.15  # on top of those, to choose a size by
_HELD_OUT_SHARE, _FEWEST_HELD = 0.1, 2


def held_count(total: int, most: int) -> int:
    return min(most, max(_FEWEST_HELD, int(total * _HELD_OUT_SHARE))) if total >= FEWEST_TO_HOLD_OUT else 0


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

    def halve_for_the_fit(self) -> bool:
        """Its batches, unless they are at their smallest."""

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
