"""The width for each layer that gives the least predicted loss within a size.

That is a multiple-choice knapsack. Layer by layer, only those partial choices are kept of which no other is both
smaller and better (Nemhauser and Ullmann, 1969).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cbp_compress.errors import InputError

Options = Mapping[str, Mapping[str, tuple[int, float]]]  # layer, width: bytes and loss

_KEPT = 4000  # partial choices
BLAMED_FROM = 0.5  # of the loss: what a few layers must do together for a run to name them
_LEAST_BLAME, _MOST_CULPRITS = 0.01, 16  # of the loss, for a layer to be named; and how many may be


@dataclass(frozen=True)
class Front:
    """Choices of which none is both larger and worse than another, the smallest first."""

    sizes: list[int]
    losses: list[float]
    choices: list[dict[str, str]]


def check_limit(limit: int, smallest: int) -> None:
    if limit < smallest:
        raise InputError(
            f"The model does not fit {limit:,} bytes. The smallest that it can be with these settings is {smallest:,}: "
            f"give --max-bytes {smallest} or more, or pin fewer layers."
        )


def front(options: Options, base: int, limit: float = np.inf, points: int = 60) -> Front:
    """Up to `points` choices within the limit. The last is the best."""
    sizes, losses, steps = np.array([base]), np.zeros(1), []
    least = [min(size for size, _ in widths.values()) for widths in options.values()]
    for number, widths in enumerate(options.values()):
        own_sizes, own_losses = map(np.array, zip(*widths.values(), strict=True))
        sizes, losses = (sizes[:, None] + own_sizes).ravel(), (losses[:, None] + own_losses).ravel()
        order = np.lexsort((losses, sizes))
        order = order[sizes[order] + sum(least[number + 1 :]) <= limit]
        order = order[np.r_[True, losses[order][1:] < np.minimum.accumulate(losses[order])[:-1]]]
        order = _thinned(order, sizes[order], _KEPT)
        sizes, losses = sizes[order], losses[order]
        steps.append(order)
    chosen = _thinned(np.arange(len(sizes)), sizes, points)
    return Front(sizes[chosen].tolist(), losses[chosen].tolist(), [_traced(options, steps, int(x)) for x in chosen])


def _thinned(indices: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """The smallest, and the best of each of `count` stretches."""
    stretch = (np.log(sizes / sizes[0]) / max(np.log(sizes[-1] / sizes[0]), 1e-12) * count).astype(int)
    keep = np.r_[stretch[1:] != stretch[:-1], True]
    keep[0] = True
    return np.asarray(indices[keep])


def _traced(options: Options, steps: Sequence[np.ndarray], index: int) -> dict[str, str]:
    choice = {}
    for key, order in zip(reversed(list(options)), reversed(steps), strict=True):
        index, own = divmod(int(order[index]), len(options[key]))
        choice[key] = list(options[key])[own]
    return {key: choice[key] for key in options}


def cheap_culprits(
    options: Options, choice: Mapping[str, str], widest: str, room: float
) -> tuple[list[str], int, float]:
    """The few layers whose widening removes most loss for `room` bytes, those bytes, and that share of the loss."""
    gains = {
        key: (options[key][widest][0] - options[key][name][0], options[key][name][1] - options[key][widest][1])
        for key, name in choice.items()
        if name != widest
    }
    total = sum(options[key][name][1] for key, name in choice.items())
    keys, spent, removed = list[str](), 0, 0.0
    for key in sorted(gains, key=lambda each: -gains[each][1] / max(1, gains[each][0])):
        if spent + gains[key][0] <= room and gains[key][1] > _LEAST_BLAME * total and len(keys) < _MOST_CULPRITS:
            keys, spent, removed = [*keys, key], spent + gains[key][0], removed + gains[key][1]
    return keys, spent, removed / max(total, 1e-30)
