"""A fixed width for each layer, for weights that run in place.

As under a download, the file minimises  loss + μ × bytes.  From the narrowest widths on, the layer that gains most for
each byte is widened, for as long as there is room. μ is the gain of the last such step.
"""

import math
from collections.abc import Iterator, Mapping

from cbp_compress.packing.packed_model import layer_name
from cbp_compress.store import Record

INT8 = "int8"
BLAMED_FROM = 0.5  # of the loss: what a few layers must do together for a run to name them
_LEAST_BLAME, _MOST_CULPRITS = 0.01, 16  # of the loss, for a layer to be named; and how many may be
_CHEAP = 0.1  # of the file, which those may add in int8
_CURVE_POINTS = 60

Options = Mapping[str, Mapping[str, tuple[int, float]]]  # by layer and by width, the bytes and the predicted loss


def widenings(options: Options, room: float) -> Iterator[dict[str, str]]:
    """The choices of widths on the way, from the smallest to the best that takes no more than `room` bytes."""
    choice = {key: min(widths, key=widths.__getitem__) for key, widths in options.items()}
    room -= sum(options[key][name][0] for key, name in choice.items())
    while True:
        yield choice
        steps = [
            ((loss - new_loss) / max(1, new_size - size), key, name, new_size - size)
            for key, (size, loss) in ((key, options[key][name]) for key, name in choice.items())
            for name, (new_size, new_loss) in options[key].items()
            if new_loss < loss and new_size - size <= room
        ]
        if not steps:
            return
        _, key, name, cost = max(steps)
        choice, room = choice | {key: name}, room - cost


def total(options: Options, choice: Mapping[str, str]) -> tuple[int, float]:
    return sum(options[key][x][0] for key, x in choice.items()), sum(options[key][x][1] for key, x in choice.items())


def curve(options: Options, base: int) -> list[list[float]]:
    """The file's bytes and its predicted loss, the smallest file first."""
    points = [total(options, choice) for choice in widenings(options, math.inf)]
    return [[base + size, loss] for size, loss in [*points[: -1 : len(points) // _CURVE_POINTS + 1], points[-1]]]


def cheap_culprits(options: Options, choice: Mapping[str, str], file_size: int) -> Record:
    """The `layers` whose widening removes most loss for few `bytes`, and their predicted `share` of the loss."""
    gains = {
        key: (options[key][INT8][0] - options[key][name][0], options[key][name][1] - options[key][INT8][1])
        for key, name in choice.items()
        if name != INT8 and INT8 in options[key]
    }
    loss, keys, spent, removed = total(options, choice)[1], list[str](), 0, 0.0
    for key in sorted(gains, key=lambda each: -gains[each][1] / max(1, gains[each][0])):
        cost, gain = gains[key]
        if spent + cost <= _CHEAP * file_size and gain > _LEAST_BLAME * loss and len(keys) < _MOST_CULPRITS:
            keys, spent, removed = [*keys, key], spent + cost, removed + gain
    return {"layers": list(map(layer_name, keys)), "bytes": spent, "share": removed / max(loss, 1e-30)}
