"""Codes of 1, 2 or 3 bits as one stream: code i fills bits [i * bits, (i + 1) * bits), lowest bit first."""

import numpy as np
from numpy.typing import NDArray


def bits_for(level_count: int) -> int:
    return (level_count - 1).bit_length()


def packed_size(count: int, bits: int) -> int:
    return (count * bits + 7) // 8


def pack_bits(codes: NDArray[np.uint8], bits: int) -> bytes:
    flat = codes.reshape(-1)
    if flat.size and int(flat.max()) >> bits:
        raise ValueError(f"code {flat.max()} does not fit {bits} bits")
    planes = np.empty((flat.size, bits), np.uint8)
    for bit in range(bits):
        planes[:, bit] = (flat >> bit) & 1
    return np.packbits(planes, bitorder="little").tobytes()


def unpack_bits(data: bytes, bits: int, count: int) -> NDArray[np.uint8]:
    if len(data) != packed_size(count, bits):
        raise ValueError(f"{len(data)} bytes do not hold {count} codes of {bits} bits")
    stream = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits, bitorder="little")
    codes = stream[::bits].copy()
    for bit in range(1, bits):
        codes |= stream[bit::bits] << bit
    return codes
