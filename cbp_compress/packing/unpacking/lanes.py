"""Decodes rANS under static tables. Chunks are coded apart, so that numpy can take one step in all of them at once.

A state x whose slot, x mod 4096, belongs to a symbol of frequency f, whose slots start at c, goes to

    x' = f × ⌊x / 4096⌋ + slot − c
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint16]

PRECISION = 12  # bits of a frequency
TOTAL = 1 << PRECISION
CHUNK = 8192  # symbols: a chunk costs about 5 bytes, and each of its symbols a step of Python
LEAST_STATE = 1 << 16
_CHUNKS_AT_ONCE = 2048  # 50 MB of symbols and contexts
_TABLES_AT_ONCE = 1024  # each takes 16 kB to decode with


@dataclass(frozen=True)
class Source:
    """What a run of symbols is coded under."""

    frequencies: Words  # tables × 256, each summing to TOTAL
    tables: Bytes  # for each symbol, its table's number

    @property
    def chunk_count(self) -> int:
        return -(-len(self.tables) // CHUNK)


class Share(NamedTuple):
    """Some chunks of a source, which need nothing of its others."""

    number: int  # of that source
    first: int  # chunk
    source: Source


def batches_of(sources: Sequence[Source]) -> Iterator[list[Share]]:
    """The longest first, so that short ones need not wait for long ones."""
    shares = [
        Share(number, first, Source(x.frequencies, x.tables[first * CHUNK : (first + _CHUNKS_AT_ONCE) * CHUNK]))
        for number, x in enumerate(sources)
        for first in range(0, x.chunk_count, _CHUNKS_AT_ONCE)
    ]
    batch, chunks, tables = [], 0, 0
    for share in sorted(shares, key=lambda each: -len(each.source.tables)):
        batch.append(share)
        chunks, tables = chunks + share.source.chunk_count, tables + len(share.source.frequencies)
        if chunks >= _CHUNKS_AT_ONCE or tables >= _TABLES_AT_ONCE:
            yield batch
            batch, chunks, tables = [], 0, 0
    if batch:
        yield batch


def _transposed(matrix: NDArray[Any]) -> NDArray[Any]:
    """In bands, which stay in the cache."""
    result = np.empty(matrix.shape[::-1], matrix.dtype)
    for first in range(0, len(matrix), 64):
        result[:, first : first + 64] = matrix[first : first + 64].T
    return result


class Lanes:
    """The chunks of several sources side by side. Short ones are filled up under table 0, which costs no bits."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.steps = min(CHUNK, max(len(source.tables) for source in sources))
        certain = np.zeros((1, 256), np.uint16)
        certain[0, 0] = TOTAL
        frequencies = np.concatenate([certain, *(source.frequencies for source in sources)]).astype(np.uint32)
        self.frequencies = frequencies.ravel()
        self.starts = (frequencies.cumsum(1, np.uint32) - frequencies).ravel()
        firsts = np.cumsum([1, *(len(source.frequencies) for source in sources)]).astype(np.uint16)[:, None]
        self.tables = self.side_by_side([x.tables + first for x, first in zip(sources, firsts, strict=False)])
        self.ends = np.cumsum([source.chunk_count for source in sources])

    def side_by_side(self, runs: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """steps × chunks."""
        padded = [np.pad(run, (0, -len(run) % self.steps)).reshape(-1, self.steps) for run in runs]
        return _transposed(np.concatenate(padded))


def _decode_batch(sources: Sequence[Source], chunks: Sequence[Words]) -> list[Bytes]:
    lanes = Lanes(sources)
    # One word says all of a slot: its symbol's frequency less one, its place among that symbol's slots, and the symbol.
    entries = np.repeat(np.arange(len(lanes.frequencies), dtype=np.uint32), lanes.frequencies)
    places = np.arange(len(entries), dtype=np.uint32) % TOTAL - lanes.starts[entries]
    by_slot = (lanes.frequencies[entries] - 1) << 20 | places << 8 | entries & 255
    ends = np.cumsum([len(chunk) for chunk in chunks])
    at = np.concatenate([[0], ends[:-1]])
    words = np.concatenate([*chunks, np.zeros(CHUNK, np.uint16)]).astype(np.uint32)  # a damaged chunk may read on
    x, at = words[at] | words[at + 1] << 16, at + 2
    symbols, is_whole = np.empty(lanes.tables.shape, np.uint8), (x >= LEAST_STATE).all()
    for step in range(lanes.steps):
        symbols[step] = found = by_slot.take(lanes.tables[step].astype(np.uint32) << PRECISION | x & (TOTAL - 1))
        x = ((found >> 20) + 1) * (x >> PRECISION) + (found >> 8 & (TOTAL - 1))
        short = np.flatnonzero(x < LEAST_STATE)
        x[short] = x[short] << 16 | words[at[short]]
        at[short] += 1
    if not (is_whole and (x == LEAST_STATE).all() and (at == ends).all()):
        raise ValueError("coded weights do not end where they should")
    runs = np.split(_transposed(symbols), lanes.ends[:-1])
    return [run.ravel()[: len(source.tables)] for run, source in zip(runs, sources, strict=True)]


def decode_chunks(sources: Sequence[Source], chunks: Sequence[Sequence[Words]]) -> list[Bytes]:
    """Raises ValueError for damaged chunks. Each must have its two words of state."""
    found: list[list[Bytes]] = [[] for _ in sources]
    for batch in batches_of(sources):
        own = [chunk for number, first, _ in batch for chunk in chunks[number][first : first + _CHUNKS_AT_ONCE]]
        for share, symbols in zip(batch, _decode_batch([share.source for share in batch], own), strict=True):
            found[share.number].append(symbols)
    return list(map(np.concatenate, found))
