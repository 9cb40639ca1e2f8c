"""Models that give each token a class, as taggers of named entities do. The main figure is the F1 of whole entities:

    F1 = 2 × those found / (those predicted + those wanted)

against the data's tags, or without those against the float model's entities. An entity counts only if its words and
its type are right. A word has the tag of its first token, since that is the one on which such models are trained.
"""

import re
from bisect import bisect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.texts import Texts, Word
from cbp_compress.errors import InputError
from cbp_compress.tasks.task import WARN_ABOVE, Baseline, Figures, Kept, Signs, Task, Verdict

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

TOKENS = "token logits"
_LARGE_DISAGREEMENT, _RUINED_ABOVE = 5.0, 50.0  # points of F1 against the float model; and on made-up texts
_OUTSIDE = "O"

Entity = tuple[int, int, str]  # its first word, its last, and its type


def entities(tags: Sequence[str]) -> set[Entity]:
    """From tags in the IOB or BIOES form. A tag without such a prefix, as a part of speech has, is one by itself."""
    found, is_open = list[Entity](), False
    for place, tag in enumerate(tags):
        prefix, kind = (tag[0], tag[2:]) if tag[1:2] in ("-", "_") and tag[0] in "BIESLU" else ("S", tag)
        if is_open and prefix in "IEL" and found[-1][2] == kind:
            found[-1] = found[-1][0], place, kind
        elif tag != _OUTSIDE:
            found.append((place, place, kind))
        is_open = prefix in "BI"
    return set(found)


def f1(predicted: Sequence[set[Entity]], wanted: Sequence[set[Entity]]) -> float | None:
    """Times 100, over all texts. None if neither has any entity."""
    count = sum(map(len, [*predicted, *wanted]))
    return 200 * sum(len(a & b) for a, b in zip(predicted, wanted, strict=True)) / count if count else None


class Tokens(Task):
    kinds, heads, truth, unread = (TOKENS,), ("TokenClassification",), "tags", -1
    formats: ClassVar = {"f1": ("entity F1", "{:.2f}"), "f1_to_float": ("F1 to float", "{:.2f}")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        is_mine = signs.purpose == "token classification"
        return (TOKENS, f"{signs.shapes[0][-1]} logits for each token") if is_mine else None

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import ClassLoss

        return ClassLoss(by_position=True)

    def keep(self, numbers: Floats) -> Kept:
        kept: Kept = numbers.argmax(2).astype(np.int32)
        return kept

    def _tags(self, row: Kept, places: Sequence[int]) -> list[str]:
        """A word that was cut off has the place -1, and is outside any entity."""
        return [_OUTSIDE if at < 0 else self.classes[row[at]] if self.classes else str(row[at]) for at in places]

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found = self._counts(kept)[1] | {"f1": None}
        if isinstance(items, Texts) and isinstance(self.source, TextSource):
            words = [self.source.tokenizer.words(text) for (text,) in items.items]
            firsts = [[word.token for word in each] for each in words]
            if items.tags is not None:
                places = map(_places_of_tagged_words, items.items, words)
                predicted = [entities(self._tags(*pair)) for pair in zip(kept, places, strict=True)]
                found["f1"] = f1(predicted, list(map(entities, items.tags)))
        else:  # made-up tokens form no words
            firsts = [np.flatnonzero(row != self.unread).tolist() for row in kept]
        if reference is not None:
            own, true = (
                [entities(self._tags(*x)) for x in zip(each, firsts, strict=True)] for each in (kept, reference)
            )
            found |= {"f1_to_float": f1(own, true), "entities": sum(map(len, true))}
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        figure, agreement = "F1 against the float model's entities", after["f1_to_float"]
        if agreement is None:
            return Verdict(figure, None, "not measured", f"Neither model finds any entity in the {inputs}.", True)
        text = (
            f"Against the {after['entities']} entities that the float model finds in {inputs}, F1 is {agreement:.1f}."
        )
        if before["f1"] is None:
            return Verdict(figure, 100 - agreement, f"F1 {agreement:.1f}", text, 100 - agreement > _LARGE_DISAGREEMENT)
        lost = round(before["f1"] - (now := after["f1"] or 0.0), 9)
        text = f"The entities' F1 against the data's tags goes from {before['f1']:.1f} to {now:.1f}. {text}"
        return Verdict("entity F1", lost, f"{-lost:+z.1f} points of F1", text, lost > WARN_ABOVE, lost)

    def is_ruined(self, verdict: Verdict) -> bool:
        return (verdict.drop or 0) > _RUINED_ABOVE

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        return None if figures.get("f1") is None else Baseline("entity F1", figures["f1"], 0)

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        assert isinstance(self.source, TextSource)
        if len(item) > 1:
            raise InputError("This model tags one text at a time, and a tab makes a pair. Replace the tab.")
        words, found = self.source.tokenizer.words(text := item[0]), []
        for first, last, kind in sorted(entities(self._tags(self.keep(outputs[0])[0], [x.token for x in words]))):
            start, end = words[first].start, words[last].end
            found.append({"text": text[start:end], "type": kind, "start": start, "end": end})
        return {"text": text, "entities": found}  # as the places count it, without its outer spaces

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        if "entities" not in prediction:
            return []
        return [f"{found['type']:6}  {found['text']}" for found in prediction["entities"]] or ["no entities"]


def _places_of_tagged_words(item: tuple[str], words: Sequence[Word]) -> list[int]:
    """The data's words are parted by spaces, and the tokenizer may part them further. Each gets its first token."""
    ends = [word.end for word in words]
    spans = (found.span() for found in re.finditer("[^ ]+", item[0]))
    nexts = ((bisect(ends, start), end) for start, end in spans)
    return [words[at].token if at < len(words) and words[at].start < end else -1 for at, end in nexts]
