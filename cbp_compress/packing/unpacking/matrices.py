"""Decodes a weight matrix. A weight's table of frequencies is the sum of its row's class and its column's."""

from collections.abc import Sequence

import numpy as np

from cbp_compress.packing.unpacking.bits import packed_size, unpack_bits
from cbp_compress.packing.unpacking.cursor import Cursor, require
from cbp_compress.packing.unpacking.lanes import CHUNK, TOTAL, Bytes, Source, Words, decode_chunks

MOST_WEIGHTS_A_BYTE = 64  # so that a small file cannot ask for much memory
WEIGHTS_A_TABLE = 256  # likewise: a table takes kilobytes to decode with
CLASS_BITS, CLASSES = 4, 16


def least_coded_size(count: int) -> int:
    return -(-count // MOST_WEIGHTS_A_BYTE)


def table_numbers(shape: tuple[int, int], row_classes: Bytes | None, column_classes: Bytes | None) -> Bytes:
    rows, columns = (
        np.zeros(size, np.uint8) if classes is None else classes
        for size, classes in zip(shape, (row_classes, column_classes), strict=True)
    )
    return (rows[:, None] + columns).ravel()


def _table(blob: Cursor, symbol_count: int) -> list[int]:
    (first, last), table = blob.take(2), [0] * 256
    for symbol in range(first, last + 1):
        (low,) = blob.take(1)
        table[symbol] = low if low < 128 else low & 127 | blob.take(1)[0] << 7
    require(last < symbol_count and sum(table) == TOTAL, "a table of frequencies is wrong")
    return table


def _parsed(data: bytes, shape: tuple[int, int], symbol_count: int) -> tuple[Source, list[Words]]:
    blob, count = Cursor(data, "a coded tensor"), shape[0] * shape[1]
    flags, table_count = blob.take(2)
    most_tables = min(2 * CLASSES - 1, 1 + count // WEIGHTS_A_TABLE)
    is_within = len(data) >= least_coded_size(count) and flags < 4 and table_count <= most_tables
    require(is_within, "coded weights are beyond the format's limits")
    rows, columns = (
        unpack_bits(blob.take(packed_size(size, CLASS_BITS)), CLASS_BITS, size) if flags >> axis & 1 else None
        for axis, size in enumerate(shape)
    )
    frequencies = np.array([_table(blob, symbol_count) for _ in range(table_count)], np.uint16)
    lengths = blob.numbers(f"{-(-count // CHUNK)}H")
    chunks = [np.frombuffer(blob.take(2 * length), "<u2") for length in lengths]
    source = Source(frequencies, table_numbers(shape, rows, columns))
    has_ended = not blob.left or len(data) == least_coded_size(count)
    require(source.tables.max() < table_count and min(lengths) >= 2 and has_ended, "coded weights are malformed")
    return source, chunks


def decode_matrices(blobs: Sequence[tuple[bytes, tuple[int, int], int]]) -> list[Bytes]:
    """Each blob comes with its matrix's shape and its number of symbols. Raises ValueError with the fault."""
    parsed = [_parsed(*blob) for blob in blobs]
    symbols = decode_chunks([source for source, _ in parsed], [chunks for _, chunks in parsed])
    return [flat.reshape(shape) for flat, (_, shape, _) in zip(symbols, blobs, strict=True)]
