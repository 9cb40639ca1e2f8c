"""Speech recognition by CTC, as in wav2vec2. Each frame gets a token or a blank, and repeated ones are merged. The main
figure is the word errors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cbp_compress.data.outputs import FRAME_LOGITS
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sound import Clips
from cbp_compress.data.sources.clips import ClipSource
from cbp_compress.tasks.task import Asked, Figures, Kept, Outputs, Signs, Verdict
from cbp_compress.tasks.words import Transcribing, word_errors

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

_TEMPERATURE = 2.0  # most frames are surely blank, and tell nothing until they are softened
_RUINED_ABOVE = 50.0  # words in a hundred, on rough clips, where the float model itself guesses at many


class Ctc(Transcribing):
    kinds, unread = (FRAME_LOGITS,), -1

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        is_mine = signs.purpose == "speech recognition by CTC"
        return (FRAME_LOGITS, f"{signs.shapes[0][-1]} logits for each frame") if is_mine else None

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import PositionLoss

        return PositionLoss(_TEMPERATURE)

    def output_names(self, count: int) -> tuple[str, ...]:
        return ("logits",)

    def keep(self, numbers: Floats) -> Kept:
        return np.asarray(numbers.argmax(2), np.int32)

    def text_in(self, row: Any) -> str:
        assert isinstance(self.source, ClipSource)
        return " ".join(self.source.tokenizer.native.decode(row[row != self.unread].tolist()).split())

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found = self._counts(kept)[1] | {"word_errors": None}
        if isinstance(items, Clips):
            return found | self.word_figures(kept, items, reference)
        unlike = None if reference is None else word_errors(map(self.text_in, kept), map(self.text_in, reference))
        return found | {"words_unlike_float": unlike}

    def is_ruined(self, verdict: Verdict) -> bool:
        return (verdict.drop or 0) > _RUINED_ABOVE

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        return self.word_verdict(before, after, inputs)

    def answer(self, model: Outputs, item: Any, inputs: Any, asked: Asked) -> dict[str, Any]:
        source = self.source
        assert isinstance(source, ClipSource)
        return self.transcript([self.text_in(self.keep(model(*source.given(window))[0])[0]) for window in item])

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        return Transcribing.transcript_lines(prediction)
