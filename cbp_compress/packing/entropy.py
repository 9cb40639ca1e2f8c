"""A weight matrix's symbols, entropy-coded. docs/format.md is the specification.

Some rows and columns hold far larger weights than others. So each gets a class, the logarithm of its mean size, and a
weight is coded under the table whose number is the sum of its row's class and its column's.
"""

import io
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing import rans
from cbp_compress.packing.bits import pack_bits, packed_size, unpack_bits
from cbp_compress.packing.rans import CHUNK, PRECISION, TOTAL, Bytes, Source, Words

MOST_WEIGHTS_A_BYTE = 64  # so that a small file cannot ask for much memory
_WEIGHTS_A_TABLE = 256  # likewise: a table takes 4 kB to decode with
_CLASS_BITS, _CLASSES = 4, 16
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
        parts += [pack_bits(each, _CLASS_BITS) for each in classes if each is not None]
        for table in self.frequencies:
            first, last = np.flatnonzero(table)[[0, -1]].tolist()
            parts.append(bytes([first, last]))
            parts += [bytes([f] if f < 128 else [f & 127 | 128, f >> 7]) for f in table[first : last + 1].tolist()]
        return b"".join(parts)

    def source(self) -> Source:
        return Source(self.frequencies, _table_numbers(self.shape, self.row_classes, self.column_classes))


def _table_numbers(shape: tuple[int, int], row_classes: Bytes | None, column_classes: Bytes | None) -> Bytes:
    rows, columns = (
        np.zeros(size, np.uint8) if classes is None else classes
        for size, classes in zip(shape, (row_classes, column_classes), strict=True)
    )
    return (rows[:, None] + columns).ravel()


def _classes(means: NDArray[np.float64], width: float) -> Bytes:
    classes = np.round(np.log2(means + 1e-9) / width)
    classes = classes.clip(classes.max() - (_CLASSES - 1))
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
        tables = _table_numbers(shape, rows, columns)
        count = int(tables.max()) + 1
        if count <= 1 + symbols.size // _WEIGHTS_A_TABLE:
            counts = _counts(tables.astype(np.uint16) << 8 | symbols.ravel(), 256 * count).reshape(-1, 256)
            model = _Model(shape, rows, columns, _frequencies(counts))
            bits = (counts * (PRECISION - np.log2(np.maximum(model.frequencies, 1, dtype=np.float64)))).sum()
            found.append((model, len(model.header()) + int(_CODER_LOSS * bits / 8)))
    model, size = min(found, key=lambda pair: pair[1])
    return model, max(size + _CHUNK_BYTES * -(-symbols.size // CHUNK), _least_size(symbols.size))


def _least_size(count: int) -> int:
    return -(-count // MOST_WEIGHTS_A_BYTE)


def coded_size(symbols: Bytes) -> int:
    """A little more than `encode` gives for this matrix, and far quicker to find."""
    return _best_model(symbols)[1]


def encode(matrices: Sequence[Bytes]) -> list[bytes]:
    models = [_best_model(symbols)[0] for symbols in matrices]
    coded = rans.encode([model.source() for model in models], [symbols.ravel() for symbols in matrices])
    blobs = []
    for model, chunks, symbols in zip(models, coded, matrices, strict=True):
        words = np.concatenate([[len(chunk) for chunk in chunks], *chunks]).astype("<u2")
        blobs.append((model.header() + words.tobytes()).ljust(_least_size(symbols.size), b"\0"))
    return blobs


class _Blob(io.BytesIO):
    def take(self, size: int) -> bytes:
        if len(data := self.read(size)) < size:
            raise ValueError("coded weights are cut short")
        return data

    def classes(self, count: int) -> Bytes:
        return unpack_bits(self.take(packed_size(count, _CLASS_BITS)), _CLASS_BITS, count)

    def table(self, symbol_count: int) -> list[int]:
        (first, last), table = self.take(2), [0] * 256
        for symbol in range(first, last + 1):
            (low,) = self.take(1)
            table[symbol] = low if low < 128 else low & 127 | self.take(1)[0] << 7
        if last >= symbol_count or sum(table) != TOTAL:
            raise ValueError("a table of frequencies is wrong")
        return table

    def words(self, count: int) -> Words:
        return np.frombuffer(self.take(2 * count), "<u2")


def _parsed(data: bytes, shape: tuple[int, int], symbol_count: int) -> tuple[Source, list[Words]]:
    blob, count = _Blob(data), shape[0] * shape[1]
    flags, table_count = blob.take(2)
    if (
        len(data) < _least_size(count)
        or flags > 3
        or table_count > min(2 * _CLASSES - 1, 1 + count // _WEIGHTS_A_TABLE)
    ):
        raise ValueError("coded weights are beyond the format's limits")
    rows, columns = (blob.classes(size) if flags >> axis & 1 else None for axis, size in enumerate(shape))
    frequencies = np.array([blob.table(symbol_count) for _ in range(table_count)], np.uint16)
    lengths = blob.words(-(-count // CHUNK)).tolist()
    chunks = [blob.words(length) for length in lengths]
    source = _Model(shape, rows, columns, frequencies).source()
    if source.tables.max() >= table_count or min(lengths) < 2 or len(data) > max(blob.tell(), _least_size(count)):
        raise ValueError("coded weights are malformed")
    return source, chunks


def decode(blobs: Sequence[tuple[bytes, tuple[int, int], int]]) -> list[Bytes]:
    """Each blob comes with its matrix's shape and its number of symbols. Raises ValueError with the fault."""
    parsed = [_parsed(*blob) for blob in blobs]
    symbols = rans.decode([source for source, _ in parsed], [chunks for _, chunks in parsed])
    return [flat.reshape(shape) for flat, (_, shape, _) in zip(symbols, blobs, strict=True)]
