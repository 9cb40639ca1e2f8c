"""The level sets Q that weights are constrained to, in units of the scale a."""

import math
from dataclasses import dataclass
from itertools import pairwise

from cbp_compress.errors import InputError, suggest

MAX_LEVELS = 16

NAMED = {
    "binary": (-1.0, 1.0),
    "ternary": (-1.0, 0.0, 1.0),
    "shift1": (-1.0, -0.5, 0.0, 0.5, 1.0),
    "shift2": (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0),
    **{f"even{n}": tuple((2 * i - n + 1) / (n - 1) for i in range(n)) for n in (4, 8, 16)},
}


def _symmetric(*sizes: int) -> tuple[float, ...]:
    return tuple(size / sizes[-1] for size in sorted({0, *sizes, *(-size for size in sizes)}))


# What an entropy-coded layer chooses from. Large weights are rare, so the wide ones space their outer levels out.
_CODED = {
    "ternary": _symmetric(1),
    "shift1": _symmetric(1, 2),
    "even7": _symmetric(1, 2, 3),
    "even15": _symmetric(*range(1, 8)),
    "wide15": _symmetric(1, 2, 3, 4, 6, 9, 13),
    "wider15": _symmetric(1, 2, 4, 6, 10, 15, 24),
    "even255": _symmetric(*range(1, 128)),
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
    def least_level(self) -> float:
        """Above 0."""
        return min(level for level in self.levels if level > 0)

    @property
    def name(self) -> str:
        """Levels that went through float32 keep their name."""
        rounded = [round(level, 6) for level in self.levels]
        named = [name for name, levels in (NAMED | _CODED).items() if [round(level, 6) for level in levels] == rounded]
        return named[0] if named else self.spelled

    @property
    def spelled(self) -> str:
        return ",".join(f"{level:.9g}" for level in self.levels)

    @property
    def is_even(self) -> bool:
        return all(abs(high - low - self.gap) < 1e-6 for low, high in pairwise(self.levels))

    @property
    def medians(self) -> tuple[float, ...]:
        """The paper's M: the midpoints of neighbouring levels."""
        return tuple((low + high) / 2 for low, high in pairwise(self.levels))


CODED = tuple(map(Scheme, _CODED.values()))


def scheme_named(name: str) -> Scheme:
    """From its `name`, which may be one that only the product chooses."""
    return Scheme(_CODED[name]) if name in _CODED else parse_scheme(name)


def parse_scheme(text: str) -> Scheme:
    """A scheme's name, or 2 to 16 levels such as "-3,-1,1,3", of which only the ratios count."""
    if not isinstance(text, str):
        raise InputError(f"A scheme is a string, such as 'ternary' or '-3,-1,1,3', and this is {text!r}.")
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


def check_storage(name: str) -> None:
    if name not in STORAGES:
        raise InputError(f"Layers cannot be kept as '{name}'. Use {', '.join(STORAGES)}.")
