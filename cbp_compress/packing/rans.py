"""Range asymmetric numeral systems (Duda, 2013) with static tables. unpacking/lanes.py decodes them.

A symbol s of frequency f out of 4096, whose slots start at c, takes the state x to

    x' = ⌊x / f⌋ × 4096 + x mod f + c

which is log2(4096 / f) bits longer.
"""

from collections.abc import Sequence

import numpy as np

from cbp_compress.packing.unpacking.lanes import CHUNK, LEAST_STATE, PRECISION, Bytes, Lanes, Source, Words, batches_of


def _encode(sources: Sequence[Source], symbols: Sequence[Bytes]) -> list[list[Words]]:
    lanes = Lanes(sources)
    entries = lanes.tables.astype(np.uint32) * np.uint32(256) + lanes.side_by_side(symbols).astype(np.uint8)
    x = np.full(entries.shape[1], LEAST_STATE, np.uint32)
    words, written = np.empty(entries.shape, np.uint16), np.empty(entries.shape, np.bool_)
    for step in reversed(range(lanes.steps)):  # the last symbol in is the first one out
        f = lanes.frequencies[entries[step]]
        words[step], written[step] = x, x >> (32 - PRECISION) >= f
        quotient, remainder = np.divmod(np.where(written[step], x >> 16, x), f)
        x = (quotient << PRECISION) + remainder + lanes.starts[entries[step]]
    states = x.astype("<u4").view("<u2").reshape(-1, 2)
    chunks = [np.concatenate([state, own[kept]]) for state, own, kept in zip(states, words.T, written.T, strict=True)]
    return [chunks[end - source.chunk_count : end] for source, end in zip(sources, lanes.ends, strict=True)]


def encode(sources: Sequence[Source], symbols: Sequence[Bytes]) -> list[list[Words]]:
    """For each source its chunks. A chunk is the state, low word first, and then the words that refill it."""
    found: list[list[Words]] = [[] for _ in sources]
    for batch in batches_of(sources):
        runs = [symbols[number][first * CHUNK :][: len(source.tables)] for number, first, source in batch]
        for share, chunks in zip(batch, _encode([share.source for share in batch], runs), strict=True):
            found[share.number] += chunks  # a source's shares come in their order
    return found
