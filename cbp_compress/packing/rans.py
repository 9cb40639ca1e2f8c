"""Range asymmetric numeral systems (Duda, 2013) with static tables. docs/format.md is the specification.

A symbol s of frequency f out of 4096, whose slots start at c, takes the state x to

    x' = ⌊x / f⌋ × 4096 + x mod f + c

which is log2(4096 / f) bits longer. Chunks are coded apart, so that numpy can take one step in all of them at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint16]

PRECISION = 12  # bits of a frequency
TOTAL = 1 << PRECISION
CHUNK = 8192  # symbols: a chunk costs about 5 bytes, and each of its symbols a step of Python
_LEAST_STATE = 1 << 16
_CHUNKS_AT_ONCE = 2048  # 50 MB of symbols and contexts


@dataclass(frozen=True)
class Source:
    """What a run of symbols is coded under."""

    frequencies: Words  # tables × 256, each summing to TOTAL
    tables: Bytes  # for each symbol, its table's number

    @property
    def chunk_count(self) -> int:
        return -(-len(self.tables) // CHUNK)


class _Piece(NamedTuple):
    """Some chunks of a source, which need nothing of its others."""

    number: int  # of that source
    first: int  # chunk
    source: Source


def _batches(sources: Sequence[Source]) -> Iterator[list[_Piece]]:
    """The longest first, so that short ones need not wait for long ones."""
    pieces = [
        _Piece(number, first, Source(x.frequencies, x.tables[first * CHUNK : (first + _CHUNKS_AT_ONCE) * CHUNK]))
        for number, x in enumerate(sources)
        for first in range(0, x.chunk_count, _CHUNKS_AT_ONCE)
    ]
    batch, chunks = [], 0
    for piece in sorted(pieces, key=lambda each: -len(each.source.tables)):
        batch.append(piece)
        chunks += piece.source.chunk_count
        if chunks >= _CHUNKS_AT_ONCE:
            yield batch
            batch, chunks = [], 0
    if batch:
        yield batch


class _Lanes:
    """The chunks of several sources side by side. Short ones are filled up under table 0, which costs no bits."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.steps = min(CHUNK, max(len(source.tables) for source in sources))
        certain = np.zeros((1, 256), np.uint16)
        certain[0, 0] = TOTAL
        frequencies = np.concatenate([certain, *(source.frequencies for source in sources)]).astype(np.uint32)
        self.frequencies = frequencies.ravel()
        self.starts = (frequencies.cumsum(1, np.uint32) - frequencies).ravel()
        firsts = np.cumsum([1, *(len(source.frequencies) for source in sources)]).astype(np.uint32)
        self.tables = self.side_by_side([x.tables + first for x, first in zip(sources, firsts, strict=False)])
        self.ends = np.cumsum([source.chunk_count for source in sources])

    def side_by_side(self, runs: Sequence[NDArray[np.generic]]) -> NDArray[np.generic]:
        """steps × chunks."""
        padded = [np.pad(run, (0, -len(run) % self.steps)).reshape(-1, self.steps) for run in runs]
        return np.ascontiguousarray(np.concatenate(padded).T)


def _encode(sources: Sequence[Source], symbols: Sequence[Bytes]) -> list[list[Words]]:
    lanes = _Lanes(sources)
    entries = lanes.tables.astype(np.uint32) * np.uint32(256) + lanes.side_by_side(symbols).astype(np.uint8)
    x = np.full(entries.shape[1], _LEAST_STATE, np.uint32)
    words, written = np.empty(entries.shape, np.uint16), np.empty(entries.shape, np.bool_)
    for step in reversed(range(lanes.steps)):  # the last symbol in is the first one out
        f = lanes.frequencies[entries[step]]
        words[step], written[step] = x, x >> (32 - PRECISION) >= f
        quotient, remainder = np.divmod(np.where(written[step], x >> 16, x), f)
        x = (quotient << PRECISION) + remainder + lanes.starts[entries[step]]
    states = x.astype("<u4").view("<u2").reshape(-1, 2)
    chunks = [np.concatenate([state, own[kept]]) for state, own, kept in zip(states, words.T, written.T, strict=True)]
    return [chunks[end - source.chunk_count : end] for source, end in zip(sources, lanes.ends, strict=True)]


def _decode(sources: Sequence[Source], chunks: Sequence[Words]) -> list[Bytes]:
    lanes = _Lanes(sources)
    by_slot = np.repeat(np.arange(len(lanes.frequencies)).astype(np.uint8), lanes.frequencies)
    ends = np.cumsum([len(chunk) for chunk in chunks])
    at = np.concatenate([[0], ends[:-1]])
    words = np.concatenate([*chunks, np.zeros(CHUNK, np.uint16)]).astype(np.uint32)  # a damaged chunk may read on
    x, at = words[at] | words[at + 1] << 16, at + 2
    symbols, tables = np.empty(lanes.tables.shape, np.uint8), lanes.tables.astype(np.uint32)
    is_whole = (x >= _LEAST_STATE).all()
    for step in range(lanes.steps):
        slot = x & (TOTAL - 1)
        symbols[step] = by_slot[tables[step] << PRECISION | slot]
        entry = tables[step] << 8 | symbols[step]
        x = lanes.frequencies[entry] * (x >> PRECISION) + slot - lanes.starts[entry]
        is_short = x < _LEAST_STATE
        x = np.where(is_short, x << 16 | words[at], x)
        at += is_short
    if not (is_whole and (x == _LEAST_STATE).all() and (at == ends).all()):
        raise ValueError("coded weights do not end where they should")
    runs = np.split(symbols.T, lanes.ends[:-1])
    return [run.ravel()[: len(source.tables)] for run, source in zip(runs, sources, strict=True)]


def encode(sources: Sequence[Source], symbols: Sequence[Bytes]) -> list[list[Words]]:
    """For each source its chunks. A chunk is the state, low word first, and then the words that refill it."""
    found: list[list[Words]] = [[] for _ in sources]
    for batch in _batches(sources):
        runs = [symbols[number][first * CHUNK :][: len(source.tables)] for number, first, source in batch]
        for piece, chunks in zip(batch, _encode([piece.source for piece in batch], runs), strict=True):
            found[piece.number] += chunks  # a source's pieces come in their order
    return found


def decode(sources: Sequence[Source], chunks: Sequence[Sequence[Words]]) -> list[Bytes]:
    """Raises ValueError for damaged chunks. Each must have its two words of state."""
    found: list[list[Bytes]] = [[] for _ in sources]
    for batch in _batches(sources):
        own = [chunk for number, first, _ in batch for chunk in chunks[number][first : first + _CHUNKS_AT_ONCE]]
        for piece, symbols in zip(batch, _decode([piece.source for piece in batch], own), strict=True):
            found[piece.number].append(symbols)
    return list(map(np.concatenate, found))
