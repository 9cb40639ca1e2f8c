"""What the sources of models that generate have in common. They ask the float model what it would write.

The network takes its encoder's inputs, if it has an encoder, and then the tokens so far. Such a pair is a *lesson*: the
fit sees what the float model wrote, so the data needs no labels.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from cbp_compress.data.generation import LANGUAGE, GenerationForm, Tokens, Writer, loop_in
from cbp_compress.data.sources.source import Arrays, Chunk, Source
from cbp_compress.data.texts import Tokenizer, checksum

_LENGTHS_AN_OCTAVE = 4  # lessons of one length go into one batch, and a few tokens more do no harm


@dataclass(frozen=True)
class WritingSource(Source):
    tokenizer: Tokenizer
    form: GenerationForm
    teacher: Callable[[], Writer] | None  # the float model, which a file by itself lacks
    _written: dict[Any, Tokens] = field(default_factory=dict, init=False)

    encoder_inputs: ClassVar[tuple[str, ...]] = ()
    new_tokens: ClassVar[int] = 256  # the most that are written, as in transformers.js
    lessons_a_batch: ClassVar[int]
    most_lessons: ClassVar[int]  # more would not fit into the memory that the fit has

    @abstractmethod
    def given(self, item: Any) -> Arrays:
        """The encoder's inputs, as a batch of one."""

    @abstractmethod
    def lessons(self, items: Any, rng: np.random.Generator) -> Iterator[list[Arrays]]:
        """To fit to, a few at a time. Some are of what the data does not show."""

    @abstractmethod
    def beyond_the_data(self, items: Any) -> dict[str, list[Arrays]]:
        """Lessons to judge those by, under what the verdict calls them."""

    def prompt_in(self, tokens: Tokens) -> Tokens:
        """What a model is given when its own writing is compared with those."""
        return list(self.form.start)

    def tokens_of(self, item: Any, given: Arrays) -> Tokens:
        """Those that the models are scored on."""
        if not self.teacher:
            return [max(0, token) for token in self.form.start]
        if item not in self._written:
            length = len(self.form.start) + self.new_tokens
            self._written[item] = self.teacher().write(given, [list(self.form.start)], length)[0]
        return self._written[item]

    def batches(self, items: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        for index in wanted:
            given = self.given(item := items.items[index])
            yield [index], (*given, np.array([self.tokens_of(item, given)], np.int64)), []

    def probes(self, items: Any, readable: Sequence[int]) -> Arrays:
        *given, tokens = next(self.batches(items, readable[:1]))[1]
        return (*given, tokens[:, : 2 * len(self.example()[-1][0])])  # each has a logit for the whole vocabulary

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        return ((len(self.encoder_inputs), 1),)

    def metadata(self) -> dict[str, Any]:
        return {"generation": self.form, "tokenizer_crc32": checksum(self.tokenizer.source)}

    def record(self) -> dict[str, Any]:
        return {name: x if isinstance(x, int | tuple) else asdict(x) for name, x in self.metadata().items()}

    def decoded(self, tokens: Sequence[int]) -> str:
        ordinary = [x for x in tokens if x != LANGUAGE and not 0 < self.form.first_timestamp <= x]
        return str(self.tokenizer.native.decode(ordinary, skip_special_tokens=True))

    def taught(
        self, given: Sequence[Arrays], prompts: Sequence[Tokens], length: int, temperature: float = 0.0
    ) -> list[Arrays]:
        """Lessons from encoder's inputs of one shape. Where the float model falls into a loop, they end."""
        assert self.teacher
        stacked = tuple(map(np.concatenate, zip(*given, strict=True)))
        rows = [row[: loop_in(row)] for row in self.teacher().write(stacked, prompts, length, temperature)]
        units = (max(1, (1 << len(row).bit_length()) // 2 // _LENGTHS_AN_OCTAVE) for row in rows)
        filled = (np.pad(row, (0, -len(row) % unit), "edge") for row, unit in zip(rows, units, strict=True))
        return [(*(x[0] for x in own), row[: self.form.most_tokens]) for own, row in zip(given, filled, strict=True)]
