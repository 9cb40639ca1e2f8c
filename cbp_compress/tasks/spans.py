"""Extractive question answering. The answer is the span of the context with the highest

    logit of its first token as a start + logit of its last token as an end

and the main figure is how often that is the float model's span.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError
from cbp_compress.tasks.task import Example, Figures, Kept, Signs, Task, Verdict, side_by_side

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

SPANS = "span logits"
_LONGEST = 30  # tokens of an answer, as in BERT's own script
_TEMPERATURE = 2.0
_LARGE_DISAGREEMENT, _RUINED_ABOVE = (
    15.0,
    90.0,
)  # percent. Many spans differ only by an article, and made-up texts have none.


def best_span(logits: Floats, allowed: NDArray[np.bool_]) -> tuple[int, int]:
    """`logits` has a start's and an end's for each token."""
    starts, ends = np.where(allowed, logits.T, -np.inf)
    later = np.lib.stride_tricks.sliding_window_view(np.pad(ends, (0, _LONGEST - 1), constant_values=-np.inf), _LONGEST)
    first, length = divmod(int((starts[:, None] + later).argmax()), _LONGEST)
    return first, first + length


class Spans(Task):
    kinds, heads, label_count, outputs_used = (SPANS,), ("QuestionAnswering",), 1, 2
    formats: ClassVar = {"same_span": ("same span", "{:.2f}%")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (SPANS, "an answer's start and end") if signs.purpose == "question answering" else None

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import PositionLoss

        return PositionLoss(_TEMPERATURE)

    def output_names(self, count: int) -> tuple[str, ...]:
        return "start_logits", "end_logits"

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        return np.stack(outputs[:2], 2).reshape(count, -1)

    def _span(self, row: Kept, item: tuple[str, ...] | None) -> tuple[int, int]:
        """In the context's characters. Made-up tokens have no text, and theirs is in tokens."""
        logits = row[row != self.unread].reshape(-1, 2)
        if item is None:
            return best_span(logits, np.ones(len(logits), bool))
        if len(item) != 2:
            raise InputError("This model takes a question and its context. Give both, as two columns or with a tab.")
        assert isinstance(self.source, TextSource)
        places = self.source.tokenizer.places_in_second(item)
        first, last = best_span(logits, places[:, 1] > 0)
        return int(places[first, 0]), int(places[last, 1])

    def _spans(self, kept: Kept, items: object) -> list[tuple[int, int]]:
        return list(map(self._span, kept, items.items if isinstance(items, Texts) else [None] * len(kept)))

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found, spans = self._counts(kept)[1], self._spans(kept, items)
        if reference is None:
            return found
        pairs = list(zip(spans, self._spans(reference, items), strict=True))
        same, overlapping = sum(a == b for a, b in pairs), sum(a[0] <= b[1] and b[0] <= a[1] for a, b in pairs)
        return found | {"same_span": 100 * same / len(pairs), "overlapping_span": 100 * overlapping / len(pairs)}

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        same = after["same_span"]
        text = (
            f"On {inputs}, it gives the float model's span {same:.1f}% of the time, and one that overlaps it "
            f"{after['overlapping_span']:.1f}% of the time."
        )
        headline = f"the same span {same:.1f}% of the time"
        return Verdict("agreement on the span", 100 - same, headline, text, 100 - same > _LARGE_DISAGREEMENT)

    def is_ruined(self, verdict: Verdict) -> bool:
        return (verdict.drop or 0) > _RUINED_ABOVE

    def examples_in(self, true: Kept, own: Kept, items: Any) -> list[Example]:
        answers = (
            [x[1][slice(*span)] for x, span in zip(items.items, self._spans(y, items), strict=True)]
            for y in (true, own)
        )
        return side_by_side([" ".join(item) for item in items.items], *answers)

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        start, end = self._span(self.numbers(outputs, 1)[0], item)
        return {"answer": item[1][start:end], "start": start, "end": end}

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        return [prediction["answer"]] if "answer" in prediction else []
