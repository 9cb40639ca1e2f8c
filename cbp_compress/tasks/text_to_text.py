"""Models that turn one text into another, as T5 does. They are scored on what the float model writes, and the main
figure is how often their likeliest next token is the float model's."""

from typing import Any

from cbp_compress.data.outputs import DECODED_TOKENS
from cbp_compress.tasks.task import Asked, Figures, Kept, Outputs, Signs, Verdict
from cbp_compress.tasks.writing import Writing


class TextToText(Writing):
    kinds, writings = (DECODED_TOKENS,), 64

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (DECODED_TOKENS, "another text, token by token") if signs.purpose == "text to text" else None

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found = super().figures(kept, items, reference)
        if reference is not None and (both := self.has_written(kept) & self.has_written(reference)).any():
            pairs = zip(kept[both], reference[both], strict=True)
            found["same_outputs"] = sum(self.written_in(own) == self.written_in(true) for own, true in pairs)
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        text = f"By itself it writes the float model's very text for {after['same_outputs']} of {after['written']}."
        return super().verdict(before, after, inputs).adding(text)

    def answer(self, model: Outputs, item: Any, inputs: Any, asked: Asked) -> dict[str, Any]:
        source = self.writing_source
        found = self.completion(model, source.given((item,)), list(source.form.start), asked.max_tokens)
        if next(source.tokenizer.encode([(item,)])).is_cut:
            cut = f"The text was cut to the model's {source.tokenizer.form.max_length} tokens."
            found["cut"] = " ".join(filter(None, [cut, found["cut"]]))
        return found
