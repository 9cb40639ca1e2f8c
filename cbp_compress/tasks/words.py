"""Word errors: the words that must be changed, added or dropped to make one transcript another, in a hundred words.

Both are first put into a plain form, by Whisper's own rules for English, so that "Mr." is "mister" and "two" is "2".
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar

from cbp_compress.data.sound import Clips, speech_library
from cbp_compress.tasks.task import WARN_ABOVE, Baseline, Example, Figures, Task, Verdict, side_by_side

_WORD = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u3040-\u9fff]|[^\s\u0e00-\u0eff\u1000-\u109f\u3040-\u9fff]+")
# Against the float model, which is itself wrong on hard speech: another guess there is mostly no worse.
_LARGE_DIFFERENCE = 10.0


@cache
def _normalisers() -> tuple[Callable[[str], str], Callable[[str], str]]:
    rules = speech_library("transformers.models.whisper.english_normalizer")
    return rules.BasicTextNormalizer(), rules.EnglishTextNormalizer({})


def word_errors(said: Iterable[str], wanted: Iterable[str]) -> float | None:
    """None if no word is wanted. In a script without spaces, each sign counts as a word."""
    errors = count = 0
    for pair in zip(said, wanted, strict=True):
        is_english = all(sign.isascii() for sign in pair[1] if sign.isalpha())
        own, true = (_WORD.findall(_normalisers()[is_english](text.replace("\u2019", "'"))) for text in pair)
        errors, count = errors + speech_library("rapidfuzz.distance").Levenshtein.distance(own, true), count + len(true)
    return 100 * errors / count if count else None


class Transcribing(Task):
    """What the two kinds of speech recognition have in common."""

    truth = "transcripts"
    formats: ClassVar = {"word_errors": ("word errors", "{:.2f}%"), "words_unlike_float": ("differ", "{:.2f}%")}

    def text_in(self, row: Any) -> str:
        """Of one window, from what was kept of it."""
        raise NotImplementedError

    def _transcripts(self, kept: Any, clips: Clips) -> list[str]:
        return [" ".join(self.text_in(kept[n]).strip() for n in windows) for windows in clips.recordings()]

    def word_figures(self, kept: Any, clips: Clips, reference: Any) -> Figures:
        said, found = self._transcripts(kept, clips), Figures(images=len(clips.recordings()), word_errors=None)
        if clips.transcripts:
            paths = (clips.items[windows[0]].path for windows in clips.recordings())
            found["word_errors"] = word_errors(said, map(clips.transcripts.__getitem__, paths))
        if reference is not None:
            found["words_unlike_float"] = word_errors(said, self._transcripts(reference, clips))
        return found

    def word_verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        figure, unlike = "word errors against the float model", after["words_unlike_float"]
        if unlike is None:
            return Verdict(figure, None, "not measured", f"The float model hears no word in the {inputs}.", True)
        text = f"On {inputs}, {unlike:.1f} words in a hundred differ from the float model's."
        if before["word_errors"] is None:
            return Verdict(figure, unlike, f"{unlike:.1f}% of the words differ", text, unlike > _LARGE_DIFFERENCE)
        lost = round(after["word_errors"] - before["word_errors"], 9)
        text = f"Word errors go from {before['word_errors']:.1f} to {after['word_errors']:.1f} in a hundred. {text}"
        return Verdict("word errors", lost, f"{lost:+z.1f} word errors", text, lost > WARN_ABOVE, lost)

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        errors = figures.get("word_errors")
        return None if errors is None else Baseline("word accuracy", max(0.0, 100 - errors), 0)

    def examples_in(self, true: Any, own: Any, items: Any) -> list[Example]:
        names = [items.items[windows[0]].path.name for windows in items.recordings()]
        return side_by_side(names, self._transcripts(true, items), self._transcripts(own, items))

    @staticmethod
    def transcript(texts: Sequence[str]) -> dict[str, Any]:
        return {"transcript": " ".join(filter(None, map(str.strip, texts)))}

    @staticmethod
    def transcript_lines(prediction: Mapping[str, Any]) -> list[str]:
        return [prediction["transcript"] or "no words"] if "transcript" in prediction else []
