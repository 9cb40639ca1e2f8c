"""CBP on one block at a time, on small crops of stored activations, as in BRECQ (Li et al., 2021).

A step costs a hundredth of one through the whole network, and its gradient is far less noisy.
"""

from collections.abc import Sequence

import numpy as np
import torch

from cbp_compress.fit.block import Block
from cbp_compress.fit.cbp_steps import FEWEST_STEPS, Steps, Student
from cbp_compress.graph.trace import Site
from cbp_compress.method.recipes import Recipe

POSITIONS = 400  # of the block's output, in one step
_MOST_POSITIONS = 1600  # a block that cannot be cropped so small gets fewer steps
_ITEMS = 2, 8  # the fewest and the most in a step
_MOST_STEPS = 2000  # more gain little
# A small fit would learn its inputs by heart. In a larger one the steps pay well: up to binary ResNet-50's layer2,
# two to four times the steps take a third more time in all, and lose a quarter less.
_STEPS_AN_INPUT, _INPUTS_FOR_A_STEP_EACH, _STEPS_A_ROOT = 0.6, 320, 36
_USUAL_WEIGHTS, _MOST_BOOST = 4e5, 3  # a smaller block gets more steps, up to so many times


def step_count(fit_size: int, weights: int) -> int:
    """Small blocks get the most: their steps are cheap, and their errors go through all the rest."""
    usual = min(max(_STEPS_AN_INPUT, fit_size / _INPUTS_FOR_A_STEP_EACH) * fit_size, _STEPS_A_ROOT * fit_size**0.5)
    steps = min(_MOST_STEPS, int(usual * min(_MOST_BOOST, (_USUAL_WEIGHTS / max(1, weights)) ** 0.5)))
    return steps if weights and steps >= FEWEST_STEPS else 0


@torch.no_grad()
def refine(student: Student, block: Block, sites: Sequence[Site], recipe: Recipe, fit_size: int) -> bool:
    """Trains a block whose layers are fitted, unless it would come out worse. Returns whether it did."""
    hardware, count = student.hardware, step_count(fit_size, student.constrained_weights(block.nodes))
    if not count:
        return False
    rng = np.random.default_rng(hardware.rank)
    with hardware.autocast():  # the stored inputs may be in its precision
        positions = block.find_layout(rng)
    count = hardware.first(count * _MOST_POSITIONS // max(positions, _MOST_POSITIONS))
    if count < FEWEST_STEPS:
        return False
    steps = Steps(student, block, sites, recipe, count, rng)
    for done in range(count):
        true, given = block.sample(rng, max(_ITEMS[0], min(_ITEMS[1], POSITIONS // positions)))
        with hardware.autocast():
            target = block.target(true)
        steps.take(done, given, target)
    return steps.finish()
