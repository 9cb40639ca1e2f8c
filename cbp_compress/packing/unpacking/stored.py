"""A tensor as a file stores it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing.unpacking.bits import (
    bits_for,
    digits_size,
    pack_bits,
    pack_digits,
    packed_size,
    unpack_bits,
    unpack_digits,
)

ENCODINGS = ("float32", "float16", "int8", "codes", "int64", "int32", "bool", "float64", "digits")


def data_size(encoding: str, count: int, level_count: int) -> int:
    """The bytes that `count` values take."""
    if encoding == "codes":
        return packed_size(count, bits_for(level_count))
    if encoding == "digits":
        return digits_size(count, level_count)
    return count * np.dtype(encoding).itemsize


@dataclass(frozen=True)
class StoredTensor:
    """Row-major, little-endian values. `scale` holds one number in all, or one per index of axis 0."""

    encoding: str
    shape: tuple[int, ...]
    data: bytes
    scale: bytes = b""
    levels: tuple[float, ...] = ()
    scale_type: str = "float32"  # or "float16"
    coded: bytes = b""  # `data` again, entropy-coded, which a .cbp file then holds in its place

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def with_symbols(self, symbols: NDArray[np.uint8]) -> Self:
        """They are codes, or int8 values plus 128."""
        if not self.levels:
            return replace(self, data=(symbols ^ np.uint8(128)).tobytes())
        if self.encoding == "digits":
            return replace(self, data=pack_digits(symbols, len(self.levels)))
        return replace(self, data=pack_bits(symbols, bits_for(len(self.levels))))

    def scales(self) -> NDArray[np.float32]:
        """The scales, shaped to multiply the tensor."""
        stored = np.frombuffer(self.scale, np.dtype(self.scale_type).newbyteorder("<"))
        return stored.astype(np.float32).reshape(-1, *[1] * (len(self.shape) - 1))

    def stored(self) -> NDArray[Any]:
        """The codes or numbers as they are stored, before levels and scales."""
        if self.encoding == "codes":
            return unpack_bits(self.data, bits_for(len(self.levels)), self.count).reshape(self.shape)
        if self.encoding == "digits":
            return unpack_digits(self.data, len(self.levels), self.count).reshape(self.shape)
        return np.frombuffer(self.data, np.dtype(self.encoding).newbyteorder("<")).reshape(self.shape)

    def values(self) -> NDArray[Any]:
        """What the graph computes with."""
        values = self.stored()
        if self.levels:
            values = np.array(self.levels, np.float32)[values]
        if self.encoding in ("int8", "float16"):
            values = values.astype(np.float32)
        return values * self.scales() if self.scale else values
