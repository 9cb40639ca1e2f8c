"""The sizes that a fit may have, which are numbers of inputs, and what follows from one."""

import math

SMALLEST, LARGEST = 32, 16384  # beyond the last, training gains more from a minute
_SEEN_A_FITTED = 1.25  # inputs of training, for each that the fit gets under a budget of steps
_FEWEST_FIRST, _FIRST_SHARE = 192, 1 / 16


def size_for_training(inputs_seen: float) -> int:
    """In powers of two, so that a step count mostly implies it."""
    power = 2 ** int(math.log2(max(1.0, inputs_seen / _SEEN_A_FITTED)))
    return int(min(LARGEST, max(SMALLEST, power)))


def next_smaller(size: int) -> int:
    """1024, 896, 768, 640, 512, 448 and so on."""
    return size - (1 << int(math.log2(size - 1)) - 2)


def first_inputs(size: int) -> int:
    """Those that go through every layer. The rest join where the layers need them."""
    return min(size, max(_FEWEST_FIRST, int(size * _FIRST_SHARE)))
