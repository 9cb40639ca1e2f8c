"""Causal language models, which go on from a prompt. They are scored on the data's own texts, and the main figure is
how often their likeliest next token is the float model's."""

from collections.abc import Mapping
from typing import Any, ClassVar

from cbp_compress.data.outputs import NEXT_TOKENS
from cbp_compress.data.sources.prompts import PromptSource
from cbp_compress.tasks.task import Asked, Figures, Kept, Outputs, Signs, Verdict
from cbp_compress.tasks.writing import Writing


class Language(Writing):
    kinds = (NEXT_TOKENS,)
    writings, writing_tokens = 12, 48  # writing takes ten times as long as scoring
    formats: ClassVar = {"perplexity": ("perplexity", "{:.2f}")} | Writing.formats

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        return (NEXT_TOKENS, "more of a text, token by token") if signs.purpose == "text generation" else None

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        return super().figures(kept, items, reference) | {"perplexity": self.perplexity(kept)}

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        verdict = super().verdict(before, after, inputs)
        if not after["perplexity"]:
            return verdict
        return verdict.adding(f"The perplexity goes from {before['perplexity']:.1f} to {after['perplexity']:.1f}.")

    def answer(self, model: Outputs, item: Any, inputs: Any, asked: Asked) -> dict[str, Any]:
        source = self.source
        assert isinstance(source, PromptSource)
        return self.completion(
            model, (), source.as_chat(item) if asked.chat else source.encoded(item), asked.max_tokens
        )

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        return Writing.completion_lines(prediction)
