"""Codes of 1 to 4 bits as one stream: code i fills bits [i * bits, (i + 1) * bits), lowest bit first.

Three or five levels waste a part of their bits that way, and can go as the digits of little-endian words instead.
"""

import numpy as np
from numpy.typing import NDArray

WORDS = {3: (5, 1), 5: (10, 3)}  # levels: the digits and the bytes of a word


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


def digits_size(count: int, base: int) -> int:
    digits, width = WORDS[base]
    return -(-count // digits) * width


def pack_digits(codes: NDArray[np.uint8], base: int) -> bytes:
    digits, width = WORDS[base]
    rows = np.pad(codes.reshape(-1), (0, -codes.size % digits)).reshape(-1, digits)
    words = (rows @ base ** np.arange(digits, dtype=np.uint32)).astype("<u4")
    return bytes(words.view(np.uint8).reshape(-1, 4)[:, :width].tobytes())


def unpack_digits(data: bytes, base: int, count: int) -> NDArray[np.uint8]:
    digits, width = WORDS[base]
    words = np.frombuffer(data, np.uint8).reshape(-1, width) @ 256 ** np.arange(width, dtype=np.uint32)
    if words.max() >= base**digits:
        raise ValueError("a code has no level")
    codes = np.stack([(words // base**place % base).astype(np.uint8) for place in range(digits)], 1)
    return codes.reshape(-1)[:count]
