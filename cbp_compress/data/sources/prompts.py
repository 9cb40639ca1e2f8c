"""Texts, for models that write more text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, cycle, islice
from typing import Any

import numpy as np

from cbp_compress.data.absent_tokens import AbsentTokens
from cbp_compress.data.generation import Tokens
from cbp_compress.data.sources.source import Arrays, Parsed, by_shape
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.data.texts import ABSENT_TOKENS
from cbp_compress.errors import InputError
from cbp_compress.progress import Report

CHATS, OTHER_TASKS = "chats in the model's template", "texts with the prefixes of the model's other tasks"
_ROW, _SCORED, _PROMPT = 128, 512, 16  # tokens: of a lesson, of a text that is judged, and that a model goes on from
_WRITTEN_AT_ONCE, _JUDGED_ROWS, _JUDGED_TEXTS = 16, 8, 48
_OPENING, _ABSENT_SHARE = 3, 0.3  # absent tokens that a row begins with, and their share of an encoder's text
_TEXTS_AT_ONCE, _MOST_TEXTS = 1024, 200_000
_TEMPERATURE = 0.9  # a small model drifts into nonsense at 1


@dataclass(frozen=True)
class _OfTexts(WritingSource):
    takes, noun, how_to_give = "text", "texts", TextSource.how_to_give

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"text": self.tokenizer.form}

    def notes_on(self, items: Any) -> list[str]:
        return self.tokenizer.notes_on(items)

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        return (({"text": text}, text, ()) for text in arguments)

    def encoded(self, text: str, framed: bool = True) -> Tokens:
        """`framed` adds the tokens that the tokenizer puts around a text."""
        return list(self.tokenizer.native.encode(text, add_special_tokens=framed).ids)

    def _absent(self, items: Any) -> AbsentTokens | None:
        texts = (each.inputs[0] for each in self.tokenizer.encode(items.items[:_MOST_TEXTS]))
        return AbsentTokens.find(texts, self.tokenizer.native.get_vocab_size())


@dataclass(frozen=True)
class PromptSource(_OfTexts):
    """For a causal language model. A lesson is a row of tokens, which runs on past the end of a text."""

    lessons_a_batch, most_lessons = 4, 2048

    def given(self, item: Any) -> Arrays:
        return ()

    def tokens_of(self, item: Any, given: Arrays) -> Tokens:
        """The text's own, so that the perplexity is that of the data."""
        return self.encoded(item[0])[: min(_SCORED, self.form.most_tokens)]

    def prompt_in(self, tokens: Tokens) -> Tokens:
        return tokens[:_PROMPT]

    def notes_on(self, items: Any) -> list[str]:
        most = min(_SCORED, self.form.most_tokens)
        cut = sum(len(self.encoded(text)) > most for (text,) in items.items)
        return [f"{cut} of {len(items)} texts are judged by their first {most} tokens."] * bool(cut)

    def example(self) -> Arrays:
        return (np.arange(3, 19).reshape(2, -1) % self.tokenizer.native.get_vocab_size(),)

    def as_chat(self, message: str) -> Tokens:
        if not self.form.chat:
            raise InputError("This model has no chat template, so --chat would have no part. Leave it out.")
        return self.encoded(message.join(self.form.chat), framed=False)

    @cached_property
    def _length(self) -> int:
        return min(_ROW, self.form.most_tokens)

    def _rows(self, way: str, texts: Sequence[str], absent: AbsentTokens | None, seed: int) -> list[Arrays]:
        assert self.teacher
        prompts, rng = [self.encoded(text)[:_PROMPT] for text in texts], np.random.default_rng(seed)
        if way == CHATS:
            prompts = [self.as_chat(self.decoded(self.encoded(text)[: 2 * _PROMPT])) for text in texts]
        if way == ABSENT_TOKENS and absent:
            prompts = [[*self.encoded(""), *absent.drawn(_OPENING, rng).tolist()] for _ in texts]
        rows = self.teacher().write((), [x[: self._length // 2] for x in prompts], self._length, _TEMPERATURE, False)
        return [(np.array(row, np.int64),) for row in rows]

    def _ways(self, absent: AbsentTokens | None) -> list[str]:
        return [CHATS] * bool(self.form.chat) + [ABSENT_TOKENS] * bool(absent)

    def lessons(self, items: Any, rng: np.random.Generator) -> Iterator[list[Arrays]]:
        """Up to half are the data's own texts, one a line. The others go on from such a text, answer it in a chat, or
        begin with tokens that the data lacks."""
        absent, texts = self._absent(items), [text for (text,) in items.items[rng.permutation(len(items))]]
        own, openings = (x for text in texts for x in self.encoded(text + "\n")), cycle(reversed(texts))
        for way in cycle(["", *self._ways(absent)]):
            rows = (list(islice(own, self._length)) for _ in range(_WRITTEN_AT_ONCE))
            written = self._rows(way, list(islice(openings, _WRITTEN_AT_ONCE)), absent, int(rng.integers(1 << 32)))
            yield written + [(np.array(row, np.int64),) for row in rows if len(row) == self._length]

    def beyond_the_data(self, items: Any) -> dict[str, list[Arrays]]:
        absent, texts = self._absent(items), [text for (text,) in islice(cycle(items.items), _JUDGED_ROWS)]
        return {way: self._rows(way, texts, absent, 0) for way in self._ways(absent)}


@dataclass(frozen=True)
class TextToTextSource(_OfTexts):
    """For a model with an encoder and a decoder. Its prefixes, such as "summarize: ", are the form's prompts."""

    encoder_inputs, lessons_a_batch, most_lessons = ("input_ids", "attention_mask"), 16, 16384

    def given(self, item: Any) -> Arrays:
        return tuple(x[None] for x in self.tokenizer([item])[0])

    def example(self) -> Arrays:
        start = [*self.form.start, 3, 4, 5]
        return (*TextSource(self.tokenizer).example(), np.array([start, start], np.int64))

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        return (0, 1), (1, 1), (2, 1)

    def _changed(self, way: str, text: str, absent: AbsentTokens | None, rng: np.random.Generator) -> Arrays:
        prefixes = sorted(self.tokenizer.form.prompts.values())
        own = next(filter(text.startswith, prefixes), "")
        if way == OTHER_TASKS:
            text = rng.choice([x for x in prefixes if x != own] or [""]) + text.removeprefix(own)
        ids, mask = self.tokenizer([(text,)])[0]
        if way == ABSENT_TOKENS and absent:
            is_changed = (rng.random(len(ids)) < _ABSENT_SHARE) & (np.arange(len(ids)) >= len(self.encoded(own, False)))
            ids = np.where(is_changed, absent.in_place_of(ids, rng), ids)
        return ids, mask

    def _taught(self, texts: Sequence[Arrays]) -> Iterator[list[Arrays]]:
        for indices, batch, _ in by_shape(range(len(texts)), texts, lambda _: 2 * _WRITTEN_AT_ONCE):
            given = [tuple(x[n : n + 1] for x in batch) for n in range(len(indices))]
            yield self.taught(given, [list(self.form.start)] * len(given), min(_ROW, _PROMPT + 2 * batch[0].shape[1]))

    def _ways(self, absent: AbsentTokens | None) -> list[str]:
        return [OTHER_TASKS] * bool(self.tokenizer.form.prompts) + [ABSENT_TOKENS] * bool(absent)

    def lessons(self, items: Any, rng: np.random.Generator) -> Iterator[list[Arrays]]:
        """Three in five are the texts as they are. Each is used up to four times."""
        absent, order = self._absent(items), (index for _ in count() for index in rng.permutation(len(items)))
        ways = islice(cycle(["", "", "", *self._ways(absent)]), 4 * len(items))
        texts = (self._changed(way, items.items[n][0], absent, rng) for way, n in zip(ways, order, strict=False))
        while some := list(islice(texts, _TEXTS_AT_ONCE)):
            yield from self._taught(some)

    def beyond_the_data(self, items: Any) -> dict[str, list[Arrays]]:
        absent, rng = self._absent(items), np.random.default_rng(0)
        texts = {
            way: [self._changed(way, x, absent, rng) for (x,) in items.items[:_JUDGED_TEXTS]]
            for way in self._ways(absent)
        }
        return {way: list(chain.from_iterable(self._taught(each))) for way, each in texts.items()}
