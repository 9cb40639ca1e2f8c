"""Speech recognition by an encoder and a decoder, as in Whisper. The main figure is the word errors."""

from typing import Any

from cbp_compress.data.outputs import SPEECH_TOKENS
from cbp_compress.data.sound import Clips
from cbp_compress.data.sources.clips import SpeechSource
from cbp_compress.tasks.task import Asked, Figures, Kept, Outputs, Signs, Verdict
from cbp_compress.tasks.words import Transcribing
from cbp_compress.tasks.writing import Writing


class Speech(Transcribing, Writing):
    kinds = (SPEECH_TOKENS,)
    formats = Transcribing.formats | Writing.formats

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (SPEECH_TOKENS, "a transcript, token by token") if signs.purpose == "speech recognition" else None

    def text_in(self, row: Any) -> str:
        return self.writing_source.decoded(self.written_in(row))

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found = super().figures(kept, items, reference)
        if isinstance(items, Clips):
            found["images"] = len(items.recordings())
            found |= self.word_figures(kept, items, reference) if self.has_written(kept).all() else {}
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        return self.with_loops(self.word_verdict(before, after, inputs), before, after)

    def answer(self, model: Outputs, item: Any, inputs: Any, asked: Asked) -> dict[str, Any]:
        source = self.source
        assert isinstance(source, SpeechSource)
        prompt = source.prompt_for(asked.language or "")
        parts = [self.completion(model, source.given(window), prompt, asked.max_tokens) for window in item]
        cut = [f"{window.start / window.rate:.0f} s" for window, part in zip(item, parts, strict=True) if part["cut"]]
        note = f"In the window from {' and '.join(cut)}, it was stopped before it had ended." if cut else None
        return self.transcript([part["completion"] for part in parts]) | {"cut": note}
