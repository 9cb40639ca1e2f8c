"""The library's errors. Each message gives the cause and the way out."""

from collections.abc import Iterable
from difflib import get_close_matches


class CBPError(Exception):
    """A fault at run time, and the base of every error raised here."""


class InputError(CBPError):
    """A file or a setting that cannot be used as it is."""


class GateError(CBPError):
    """A quality gate failed: baseline, CFS, parity or drop."""


class Interrupted(CBPError):
    """Training was asked to stop, and saved its state first."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest choice, or nothing when none is near."""
    nearest = get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def some(names: Iterable[str], limit: int = 3) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    rest = len(listed) - limit
    return ", ".join(listed[:limit]) + (f" and {rest} more" if rest > 0 else "")


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote inside a sentence."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "out of memory" in str(error) or "can't allocate" in str(error)
