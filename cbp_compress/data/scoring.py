"""Running models over a set of images, and counting what they got right."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cbp_compress.data.images import Images, Indices, chunk_size, decode
from cbp_compress.data.preprocessing import Floats, Preprocessing
from cbp_compress.errors import CBPError, InputError
from cbp_compress.progress import Progress, Report

Predict = Callable[[Floats], Floats]

UNREAD = -1
WARN_ABOVE = 3.0  # points


@dataclass(frozen=True)
class Score:
    top1: float | None  # percent, and None without labels
    top5: float | None
    images: int
    unreadable: int


def rank_classes(
    models: Mapping[str, Predict],
    images: Images,
    preprocessing: Preprocessing,
    report: Report,
    task: str,
    share: slice = slice(None),
) -> dict[str, Indices]:
    """Each model's five best classes for each image. Rows that are unreadable, or outside `share`, are UNREAD."""
    best = {name: np.full((len(images), 5), UNREAD, np.int64) for name in models}
    wanted, done = range(len(images))[share], 0
    size = chunk_size(preprocessing.size)
    for views, unreadable in decode(images, wanted, preprocessing.channels, preprocessing.crop, size):
        for message in unreadable:
            report(f"{message} It is left out.")
        if views:
            inputs = preprocessing.normalise(np.stack(list(views.values())))
            for name, predict in models.items():
                logits = predict(inputs)
                if not np.isfinite(logits).all():
                    raise CBPError(f"The {name} model gives NaN or infinite outputs. Check its weights.")
                top = np.argsort(-logits, axis=1, kind="stable")[:, :5]
                best[name][list(views), : top.shape[1]] = top
        done += len(views) + len(unreadable)
        report(Progress(task, done, len(wanted)))
    return best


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
