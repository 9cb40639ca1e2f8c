"""Sets of texts or pairs of texts, and how they become a network's inputs."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Indices
from cbp_compress.errors import InputError, first_line
from cbp_compress.files import read_text

TOKENIZER = "tokenizer.json"  # beside the model
TOKEN_INPUTS = {"input_ids": "ids", "attention_mask": "attention_mask", "token_type_ids": "type_ids"}
MOST_TOKENS = 1 << 15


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

    @classmethod
    def of(cls, rows: list[tuple[str, ...]], **more: Any) -> Self:
        return cls(np.fromiter(rows, object, len(rows)), **more)

    def __len__(self) -> int:
        return len(self.items)

    def subset(self, indices: Indices) -> Self:
        labels = None if self.labels is None else self.labels[indices]
        scores = None if self.scores is None else self.scores[indices]
        return replace(self, items=self.items[indices], labels=labels, scores=scores)

    def singles(self) -> Self:
        """For a model that takes each text by itself. A pair's two follow each other."""
        is_paired = len(self.items[0]) == 2
        return self.of([(text,) for item in self.items for text in item], scores=self.scores if is_paired else None)

    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.items.tolist()).encode()).hexdigest()[:16]


class Tokenizer:
    """Each text at its own length, so that no padding gets into any statistic or loss."""

    def __init__(self, source: Path | str, form: TextForm, inputs: tuple[str, ...]) -> None:
        """`source` is the file, or its text."""
        if isinstance(source, Path) and not source.is_file():
            raise InputError(f"{source} is missing. A text model needs its run's {TOKENIZER} beside it.")
        try:
            self.native = import_module("tokenizers").Tokenizer.from_str(
                read_text(source) if isinstance(source, Path) else source
            )
        except ImportError:
            raise InputError("Text needs this package's extra 'transformers'. Run: pip install tokenizers") from None
        except Exception as error:  # it raises bare Exceptions
            raise InputError(f"The tokenizer cannot be read ({first_line(error)}). Copy {TOKENIZER} again.") from error
        self.native.no_padding()
        self.native.enable_truncation(form.max_length)
        self.form, self.inputs = form, inputs

    def __call__(self, items: list[tuple[str, ...]], every_prompt: bool = False) -> list[tuple[NDArray[np.int64], ...]]:
        """With `every_prompt`, the texts take turns at the model's prompts."""
        prompts = sorted({self.form.prompt, *self.form.prompts.values()}) if every_prompt else [self.form.prompt]
        prompted = [(prompts[n % len(prompts)] + first, *rest) for n, (first, *rest) in enumerate(items)]
        encoded = self.native.encode_batch([item if len(item) == 2 else item[0] for item in prompted])
        if not all(each.ids for each in encoded):
            raise InputError("A text has no tokens. Leave empty texts out.")
        return [
            tuple(np.array(getattr(each, TOKEN_INPUTS[name]), np.int64) for name in self.inputs) for each in encoded
        ]
