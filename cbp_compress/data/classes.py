"""Which of the network's outputs each class name stands for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import InputError, some, suggest
from cbp_compress.files import read_text

_FEWEST_TELLING, _CLEARLY = 3, 3  # a class's items that go to another output, and how many times its own output's
_WAY_OUT = "Give --classes FILE with the network's class names, one a line, in the order of its outputs."


def clean(name: str) -> str:
    """One spelling of accents, also for file names from macOS, or listed in an ASCII locale."""
    name = name.encode(errors="surrogateescape").decode(errors="surrogateescape")
    return unicodedata.normalize("NFC", name.strip())


@cache
def imagenet_ids() -> dict[str, int]:
    """The WordNet ids of ImageNet's 1000 classes, to their indices."""
    ids = Path(__file__).with_name("imagenet_ids.txt").read_text().split()
    return {wordnet_id: index for index, wordnet_id in enumerate(ids)}


def is_imagenet(names: Sequence[str], outputs: int) -> bool:
    return outputs == 1000 and all(name.lower() in imagenet_ids() for name in names)


def read_classes(path: Path, outputs: int) -> tuple[str, ...]:
    names = tuple(clean(line) for line in read_text(path).split("\n") if line.strip())
    if len(names) != outputs:
        raise InputError(
            f"{path} names {len(names)} classes, but the network has {outputs} outputs. "
            "Give one name a line, and nothing else."
        )
    return names


def _own_order(names: Sequence[str], outputs: int) -> tuple[str, ...]:
    if len(names) != outputs:
        raise InputError(
            f"The data has {len(names)} classes ({some(names)}), but the network has {outputs} outputs. {_WAY_OUT}"
        )
    if all(re.fullmatch("[0-9]+", name) for name in names) and list(names) != sorted(names, key=int):
        raise InputError(
            f"The classes are numbers that sort differently as text ({some(names)}), "
            f"so their order is ambiguous. {_WAY_OUT}"
        )
    return tuple(names)


def match_classes(names: Sequence[str], known: Sequence[str], outputs: int) -> tuple[list[int], tuple[str, ...]]:
    """The output for each of the data's `names`, and the network's class names if they are to be had.

    With no `known` names, the data's own order is the network's, as with torchvision's ImageFolder.
    """
    if is_imagenet(names, outputs) and not set(names) <= set(known):
        return [imagenet_ids()[name.lower()] for name in names], tuple(known)
    known = tuple(known) or _own_order(names, outputs)
    counts = Counter(known)
    for name in names:
        if counts[name] != 1:
            fault = "stands twice among" if counts[name] else "is not among"
            raise InputError(f"The class '{name}' {fault} the network's classes.{suggest(name, known)} {_WAY_OUT}")
    index = {name: output for output, name in enumerate(known)}
    return [index[name] for name in names], known


def misplaced_classes(answers: NDArray[np.int64], labels: NDArray[np.int64]) -> dict[int, int]:
    """The classes that the model clearly knows under each other's outputs, each with that output."""
    moves = {}
    for label in np.unique(labels).tolist():
        output, count = Counter(answers[labels == label].tolist()).most_common(1)[0]
        if count >= max(_FEWEST_TELLING, _CLEARLY * int((answers[labels == label] == label).sum())):
            moves[label] = output
    return {label: output for label, output in moves.items() if output in moves and label in moves.values()}
