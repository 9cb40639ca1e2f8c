"""A weight matrix's symbols, entropy-coded. docs/format.md is the specification.

Some rows and columns hold far larger weights than others. So each gets a class, the logarithm of its mean size, and a
weight is coded under the table whose number is the sum of its row's class and its column's.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing import rans
from cbp_compress.packing.unpacking.bits import pack_bits
from cbp_compress.packing.unpacking.lanes import CHUNK, PRECISION, TOTAL, Bytes, Source, Words
from cbp_compress.packing.unpacking.matrices import (
    CLASS_BITS,
    CLASSES,
    WEIGHTS_A_TABLE,
    least_coded_size,
    table_numbers,
)

_CLASS_WIDTHS = (0.4, 1.0)  # in octaves: narrow classes fit better, and wide ones need fewer tables
_CHUNK_BYTES = 6  # at most: its length, and the part of its state that holds nothing
_COUNTED_AT_ONCE = 1 << 20
_CODER_LOSS = 1.002  # a state of 16 to 32 bits rounds each symbol's share a little


@dataclass(frozen=True)
class _Model:
    shape: tuple[int, int]
    row_classes: Bytes | None
    column_classes: Bytes | None
    frequencies: Words

    def header(self) -> bytes:
        classes = self.row_classes, self.column_classes
        parts = [bytes([(classes[0] is not None) | (classes[1] is not None) << 1, len(self.frequencies)])]
        parts += [pack_bits(each, CLASS_BITS) for each in classes if each is not None]
        for table in self.frequencies:
            first, last = np.flatnonzero(table)[[0, -1]].tolist()
            parts.append(bytes([first, last]))
            parts += [bytes([f] if f < 128 else [f & 127 | 128, f >> 7]) for f in table[first : last + 1].tolist()]
        return b"".join(parts)

    def source(self) -> Source:
        return Source(self.frequencies, table_numbers(self.shape, self.row_classes, self.column_classes))


def _classes(means: NDArray[np.float64], width: float) -> Bytes:
    classes = np.round(np.log2(means + 1e-9) / width)
    classes = classes.clip(classes.max() - (CLASSES - 1))
    return np.asarray(classes - classes.min(), np.uint8)


def _frequencies(counts: NDArray[np.int64]) -> Words:
    """Each row in whole numbers that sum to TOTAL, with at least 1 for every symbol that occurs."""
    counts = counts.copy()
    counts[counts.sum(1) == 0, 0] = 1
    occurs = counts > 0
    shared = TOTAL - occurs.sum(1, keepdims=True)
    bounds = np.round(counts.cumsum(1) * shared / counts.sum(1, keepdims=True))
    return np.asarray(np.diff(bounds, prepend=0) + occurs, np.uint16)


def _counts(numbers: NDArray[Any], size: int) -> NDArray[np.int64]:
    """In parts, since numpy first widens them to 64 bits."""
    parts = np.array_split(numbers, 1 + len(numbers) // _COUNTED_AT_ONCE)
    return np.asarray(np.sum([np.bincount(part, minlength=size) for part in parts], 0))


def _best_model(symbols: Bytes) -> tuple[_Model, int]:
    """And the bytes that it gives at most."""
    shape = symbols.shape[0], symbols.shape[1]
    centre = _counts(symbols.ravel(), 256).argmax()
    sizes = np.abs(symbols.astype(np.int16) - np.int16(centre))
    means, found = (sizes.mean(1), sizes.mean(0)), []
    choices = itertools.product(_CLASS_WIDTHS, ((True, False), (False, True), (True, True)))
    for width, wanted in [(1.0, (False, False)), *choices]:
        rows, columns = (_classes(x, width) if is_wanted else None for x, is_wanted in zip(means, wanted, strict=True))
        tables = table_numbers(shape, rows, columns)
        count = int(tables.max()) + 1
        if count <= 1 + symbols.size // WEIGHTS_A_TABLE:
            counts = _counts(tables.astype(np.uint16) << 8 | symbols.ravel(), 256 * count).reshape(-1, 256)
            model = _Model(shape, rows, columns, _frequencies(counts))
            bits = (counts * (PRECISION - np.log2(np.maximum(model.frequencies, 1, dtype=np.float64)))).sum()
            found.append((model, len(model.header()) + int(_CODER_LOSS * bits / 8)))
    model, size = min(found, key=lambda pair: pair[1])
    return model, max(size + _CHUNK_BYTES * -(-symbols.size // CHUNK), least_coded_size(symbols.size))


def coded_size(symbols: Bytes) -> int:
    """A little more than `encode` gives for this matrix, and far quicker to find."""
    return _best_model(symbols)[1]


def encode(matrices: Sequence[Bytes]) -> list[bytes]:
    models = [_best_model(symbols)[0] for symbols in matrices]
    coded = rans.encode([model.source() for model in models], [symbols.ravel() for symbols in matrices])
    blobs = []
    for model, chunks, symbols in zip(models, coded, matrices, strict=True):
        words = np.concatenate([[len(chunk) for chunk in chunks], *chunks]).astype("<u2")
        blobs.append((model.header() + words.tobytes()).ljust(least_coded_size(symbols.size), b"\0"))
    return blobs
