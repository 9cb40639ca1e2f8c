"""The parts of a .cbp file, of any version."""

import math
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing.unpacking.bits import WORDS
from cbp_compress.packing.unpacking.cursor import Cursor, require
from cbp_compress.packing.unpacking.gaps import Gap, Template, read_templates
from cbp_compress.packing.unpacking.matrices import decode_matrices
from cbp_compress.packing.unpacking.stored import ENCODINGS, StoredTensor, data_size

MAGIC = b"\x89CBP\r\n\x1a\n"
VERSION = 4
# The magic, the version, the CRC-32 of all that follows it, and the file's size. Then come the head's size as it is
# stored and once inflated, or up to version 3 the sizes of the index and of the metadata.
HEADER = struct.Struct("<8sIIQII")
CHECKED_FROM = 16
ALIGNMENT = 4
MAX_RANK = 8
MAX_ELEMENTS = 2**31 - 1


def most_unpacked(file_size: int) -> int:
    """Bytes of the inflated head, and of all the files together, so that a small file cannot ask for much."""
    return 2**24 + 256 * file_size


class VersionError(ValueError):
    """The file is whole, and of a version that cannot be used here."""


def check_header(header: bytes, file_size: int) -> int:
    """Returns the version. It needs only the file's first bytes."""
    require(header.startswith(MAGIC), "it is not a .cbp file")
    require(len(header) >= HEADER.size, "its header is cut short")
    _, version, _, size, _, _ = HEADER.unpack_from(header)
    if version > VERSION:
        raise VersionError(f"it has the newer format version {version}")
    require(version, "its version is 0")
    require(size == file_size, f"it should have {size} bytes")
    return int(version)


def _inflated(stored: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    try:
        head = stream.decompress(stored, size + 1)
    except zlib.error:
        raise ValueError("its head does not inflate") from None
    require(len(head) == size and stream.eof and not stream.unused_data, "its head has the wrong size")
    return head


def _shape(index: Cursor) -> tuple[int, ...]:
    shape = index.array("I")
    require(len(shape) <= MAX_RANK and math.prod(n or 1 for n in shape) <= MAX_ELEMENTS, "a shape is too large")
    return shape


def _encoding(number: int, known: int = len(ENCODINGS)) -> str:
    require(number < known, "an encoding is not known")
    return ENCODINGS[number]


def _tensor(version: int, index: Cursor, numbers: Cursor, data: Cursor) -> StoredTensor:
    encoding, shape, levels, scales = _encoding(index.number("B")), _shape(index), index.array("f"), index.number("I")
    scale_type = _encoding(index.number("B"), 2) if version > 1 else "float32"
    counts = {"codes": range(2, 17 if version > 1 else 9), "digits": WORDS if version > 1 else ()}
    require(len(levels) in counts.get(encoding, [0]), "wrong number of levels")
    is_scaled, count, alignment = bool(levels) or encoding == "int8", math.prod(shape), ALIGNMENT if version > 1 else 64
    require(shape and count and scales in (1, shape[0]) if is_scaled else not scales, "wrong number of scales")
    scale = numbers.take(np.dtype(scale_type).itemsize * scales, alignment)
    coded = data.take(index.number("I"), alignment) if version > 2 else b""
    require(is_scaled or not coded, "a plain tensor is coded")
    require((in_head := index.number("B") if version > 3 else 0) <= (not is_scaled), "a tensor has no known place")
    values = b"" if coded else (numbers if in_head else data).take(data_size(encoding, count, len(levels)), alignment)
    tensor = StoredTensor(encoding, shape, values, scale, levels, scale_type, coded)
    require(np.isfinite(levels).all() and np.isfinite(tensor.scales()).all(), "a level or scale is not finite")
    if len(levels) & (len(levels) - 1) and not coded:
        require(tensor.stored().max() < len(levels), "a code has no level")
    return tensor


@dataclass(frozen=True)
class Archive:
    version: int
    inputs: list[tuple[tuple[int, ...], str]]  # each one's shape without the batch, and its type
    outputs: tuple[int, ...]
    tensors: dict[str, StoredTensor]  # a coded one has no data yet
    node_count: int
    nodes: Cursor  # the rest of the index
    metadata: bytes
    templates: dict[str, Template]

    def symbols(self) -> dict[str, NDArray[np.uint8]]:
        """Of the coded tensors."""
        coded = {name: x for name, x in self.tensors.items() if x.coded}
        blobs = [(x.coded, (x.shape[0], x.count // x.shape[0]), len(x.levels) or 256) for x in coded.values()]
        return dict(zip(coded, decode_matrices(blobs), strict=True))


def read_archive(file: bytes) -> Archive:
    """Raises ValueError with the fault."""
    version = check_header(file[: HEADER.size], len(file))
    _, _, checksum, _, first, second = HEADER.unpack_from(file)
    require(zlib.crc32(memoryview(file)[CHECKED_FROM:]) == checksum, "its checksum is wrong")
    numbers = data = Cursor(memoryview(file)[HEADER.size :], "a tensor")
    require(first + second * (version < 4) <= data.left, "its index runs past the end")
    if version < 4:
        index, metadata, files = Cursor(data.take(first)), data.take(second), Cursor(bytes(2))
        data.take(-(HEADER.size + first + second) % (ALIGNMENT if version > 1 else 64))
    else:
        require(second <= most_unpacked(len(file)), "its head is beyond the format's limits")
        head = Cursor(_inflated(data.take(first, ALIGNMENT), second), "its head")
        index, files, metadata = Cursor(head.section()), Cursor(head.section(), "a file"), head.section()
        require(head.left % 4 == 0, "bytes are left over")
        numbers = Cursor(np.frombuffer(head.take(head.left), np.uint8).reshape(4, -1).T.tobytes(), "a tensor")
    types = [_encoding(number) for number in index.array("B")] if version > 1 else ["float32"]
    inputs, outputs = [(_shape(index), dtype) for dtype in types], index.array("H")
    tensor_count, node_count = index.numbers("HH")
    tensors = {index.string(): _tensor(version, index, numbers, data) for _ in range(tensor_count)}
    require(len(tensors) == tensor_count, "a name is used twice")
    require(not data.left and not numbers.left, "bytes are left over")
    templates = read_templates(files, tensors)
    sizes = (x.size(tensors[x.tensor]) if isinstance(x, Gap) else len(x) for each in templates.values() for x in each)
    require(sum(sizes) <= most_unpacked(len(file)), "its files are beyond the format's limits")
    return Archive(version, inputs, outputs, tensors, node_count, index, metadata, templates)


def read_tensors(file: bytes) -> dict[str, NDArray[Any]]:
    """The bytes of a .cbp file to its tensors by name, as the network computes with them."""
    archive = read_archive(file)
    decoded = {name: archive.tensors[name].with_symbols(symbols) for name, symbols in archive.symbols().items()}
    return {name: tensor.values() for name, tensor in (archive.tensors | decoded).items()}


def unpack(file: bytes) -> dict[str, bytes]:
    """The bytes of a .cbp file to the files that it holds, by name, such as {"model.onnx": ...}."""
    archive = read_archive(file)
    if not archive.templates:
        raise VersionError(f"it is of format version {archive.version}, and was written without its ONNX file")
    tensors, symbols = archive.tensors, archive.symbols()
    return {
        name: b"".join(x.filled(tensors[x.tensor], symbols.get(x.tensor)) if isinstance(x, Gap) else x for x in pieces)
        for name, pieces in archive.templates.items()
    }
