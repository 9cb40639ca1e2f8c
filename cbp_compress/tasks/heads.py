"""A task's second half: what is kept of a network's outputs for each item, and the figures that are made of it.

Nothing here needs torch. The loss that goes with each is in output_loss.py.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import EMBEDDING, SCORE, VALUES
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.readers import Items
from cbp_compress.data.scoring import UNREAD, agreement, best_five, margin, score
from cbp_compress.data.sketch import relative_errors
from cbp_compress.errors import InputError

Figures = dict[str, Any]
Kept = NDArray[Any]  # items × numbers

NEIGHBOURS = 10
_MOST_QUERIES = 2000
_UNMEASURED = dict.fromkeys(("top1", "top5", "margin", "agreement_with_float"))


class Classes:
    """The five best, and accuracy."""

    unread = UNREAD
    keep = staticmethod(best_five)

    def figures(self, kept: Kept, items: Items, reference: Kept | None = None) -> Figures:
        """`reference` is the float model's."""
        found = asdict(score(kept, items.labels))
        if reference is None:
            return found
        return found | {
            "margin": margin(kept, reference, items.labels),
            "agreement_with_float": agreement(kept, reference),
        }


def _ranks(values: NDArray[Any]) -> NDArray[np.float64]:
    """Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[places])


def spearman(a: NDArray[Any], b: NDArray[Any]) -> float | None:
    """Times 100, as benchmarks give it. None where one of them is constant."""
    a, b = _ranks(a), _ranks(b)
    return 100 * float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) and np.ptp(b) else None


def _unit(x: Kept) -> Kept:
    return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-30))


def _neighbours_kept(own: Kept, true: Kept) -> float | None:
    """The percentage of each item's nearest neighbours that a query by the new model still finds, in an index that
    the float model built. Both are unit vectors."""
    _, first = np.unique(true, axis=0, return_index=True)  # an item that stands twice would be its own neighbour
    own, true, count = own[first], true[first], min(NEIGHBOURS, (len(first) - 1) // 2)
    if count < 1:
        return None
    queries, nearest = np.arange(0, len(true), len(true) // _MOST_QUERIES + 1), []
    for vectors in (own, true):
        similarity = vectors[queries] @ true.T
        similarity[np.arange(len(queries)), queries] = -np.inf
        nearest.append(np.argpartition(-similarity, count - 1)[:, :count])
    return 100 * float((nearest[0][:, :, None] == nearest[1][:, None]).sum()) / nearest[0].size


class _Values:
    unread = -np.inf

    @staticmethod
    def keep(outputs: Floats) -> Kept:
        return outputs

    def _counts(self, kept: Kept) -> tuple[NDArray[np.bool_], Figures]:
        read = kept[:, 0] != self.unread
        if not read.any():
            raise InputError("None of the validation images could be read. Check the data folder.")
        return read, _UNMEASURED | {"images": int(read.sum()), "unreadable": int((~read).sum())}


class Embeddings(_Values):
    def figures(self, kept: Kept, items: Items, reference: Kept | None = None) -> Figures:
        read, found = self._counts(kept)
        own, scores = _unit(kept[read]), getattr(items, "scores", None)
        found["spearman"] = None if scores is None else spearman((own[::2] * own[1::2]).sum(1), scores)
        if reference is not None:
            true = _unit(reference[read])
            found |= {"cosine": float((own * true).sum(1).mean()), "neighbours": _neighbours_kept(own, true)}
        return found


class Scores(_Values):
    """One number for each text or pair, as a reranker gives."""

    def figures(self, kept: Kept, items: Items, reference: Kept | None = None) -> Figures:
        found, scores = self._counts(kept)[1], getattr(items, "scores", None)
        found["spearman"] = None if scores is None else spearman(kept[:, 0], scores)
        if scores is not None and set(scores.tolist()) <= {0, 1}:
            found["top1"] = 100 * float(((kept[:, 0] > 0) == scores).mean())
        if reference is not None:
            found["order"] = spearman(kept[:, 0], reference[:, 0])
        return found


class Outputs(_Values):
    """Of any other model, as sketches. `error` is the largest of its outputs' squared errors, over their variance."""

    def figures(self, kept: Kept, items: Items, reference: Kept | None = None) -> Figures:
        read, found = self._counts(kept)
        if reference is None:
            return found
        errors = relative_errors(kept[read], reference[read])
        return found | {"error": max(errors), "errors": errors}


Head = Classes | Embeddings | Scores | Outputs


def head_for(kind: str) -> Head:
    heads: dict[str, Head] = {EMBEDDING: Embeddings(), SCORE: Scores(), VALUES: Outputs()}
    return heads.get(kind, Classes())
