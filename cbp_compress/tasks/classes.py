"""Classifiers. The main figure is top-1, or without labels how often the answer is the float model's."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import CLASS_KINDS, MULTI_LABEL, as_logits, as_probabilities, class_count
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.scoring import UNREAD, agreement, best_five, margin, score
from cbp_compress.tasks.task import WARN_ABOVE, Baseline, Figures, Kept, Signs, Task, Verdict

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

_RUINED_ABOVE = 25.0  # percent of the answers: where no class stands out, a small error changes a tenth of them
_RANKED = 5  # classes that are kept for each item


class Classes(Task):
    kinds, truth, label_count, unread = CLASS_KINDS, "labels", None, UNREAD
    formats: ClassVar = {
        "top1": ("top-1", "{:.2f}%"),
        "top5": ("top-5", "{:.2f}%"),
        "same_labels": ("same labels", "{:.2f}%"),
        "agreement_with_float": ("as float", "{:.2f}%"),
        "agreement_with_trained": ("as trained", "{:.2f}%"),
    }

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (signs.class_kind, "") if signs.class_kind else None

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import ClassLoss

        return ClassLoss(self.kind)

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        return as_logits(outputs[0], self.kind)

    def keep(self, numbers: Floats) -> Kept:
        """The five best classes. Where several labels may hold at once, a bit for each label follows."""
        if self.kind not in ("sigmoids", MULTI_LABEL):
            return best_five(numbers)
        return np.concatenate([best_five(numbers), np.packbits(numbers > 0, axis=1)], 1)

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        labels = getattr(items, "labels", None)
        found = asdict(score(kept[:, :_RANKED], labels))
        if reference is None:
            return found
        found |= {"margin": margin(kept, reference, labels), "agreement_with_float": agreement(kept, reference)}
        if kept.shape == reference.shape and kept.shape[1] > _RANKED:
            same = (kept[:, _RANKED:] == reference[:, _RANKED:]).all(1)
            found["same_labels"] = 100 * float(same[kept[:, 0] != UNREAD].mean())
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        doubt, relabelled = after.get("margin"), 100 - after.get("same_labels", 100)
        within = "" if doubt is None else f" ± {doubt:.1f}"
        if before["top1"] is not None:
            lost = round(before["top1"] - after["top1"], 9)
            text = (
                f"{'Lost' if lost >= 0 else 'Gained'} {abs(lost):.1f}{within} points of top-1: "
                f"{before['top1']:.1f}% to {after['top1']:.1f}%, on {inputs}."
            ) + f" The labels above one half changed on {relabelled:.1f}% of them." * bool(relabelled)
            return Verdict("top-1", lost, f"{-lost:+z.1f} points", text, lost > WARN_ABOVE, lost, doubt)
        changed, what = 100 - after["agreement_with_float"], "top class"
        if "same_labels" in after:
            changed, what, within, doubt = relabelled, "set of labels above one half", "", None
        text = f"Differs from the float model on {changed:.1f}%{within} of {inputs}, by the {what}."
        headline = f"{changed:.1f}% of answers changed"
        return Verdict("agreement with the float model", changed, headline, text, changed > WARN_ABOVE, None, doubt)

    def is_ruined(self, verdict: Verdict) -> bool:
        return (verdict.drop or 0) - (verdict.margin or 0) > _RUINED_ABOVE

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        return None if figures["top1"] is None else Baseline("top-1", figures["top1"], 100 / class_count(outputs))

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        values: NDArray[Any] = outputs[0].astype(np.float64)
        shares = as_probabilities(values, self.kind)[0]
        names = self.classes if len(self.classes) == len(shares) else list(map(str, range(len(shares))))
        best = np.argsort(-as_logits(values, self.kind)[0], kind="stable")[:top].tolist()
        return {"classes": [{"index": i, "name": names[i], "probability": shares[i]} for i in best]}

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        return [f"{found['probability']:6.1%}  {found['name']}" for found in prediction.get("classes", ())]
