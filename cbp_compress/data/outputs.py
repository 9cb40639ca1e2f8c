"""What a network's numbers mean."""

import numpy as np

from cbp_compress.data.preprocessing import Floats

# With a single output, "logits" and "sigmoids" are those of the second of two classes.
MULTI_LABEL = "multi-label logits"  # each goes through a sigmoid of its own
CLASS_KINDS = ("logits", "probabilities", "sigmoids", MULTI_LABEL)
EMBEDDING, SCORE = "embedding", "score"  # a vector, and a reranker's one number
AUDIO = "audio"  # the first output is a waveform
# For each token, the logits of the next: in a transcript, in the same text, or in another one.
SPEECH_TOKENS, NEXT_TOKENS, DECODED_TOKENS = "transcript logits", "next-token logits", "decoder logits"
WRITTEN = (SPEECH_TOKENS, NEXT_TOKENS, DECODED_TOKENS)
FRAME_LOGITS = "frame logits"  # of CTC
VALUES = "values"  # anything else: every output counts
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


def as_probabilities(values: Floats, kind: str) -> Floats:
    """Several sigmoids stand each for itself, and need not add up to 1."""
    if kind == MULTI_LABEL:
        return np.asarray(np.exp(-np.logaddexp(0, -values)))
    if kind != "logits" and values.shape[1] > 1:
        return values
    logits = as_logits(values, kind)
    odds = np.exp(logits - logits.max(1, keepdims=True))
    shares: Floats = odds / odds.sum(1, keepdims=True)
    return shares
