"""Inputs that are made of the tokens that the data lacks, so that the fit keeps those tokens and the verdict sees them.

Tokenizers list their tokens by frequency, so token r of N is taken to occur in proportion to

    1 / (r + N / 30)

That is Zipf's law, flattened at the front, where vocabularies also keep their special tokens and single letters.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_FLAT_SHARE = 1 / 30
_MARKERS = 0.5  # a token that is in more of the inputs than this, such as [CLS], gives them their form and stays
_LEAST_ABSENT = 0.05  # of all use of the vocabulary: where the data lacks less, it speaks for itself


def token_shares(count: int) -> NDArray[np.float64]:
    weights = 1 / (np.arange(count) + _FLAT_SHARE * count)
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class AbsentTokens:
    is_marker: NDArray[np.bool_]
    bounds: NDArray[np.float64]  # the absent tokens' shares, added up to 1

    @classmethod
    def find(cls, texts: Iterable[NDArray[Any]], count: int) -> Self | None:
        """`texts` are the data's tokens, from a vocabulary of so many."""
        occurrences, total = np.zeros(count), 0
        for tokens in texts:
            occurrences[tokens] += 1  # once for each text
            total += 1
        absent = np.where(occurrences == 0, token_shares(count), 0).cumsum()
        return cls(occurrences > _MARKERS * total, absent / absent[-1]) if absent[-1] >= _LEAST_ABSENT else None

    def drawn(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> NDArray[Any]:
        return np.asarray(np.searchsorted(self.bounds, rng.random(shape), "right"))

    def in_place_of(self, tokens: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
        return np.where(self.is_marker[tokens], tokens, self.drawn(tokens.shape, rng)).astype(tokens.dtype)
