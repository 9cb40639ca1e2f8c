"""The level sets Q that weights are constrained to, in units of the scale a."""

import math
from dataclasses import dataclass
from itertools import pairwise

from cbp_compress.errors import InputError, suggest

MAX_LEVELS = 8

NAMED = {
    "binary": (-1.0, 1.0),
    "ternary": (-1.0, 0.0, 1.0),
    "shift1": (-1.0, -0.5, 0.0, 0.5, 1.0),
    "shift2": (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0),
}

# How layers without a constraint can be stored.
STORAGES = ("int8", "float16", "float32")


@dataclass(frozen=True)
class Scheme:
    """Ascending levels whose largest magnitude is 1."""

    levels: tuple[float, ...]

    @property
    def gap(self) -> float:
        """The mean distance between neighbouring levels."""
        return (self.levels[-1] - self.levels[0]) / (len(self.levels) - 1)

    @property
    def name(self) -> str:
        named = [name for name, levels in NAMED.items() if levels == self.levels]
        return named[0] if named else ",".join(f"{level:.9g}" for level in self.levels)

    @property
    def medians(self) -> tuple[float, ...]:
        """The paper's M: the midpoints of neighbouring levels."""
        return tuple((low + high) / 2 for low, high in pairwise(self.levels))


def parse_scheme(text: str) -> Scheme:
    """A scheme's name, or 2 to 8 levels such as "-3,-1,1,3", of which only the ratios count."""
    if text in NAMED:
        return Scheme(NAMED[text])
    try:
        levels = sorted(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"'{text}' is no scheme.{suggest(text, NAMED)} "
            f"Use {', '.join(NAMED)}, or your own levels such as -3,-1,1,3."
        ) from None
    top = max(abs(level) for level in levels)
    finite = all(math.isfinite(level) for level in levels)
    distinct = all(high - low > 1e-6 * top for low, high in pairwise(levels))
    if not (finite and distinct and 2 <= len(levels) <= MAX_LEVELS):
        raise InputError(f"The levels '{text}' will not do: give 2 to {MAX_LEVELS} different finite numbers.")
    return Scheme(tuple(level / top for level in levels))
