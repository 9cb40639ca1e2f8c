"""How long work tells its caller what is going on."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    task: str
    done: int
    total: int
    detail: str = ""
    even: bool = True  # the parts take about as long as each other, so the time that is left can be told


# A plain string is a note that the user should read.
Report = Callable[[Progress | str], None]


def silent(event: Progress | str) -> None:
    """The report of a caller who is not listening."""
