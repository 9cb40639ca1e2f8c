"""Sets of texts or pairs of texts, and how they become a network's inputs."""

import hashlib
import json
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Indices
from cbp_compress.errors import InputError, first_line
from cbp_compress.files import read_text

TOKENIZER = "tokenizer.json"  # beside the model
TOKEN_INPUTS = {"input_ids": "ids", "attention_mask": "attention_mask", "token_type_ids": "type_ids"}
MOST_TOKENS = 1 << 15
ABSENT_TOKENS = "texts that are made of tokens which the data lacks"
_TEXTS_AT_ONCE = 64  # the library holds some 200 bytes for each token, also for those that are then cut


@dataclass(frozen=True)
class TextForm:
    """What a file says of its texts, beside the tokenizer."""

    max_length: int  # tokens: the rest is cut off
    prompts: dict[str, str] = field(default_factory=dict)  # by name, what may stand before a text
    prompt: str = ""  # the one that does by default

    def __post_init__(self) -> None:
        texts = [self.prompt, *self.prompts, *self.prompts.values()]
        if not (0 < self.max_length <= MOST_TOKENS and all(isinstance(text, str) for text in texts)):
            raise InputError("The model's longest length or its prompts are not valid. Check its configs.")


@dataclass(frozen=True, eq=False)
class Texts:
    items: NDArray[np.object_]  # each a tuple of one text or two
    labels: Indices | None = None
    scores: NDArray[np.float64] | None = None  # for each pair, also after `singles`
    tags: NDArray[np.object_] | None = None  # for each text, a tag for each of the words between its spaces

    @classmethod
    def of(cls, rows: list[tuple[str, ...]], **more: Any) -> Self:
        return cls(np.fromiter(rows, object, len(rows)), **more)

    def __len__(self) -> int:
        return len(self.items)

    def subset(self, indices: Indices) -> Self:
        return replace(self, **{name: x[indices] for name, x in vars(self).items() if x is not None})

    def queries(self) -> list[list[int]]:
        """The pairs that share their first text, if they are mostly candidates for a query in that way."""
        groups = defaultdict[str, list[int]](list)
        for index, item in enumerate(self.items):
            groups[item[0]] += [index] * (len(item) == 2)
        return list(groups.values()) if sum(map(len, groups.values())) >= 2 * len(groups) else []

    def singles(self) -> Self:
        """For a model that takes each text by itself. A pair's two follow each other."""
        is_paired = len(self.items[0]) == 2
        rows: list[tuple[str, ...]] = [(text,) for item in self.items for text in item]
        return self.of(rows, scores=self.scores if is_paired else None, tags=self.tags)

    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.items.tolist()).encode()).hexdigest()[:16]


def checksum(tokenizer: str) -> int:
    return zlib.crc32(tokenizer.encode())


def read_tokenizer(path: Path, crc32: int) -> str:
    """`crc32` is the model's record of its own, or 0 if it has none."""
    if not path.is_file():
        raise InputError(f"{path} is missing. A text model needs its run's {TOKENIZER} beside it.")
    text = read_text(path)
    if crc32 and checksum(text) != crc32:
        raise InputError(
            f"{path} is not this model's tokenizer, or was changed. Copy the {TOKENIZER} of its run there."
        )
    return text


