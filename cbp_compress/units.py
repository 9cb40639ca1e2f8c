"""Amounts as people write them. Each parser raises ValueError with the right form."""

import re
from decimal import Decimal
from itertools import pairwise
from numbers import Real

_BYTES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"


def parse_duration(text: str) -> float:
    parts = re.fullmatch(rf"(?:{_NUMBER}h)? ?(?:{_NUMBER}m(?:in)?)? ?(?:{_NUMBER}s)?", text.strip().lower())
    seconds = parts and sum(float(n or 0) * unit for n, unit in zip(parts.groups(), (3600, 60, 1), strict=True))
    if not seconds:
        raise ValueError(f"'{text}' is no duration: write it like 90s, 30m or 1h30m")
    return seconds


def parse_bytes(text: str) -> int:
    parts = re.fullmatch(rf"{_NUMBER} ?([kmg]i?)?b?", text.strip().lower())
    if not parts or not (count := int(Decimal(parts[1]) * _BYTES[parts[2] or ""])):
        raise ValueError(f"'{text}' is no size: write it like 80000, 500kB, 1.8MB or 2MiB")
    return count


def _count_and_changes(text: str) -> tuple[int, tuple[tuple[int, int], ...]]:
    first, *rest = text.split(",")
    return int(first), tuple((int(at), int(count)) for at, count in (change.split(":") for change in rest))


def parse_steps(text: str) -> tuple[int, tuple[tuple[int, int], ...]]:
    """A count, and after it any changes that a time budget made: 640,200:580 aims at 580 from step 200 on."""
    if not re.fullmatch(r"0*[1-9]\d*(,\d+:\d+)*", text.strip()):
        raise ValueError(f"'{text}' is no number of steps: give a whole number from 1")
    first, changes = _count_and_changes(text)
    if not all(a < b < min(before, after) for (a, before), (b, after) in pairwise([(0, first), *changes])):
        raise ValueError(f"the changes in '{text}' are out of order: copy them as a run printed them")
    return first, changes


def parse_fit(text: str) -> tuple[int, tuple[tuple[int, int], ...]]:
    """A count, and after it any changes that a time budget made: 2048,31:1024 has 1024 after the first 31 layers."""
    if not re.fullmatch(r"\d+(,\d+:0*[1-9]\d*)*", text.strip()):
        raise ValueError(f"'{text}' is no number of inputs: give a whole number from 0")
    first, cuts = _count_and_changes(text)
    if not all(a < b for (a, _), (b, _) in pairwise([(-1, 0), *cuts])):
        raise ValueError(f"the changes in '{text}' are out of order: copy them as a run printed them")
    return first, cuts


def is_whole(value: object, least: int) -> bool:
    """NumPy's integers and floats such as 1e3 count too."""
    return isinstance(value, Real) and float(value) >= least and float(value).is_integer()
