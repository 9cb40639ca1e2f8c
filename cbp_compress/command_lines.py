"""Commands, paths and durations, printed as the user would type them."""

import shlex
from pathlib import Path


def short(path: Path) -> str:
    """From the working directory where that is shorter, and never mistaken for a flag."""
    text = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return f"./{text}" if text.startswith("-") else text


def quoted(word: str | Path) -> str:
    return shlex.quote(short(word) if isinstance(word, Path) else word)


def command(*words: str | Path) -> str:
    return " ".join(["cbp-compress", *map(quoted, words)])


def duration(seconds: float) -> str:
    """As --time takes it."""
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}h{minutes % 60:02}m" if minutes >= 60 else f"{minutes}m{rest:02}s" if minutes else f"{rest}s"
    )