def _kept_counts(first: int, second: int, room: int) -> tuple[int, int]:
    """The tokens that stay of a pair. As in the library, the longer text is cut first."""
    if first + second <= room:
        return first, second
    shorter = min(first, second, room // 2)
    return (room - shorter, shorter) if first > second else (shorter, room - shorter)


class Encoded(NamedTuple):
    inputs: tuple[NDArray[np.int64], ...]
    is_cut: bool


class Word(NamedTuple):
    token: int  # the place of its first
    start: int  # of its characters
    end: int


class Tokenizer:
    """Each text at its own length, so that no padding gets into any statistic or loss."""

    def __init__(self, source: str, form: TextForm, inputs: tuple[str, ...]) -> None:
        """`source` is the text of tokenizer.json."""
        try:
            self.native = import_module("tokenizers").Tokenizer.from_str(source)
        except ImportError:
            raise InputError("Text needs this package's extra 'transformers'. Run: pip install tokenizers") from None
        except Exception as error:  # it raises bare Exceptions
            raise InputError(f"The tokenizer cannot be read ({first_line(error)}). Copy {TOKENIZER} again.") from error
        self._cuts_the_start = (self.native.truncation or {}).get("direction") == "left"
        # The library would keep what it cuts off, and pair each such piece of one text with each of the other's.
        self.native.no_truncation()
        self.native.no_padding()
        self.source, self.form, self.inputs = source, form, inputs

    def _staying(self, encoding: Any) -> Indices:
        """The places of the tokens that are not cut off."""
        if not len(encoding):
            raise InputError("A text has no tokens. Leave empty texts out.")
        if len(encoding) <= self.form.max_length:
            return np.arange(len(encoding))
        owners = np.array(encoding.sequence_ids, float)  # 0 or 1, and NaN for the tokens that frame the texts
        first, second, stays = np.flatnonzero(owners == 0), np.flatnonzero(owners == 1), np.isnan(owners)
        counts = _kept_counts(len(first), len(second), max(0, self.form.max_length - int(stays.sum())))
        for places, count in zip((first, second), counts, strict=True):
            stays[places[len(places) - count :] if self._cuts_the_start else places[:count]] = True
        return np.flatnonzero(stays)

    def _cut(self, encoding: Any) -> Encoded:
        places = self._staying(encoding)
        columns = (np.array(getattr(encoding, TOKEN_INPUTS[name]), np.int64)[places] for name in self.inputs)
        return Encoded(tuple(columns), len(places) < len(encoding))

    def words(self, text: str) -> list[Word]:
        """Those that the model gets to see."""
        encoding, found = self.native.encode(text), dict[int, Word]()
        owners, spans = encoding.word_ids, encoding.offsets
        for place, token in enumerate(self._staying(encoding)):
            if (owner := owners[token]) is not None:
                start, end = spans[token]
                start = end - len(text[start:end].lstrip())  # some tokenizers count the space before a word
                found[owner] = found.get(owner, Word(place, start, end))._replace(end=end)
        return list(found.values())

    def places_in_second(self, pair: tuple[str, ...]) -> Indices:
        """For each token that the model gets to see, where it starts and ends in the second text, or else 0 and 0."""
        encoding = self.native.encode(*pair)
        places = np.array(encoding.offsets, np.int64) * (np.array(encoding.sequence_ids, float) == 1)[:, None]
        return np.asarray(places[self._staying(encoding)])

    def encode(self, items: Iterable[tuple[str, ...]], every_prompt: bool = False) -> Iterator[Encoded]:
        """With `every_prompt`, the texts take turns at the model's prompts."""
        prompts = sorted({self.form.prompt, *self.form.prompts.values()}) if every_prompt else [self.form.prompt]
        prompted = ((prompts[n % len(prompts)] + first, *rest) for n, (first, *rest) in enumerate(items))
        while some := [item if len(item) == 2 else item[0] for item in islice(prompted, _TEXTS_AT_ONCE)]:
            yield from map(self._cut, self.native.encode_batch(some))

    def __call__(
        self, items: Iterable[tuple[str, ...]], every_prompt: bool = False
    ) -> list[tuple[NDArray[np.int64], ...]]:
        return [each.inputs for each in self.encode(items, every_prompt)]

    @cached_property
    def _unknown(self) -> int | None:
        model = json.loads(self.source)["model"]
        found: int | None = model.get("unk_id", self.native.token_to_id(model.get("unk_token") or ""))
        return found

    def knows_nothing_of(self, text: str) -> bool:
        """All such texts look alike to the model. Known punctuation beside unknown words tells it nothing either."""
        ids = self.native.encode(text, add_special_tokens=False).ids
        known = self.native.decode([token for token in ids if token != self._unknown])
        return not ids or (self._unknown in ids and not any(map(str.isalnum, known)))

    def notes_on(self, texts: Texts) -> list[str]:
        """What the model does not get to see of them."""
        cut = sum(each.is_cut for each in self.encode(texts.items))
        unknown = sum(any(map(self.knows_nothing_of, item)) for item in texts.items)
        end, notes = "start" if self._cuts_the_start else "end", []
        if cut:
            notes.append(
                f"{cut} of {len(texts)} texts are longer than {self.form.max_length} tokens, so their {end} is cut."
            )
        if unknown:
            notes.append(f"{unknown} of {len(texts)} texts hold only tokens that the model does not know.")
        return notes
