"""What every pass of the fit has."""

from enum import Enum, auto
from typing import ClassVar, Protocol

from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.refine.loop import Outcome


class Scope(Enum):
    BLOCK = auto()
    STAGE = auto()  # a run of blocks whose outputs have one size
    LAST_BLOCKS = auto()  # the last quarter of the multiply-adds

    def ends_with(self, layout: Layout, number: int) -> bool:
        """Whether it ends with that block."""
        return {Scope.STAGE: number in layout.stages, Scope.LAST_BLOCKS: number == len(layout.blocks) - 1}.get(
            self, True
        )


class Pass(Protocol):
    """Its tuning numbers are its fields."""

    scope: ClassVar[Scope]

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        """What its work should take after that block, roughly. The driver corrects it by the clock."""

    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        """Changes the model. If that was judged on the held-out inputs, it returns how."""
