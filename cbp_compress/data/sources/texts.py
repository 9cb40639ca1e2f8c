"""Texts and pairs of texts, each at its own length."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cbp_compress.data.classes import clean
from cbp_compress.data.images import Indices
from cbp_compress.data.sources.source import Arrays, Chunk, Parsed, Source, by_shape
from cbp_compress.data.texts import Tokenizer, checksum
from cbp_compress.progress import Report

_TOKENS_A_BATCH = 2048
_EXAMPLES = "The first of two texts, which both run on for a good many words.", "A second one that is as long as it."
_UNKNOWN = "The model knows none of its words or signs, and would take it for any other such text."


@dataclass(frozen=True)
class TextSource(Source):
    tokenizer: Tokenizer
    takes, noun = "text", "texts"
    how_to_give = "a .txt, .csv, .tsv, .json or .jsonl file, or a folder with such a file for each split"

    def record(self) -> dict[str, Any]:
        return self.metadata() | {"text": asdict(self.tokenizer.form)}

    def metadata(self) -> dict[str, Any]:
        tokenizer = self.tokenizer
        return {"text": tokenizer.form, "inputs": tokenizer.inputs, "tokenizer_crc32": checksum(tokenizer.source)}

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        return tuple((number, 1) for number in range(len(self.tokenizer.inputs)))

    def batches(self, texts: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        tokens = (each.inputs for each in self.tokenizer.encode(texts.items[index] for index in wanted))
        return by_shape(wanted, tokens, lambda item: max(1, _TOKENS_A_BATCH // len(item[0])))

    def _padded(self, items: list[tuple[str, ...]]) -> Arrays:
        tokens = self.tokenizer(items)
        length = max(len(each[0]) for each in tokens)
        return tuple(
            np.stack([np.pad(x, (0, length - len(x))) for x in column]) for column in zip(*tokens, strict=True)
        )

    def example(self) -> Arrays:
        """With padding, so that the export is tried on some."""
        room = self.tokenizer.form.max_length // 2  # the export is tried at twice this length too
        return tuple(np.ascontiguousarray(x[:, :room]) for x in self._padded([(text,) for text in _EXAMPLES]))

    def probes(self, texts: Any, readable: Sequence[int]) -> Arrays:
        return self._padded([texts.items[index] for index in readable[:: len(readable) // 4 + 1]])

    def for_fitting(self, texts: Any, chosen: Indices) -> Sequence[Arrays]:
        return self.tokenizer(texts.items[chosen], every_prompt=True)

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        for text, item in ((text, tuple(clean(text).split("\t", 1))) for text in arguments):
            if any(map(self.tokenizer.knows_nothing_of, item)):
                yield {"text": text, "unanswered": _UNKNOWN}, item, ()
                continue
            (encoded,) = self.tokenizer.encode([item])
            cut = f"It was cut to the model's {self.tokenizer.form.max_length} tokens." if encoded.is_cut else None
            yield {"text": text, "cut": cut}, item, tuple(x[None] for x in encoded.inputs)

    def notes_on(self, items: Any) -> list[str]:
        return self.tokenizer.notes_on(items)
