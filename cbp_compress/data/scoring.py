"""Running models over a set of items, and counting what they got right."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Images, Indices
from cbp_compress.data.preprocessing import Floats, Preprocessing
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Chunk
from cbp_compress.errors import CBPError, InputError
from cbp_compress.progress import Progress, Report

Predict = Callable[..., Floats]  # of a batch of each input

UNREAD = -1


@dataclass(frozen=True)
class Score:
    top1: float | None  # percent, and None without labels
    top5: float | None
    images: int
    unreadable: int


def widened(rows: NDArray[Any], width: int, filling: float) -> NDArray[Any]:
    lacking = width - rows.shape[1]
    return np.pad(rows, ((0, 0), (0, lacking)), constant_values=filling) if lacking > 0 else rows


def run_models(
    models: Mapping[str, Predict],
    batches: Iterable[Chunk],
    count: int,
    keep: Callable[[Floats], NDArray[Any]],
    unread: float,
    tell: Callable[[int, list[str]], None] = lambda done, unreadable: None,
) -> dict[str, NDArray[Any]]:
    """What `keep` takes of each model's outputs, a row for each of `count` items. Those that are in none of the batches
    are `unread`. `tell` hears how many are done, and which were unreadable."""
    found, done = dict[str, NDArray[Any]](), 0
    for indices, inputs, unreadable in batches:
        for name, predict in models.items():
            if not indices:
                break
            if not np.isfinite(outputs := predict(*inputs)).all():
                raise CBPError(f"The {name} model gives NaN or infinite outputs. Check its weights.")
            rows = keep(outputs)
            if name not in found:
                found[name] = np.full((count, rows.shape[1]), unread, rows.dtype)
            found[name] = widened(found[name], rows.shape[1], unread)
            found[name][indices, : rows.shape[1]] = rows
        done += len(indices) + len(unreadable)
        tell(done, unreadable)
    return {name: found.get(name, np.full((count, 1), unread)) for name in models}


def telling(report: Report, task: str, total: int) -> Callable[[int, list[str]], None]:
    def tell(done: int, unreadable: list[str]) -> None:
        for message in unreadable:
            report(f"{message} It is left out.")
        report(Progress(task, done, total))

    return tell


def best_five(logits: Floats) -> Indices:
    best = np.argsort(-logits, axis=1, kind="stable")[:, :5]
    return np.pad(best, ((0, 0), (0, 5 - best.shape[1])), constant_values=UNREAD)


def rank_classes(predict: Predict, images: Images, view: Preprocessing) -> Indices:
    """The five best classes for each image."""
    return run_models(
        {"": predict}, ImageSource(view).batches(images, range(len(images))), len(images), best_five, UNREAD
    )[""]


def score(best: Indices, labels: Indices | None) -> Score:
    read = best[:, 0] != UNREAD
    images = int(read.sum())
    if not images:
        raise InputError("None of the validation images could be read. Check the data folder.")
    if labels is None:
        return Score(None, None, images, len(best) - images)
    hits = best == labels[:, None]
    return Score(100 * int(hits[:, 0].sum()) / images, 100 * int(hits.sum()) / images, images, len(best) - images)


def agreement(best: Indices, other: Indices) -> float:
    """The percentage of images on which two models choose the same class."""
    read = (best[:, 0] != UNREAD) & (other[:, 0] != UNREAD)
    return 100 * int((best[read, 0] == other[read, 0]).sum()) / int(read.sum())


def margin(best: Indices, other: Indices, labels: Indices | None) -> float:
    """Half the 95% interval, in points, of the two models' difference in top-1, or without labels of their agreement.

    The images are the same for both, so only those on which they differ count (Agresti and Min; Agresti and Coull).
    """
    read = (best[:, 0] != UNREAD) & (other[:, 0] != UNREAD)
    own, others = best[read, 0], other[read, 0]
    if labels is None:
        share = (int((own != others).sum()) + 2) / (len(own) + 4)
        return 196 * math.sqrt(share * (1 - share) / (len(own) + 4))
    right, others_right, count = own == labels[read], others == labels[read], len(own) + 2
    won, lost = (int(only.sum()) + 0.5 for only in (right & ~others_right, others_right & ~right))
    return 196 * math.sqrt(won + lost - (won - lost) ** 2 / count) / count


@dataclass(frozen=True)
class ClassChange:
    name: str
    images: int
    before: float
    after: float


def largest_losses(before: Indices, after: Indices, labels: Indices, names: Sequence[str]) -> list[ClassChange]:
    """Up to ten classes whose top-1 fell, the worst first."""
    changes = []
    for label in np.unique(labels[after[:, 0] != UNREAD]):
        members = (labels == label) & (after[:, 0] != UNREAD)
        old, new = (100 * float((best[members, 0] == label).mean()) for best in (before, after))
        if new < old:
            changes.append(ClassChange(names[label] if names else str(label), int(members.sum()), old, new))
    return sorted(changes, key=lambda change: change.after - change.before)[:10]
