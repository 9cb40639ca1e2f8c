"""The passes of the fast recipe, in their order. The driver runs each one whenever its scope has just ended."""

from collections.abc import Callable

from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import Expected, Speed
from cbp_compress.quantize.passes import Pass
from cbp_compress.quantize.refine.blocks import Rates, RefineBlock
from cbp_compress.quantize.refine.last_blocks import RefitHead, TuneLastBlocks
from cbp_compress.quantize.refine.loop import Outcome
from cbp_compress.quantize.refine.network import Network
from cbp_compress.quantize.refine.stage import RefineStage
from cbp_compress.quantize.solve.passes import Enter, RoundPlainly, Solve, SolveAlone

FIT: tuple[Pass, ...] = (
    Enter(),
    Solve(),
    # One block's gradients are steadier than the whole network's. These rates are for a block that has lost much.
    RefineBlock(Rates(lr=0.03, other_lr=0.025, momentum=0.8, hold=0.3)),
    SolveAlone(),
    # A stage's blocks have had steps already, and these are many.
    RefineStage(Rates(lr=0.01, other_lr=0.01, momentum=0.9, hold=0.1)),
    TuneLastBlocks(),
    RefitHead(),
    RoundPlainly(),
)
TRAINING: tuple[Callable[[Network], Outcome | None], ...] = (Network.tune_gains, Network.train_weights)


def expected_seconds(layout: Layout, speed: Speed, size: int) -> Expected:
    return {
        type(each).__name__: [
            each.seconds(layout, number, size, speed) if each.scope.ends_with(layout, number) else 0.0
            for number in range(len(layout.blocks))
        ]
        for each in FIT
    }
