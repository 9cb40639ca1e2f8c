"""Embeddings. The main figure is Spearman's correlation on scored pairs, or else 100 × the cosine to the float
model's embedding."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import EMBEDDING
from cbp_compress.tasks.scores import LARGE_UNLIKENESS, by_spearman, spearman, spearman_baseline
from cbp_compress.tasks.task import Baseline, Figures, Kept, Signs, Task, Verdict

NEIGHBOURS = 10
_MOST_QUERIES, _QUERIES_AT_ONCE = 2000, 64  # each query takes 16 bytes for every item while it is answered


def _unit(x: Kept) -> Kept:
    """In place."""
    x /= np.sqrt(np.einsum("ij,ij->i", x, x))[:, None].clip(1e-30)
    return x


def _neighbours_kept(own: Kept, true: Kept) -> float | None:
    """The percentage of each item's nearest neighbours that a query by the new model still finds, in an index that
    the float model built. Both are unit vectors."""
    # An item that stands twice would be its own neighbour.
    distinct = np.fromiter({hash(row.tobytes()): index for index, row in enumerate(true)}.values(), int)
    index, count = true[distinct], min(NEIGHBOURS, (len(distinct) - 1) // 2)
    if count < 1:
        return None
    queries, found = np.arange(0, len(index), len(index) // _MOST_QUERIES + 1), 0
    for some in np.array_split(queries, -(-len(queries) // _QUERIES_AT_ONCE)):
        nearest = []
        for vectors in (own, true):
            distance = -vectors[distinct[some]] @ index.T
            distance[np.arange(len(some)), some] = np.inf
            nearest.append(np.argpartition(distance, count - 1)[:, :count].copy())
        found += int((nearest[0][:, :, None] == nearest[1][:, None]).sum())
    return 100 * found / (len(queries) * count)


class Embeddings(Task):
    kinds, truth = (EMBEDDING,), "scores"
    formats: ClassVar = {"cosine": ("cosine", "{:.4f}"), "neighbours": ("neighbours", "{:.1f}%")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        is_mine = signs.purpose.endswith(EMBEDDING)
        return (EMBEDDING, f"an embedding of {signs.shapes[0][0]} values") if is_mine else None

    def output_names(self, count: int) -> tuple[str, ...]:
        """Libraries that do their own pooling want the second."""
        return ("embedding", "last_hidden_state")[:count]

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        read, found = self._counts(kept)
        own, scores = _unit(kept[read]), getattr(items, "scores", None)
        found["spearman"] = None if scores is None else spearman(np.einsum("ij,ij->i", own[::2], own[1::2]), scores)
        if reference is not None:
            true = _unit(reference[read])
            cosine = float(np.einsum("ij,ij->i", own, true).mean())
            found |= {"cosine": cosine, "neighbours": _neighbours_kept(own, true)}
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        cosine, drop = after["cosine"], 100 * (1 - after["cosine"])
        text = f"On {inputs}, the cosine to the float model is {cosine:.3f}"
        if after.get("neighbours") is not None:
            text += (
                f", and a query finds {after['neighbours']:.0f}% of its nearest neighbours in the float model's index"
            )
        alone = Verdict("100 × cosine", drop, f"cosine {cosine:.3f}", f"{text}.", drop > LARGE_UNLIKENESS)
        return by_spearman(before, after, alone)

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        return spearman_baseline(figures)

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        return {"embedding": outputs[0][0].tolist()}

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        if not (vector := prediction.get("embedding")):
            return []
        return [f"{' '.join(f'{x:.4f}' for x in vector[:6])} ... {len(vector)} values, all of which --json gives"]
