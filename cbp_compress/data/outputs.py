"""What a network's numbers mean."""

from collections.abc import Sequence

import numpy as np

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sketch import sketch

# With a single output, "logits" and "sigmoids" are those of the second of two classes.
CLASS_KINDS = ("logits", "probabilities", "sigmoids")
EMBEDDING, SCORE = "embedding", "score"  # a vector, and a reranker's one number
VALUES = "values"  # anything else: every output counts
KINDS = (*CLASS_KINDS, EMBEDDING, SCORE, VALUES)
TINY, ALMOST_ONE = 1e-30, 1 - 2**-24


def class_count(outputs: int) -> int:
    return max(2, outputs)


def as_logits(values: Floats, kind: str) -> Floats:
    """One for each class. What is no classifier's stays as it is."""
    if kind not in CLASS_KINDS:
        return values
    if kind == "probabilities":
        values = np.log(values.clip(TINY))
    elif kind == "sigmoids":
        values = np.log(values.clip(TINY)) - np.log1p(-values.clip(None, ALMOST_ONE))
    return np.concatenate([np.zeros_like(values), values], 1) if values.shape[1] == 1 else values


def scored(outputs: Sequence[Floats], kind: str) -> Floats:
    """items × numbers, of which a head makes its figures."""
    return sketch(outputs) if kind == VALUES else as_logits(outputs[0], kind)


def as_probabilities(values: Floats, kind: str) -> Floats:
    """Several sigmoids stand each for itself, and need not add up to 1."""
    if kind != "logits" and values.shape[1] > 1:
        return values
    logits = as_logits(values, kind)
    odds = np.exp(logits - logits.max(1, keepdims=True))
    shares: Floats = odds / odds.sum(1, keepdims=True)
    return shares
