"""Models that give one number for a text or a pair, as rerankers do.

Where the data has several scored candidates for a query, the main figure is nDCG@10: the sum of score / log2(1 + rank)
over the ten best, as a share of the highest possible sum. MRR@10 is the mean of 1 / rank of the first relevant one.
Otherwise it is Spearman's correlation with the data's scores, or without those with the float model's.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import SCORE
from cbp_compress.data.texts import Texts
from cbp_compress.tasks.task import WARN_ABOVE, Baseline, Figures, Kept, Signs, Task, Verdict

LARGE_UNLIKENESS = 10.0  # points of a correlation or a cosine with the float model
_RUINED_ABOVE = 30.0  # the same on made-up pairs, whose scores lie close together
_CUT_OFF = 10  # candidates


def _ranks(values: NDArray[Any]) -> NDArray[np.float64]:
    """Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[places])


def spearman(a: NDArray[Any], b: NDArray[Any]) -> float | None:
    """Times 100, as benchmarks give it. None where one of them is constant."""
    a, b = _ranks(a), _ranks(b)
    return 100 * float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) and np.ptp(b) else None


def by_spearman(before: Figures, after: Figures, alone: Verdict) -> Verdict:
    """Where the data has scores, they give the main figure. `alone` is the verdict without them."""
    if before["spearman"] is None:
        return alone
    lost = round(before["spearman"] - (now := after["spearman"] or 0.0), 9)  # a constant has no correlation
    text = (
        f"Spearman's correlation with the data's scores goes from {before['spearman']:.1f} to {now:.1f}. {alone.text}"
    )
    headline = f"{-lost:+z.1f} points of Spearman"
    return Verdict("Spearman's correlation", lost, headline, text, alone.warning or lost > WARN_ABOVE, lost)


def spearman_baseline(figures: Figures) -> Baseline | None:
    return None if figures.get("spearman") is None else Baseline("Spearman's correlation", figures["spearman"], 0)


def ranking_figures(predicted: NDArray[Any], texts: Texts) -> Figures:
    """Nothing, unless the texts are candidates for queries. A query without a relevant one does not count."""
    rows, discounts = [], 1 / np.log2(np.arange(_CUT_OFF) + 2)
    for members in texts.queries() if texts.scores is not None else ():
        relevance = np.asarray(texts.scores)[members].clip(0)
        if relevance.any() and len(members) > 1:
            # Of candidates that tie, the less relevant comes first, so that the file's order earns nothing.
            ranked, own = relevance[np.lexsort((relevance, -predicted[members]))][:_CUT_OFF], discounts[: len(members)]
            ideal = np.sort(relevance)[::-1][:_CUT_OFF] @ own
            reciprocal = 1 / (1 + np.flatnonzero(ranked)[0]) if ranked.any() else 0.0
            rows.append((ranked @ own / ideal, reciprocal, relevance.mean() * own.sum() / ideal))
    if not rows:
        return {}
    ndcg, mrr, chance = (100 * np.mean(rows, 0)).tolist()
    return {"ndcg": ndcg, "mrr": mrr, "ndcg_by_chance": chance, "queries": len(rows)}


def _by_ranking(before: Figures, after: Figures, alone: Verdict) -> Verdict:
    lost = round(before["ndcg"] - after["ndcg"], 9)
    text = (
        f"Over {after['queries']} queries, nDCG@10 goes from {before['ndcg']:.1f} to {after['ndcg']:.1f}, and MRR@10 "
        f"from {before['mrr']:.1f} to {after['mrr']:.1f}. {alone.text}"
    )
    return Verdict("nDCG@10", lost, f"{-lost:+z.1f} points of nDCG", text, alone.warning or lost > WARN_ABOVE, lost)


class Scores(Task):
    kinds, truth, label_count = (SCORE,), "scores", 1
    formats: ClassVar = {
        "ndcg": ("nDCG@10", "{:.2f}"),
        "mrr": ("MRR@10", "{:.2f}"),
        "spearman": ("Spearman", "{:.2f}"),
        "order": ("order as float", "{:.2f}"),
    }

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (SCORE, "") if signs.purpose == "text classification" and signs.shapes[0] == (1,) else None

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found, scores = self._counts(kept)[1], getattr(items, "scores", None)
        found["spearman"] = None if scores is None else spearman(kept[:, 0], scores)
        found |= ranking_figures(kept[:, 0], items) if isinstance(items, Texts) else {}
        if scores is not None and set(scores.tolist()) <= {0, 1}:
            found["top1"] = 100 * float(((kept[:, 0] > 0) == scores).mean())
        if reference is not None:
            found["order"] = (spearman(kept[:, 0], reference[:, 0]) or 0.0) if np.ptp(reference) else None
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        figure, order = "correlation with the float model's order", after["order"]
        if order is None:
            text = f"The float model gives one score to all of the {inputs}, so their order cannot be compared."
            return Verdict(figure, None, "not measured", text, True)
        text = f"On {inputs}, its order has a correlation of {order:.1f} with the float model's."
        alone = Verdict(figure, 100 - order, f"order {order:.1f}", text, 100 - order > LARGE_UNLIKENESS)
        return (_by_ranking if "ndcg" in before else by_spearman)(before, after, alone)

    def is_ruined(self, verdict: Verdict) -> bool:
        return (verdict.drop or 0) > _RUINED_ABOVE

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        """Where few candidates are relevant, even a perfect ranking has a low correlation."""
        if "ndcg" in figures:
            return Baseline("nDCG@10", figures["ndcg"], figures["ndcg_by_chance"])
        return spearman_baseline(figures)

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        return {"score": outputs[0].item()}

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        return [f"{prediction['score']:.4g}"] if "score" in prediction else []
