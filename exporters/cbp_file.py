"""The .cbp container. docs/format.md is its specification."""

import json
import math
import struct
import zlib
from pathlib import Path
from typing import Any

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.method.schemes import MAX_LEVELS
from cbp_compress.packing.packed_model import INPUT, Attribute, Metadata, Node, PackedModel, PackedTensor, data_size

MAGIC = b"\x89CBP\r\n\x1a\n"
VERSION = 1
ALIGNMENT = 64
MAX_RANK = 8
MAX_ELEMENTS = 2**31 - 1
MAX_ENTRIES = 65535

# magic, version, CRC-32 of all that follows it, file size, index size, metadata size
_HEADER = struct.Struct("<8sIIQII")
_CHECKED_FROM = 16
_ENCODINGS = ("float32", "float16", "int8", "codes", "int64", "int32", "bool", "float64")
_INT, _FLOAT, _STRING, _INTS, _FLOATS = range(5)


def _aligned(offset: int) -> int:
    return -(-offset // ALIGNMENT) * ALIGNMENT


def _array(kind: str, values: Any) -> bytes:
    if len(values) > MAX_ENTRIES:
        raise InputError(f"A .cbp file holds lists of at most {MAX_ENTRIES} entries. This model is too large.")
    return struct.pack(f"<H{len(values)}{kind}", len(values), *values)


def _string(text: str) -> bytes:
    return _array("B", text.encode())


def _attribute(value: Attribute) -> bytes:
    if isinstance(value, str):
        return bytes([_STRING]) + _string(value)
    if not isinstance(value, tuple):
        return (
            bytes([_INT]) + _array("q", [value]) if isinstance(value, int) else bytes([_FLOAT]) + _array("f", [value])
        )
    if any(isinstance(item, float) for item in value):
        return bytes([_FLOATS]) + _array("f", value)
    return bytes([_INTS]) + _array("q", value)


def to_bytes(model: PackedModel) -> bytes:
    # Value 0 stands for an omitted one. The input, the tensors and the nodes' outputs follow in order.
    names = ["", INPUT, *model.tensors, *(name for node in model.nodes for name in node.outputs)]
    if len(names) > MAX_ENTRIES:
        raise InputError(f"A .cbp file holds at most {MAX_ENTRIES} values. This model is too large.")
    ids = {name: number for number, name in enumerate(names)} | {"": 0}
    index = bytearray(_array("I", model.input_shape) + _array("H", [ids[name] for name in model.outputs]))
    data = bytearray()

    index += struct.pack("<HH", len(model.tensors), len(model.nodes))
    for name, tensor in model.tensors.items():
        if len(tensor.shape) > MAX_RANK or tensor.count > MAX_ELEMENTS:
            raise InputError(f"'{name}' is too large for a .cbp file. Split the layer.")
        index += _string(name) + bytes([_ENCODINGS.index(tensor.encoding)])
        index += _array("I", tensor.shape) + _array("f", tensor.levels) + struct.pack("<I", len(tensor.scale) // 4)
        for blob in (tensor.scale, tensor.data):
            data += blob + bytes(-len(blob) % ALIGNMENT)
    for node in model.nodes:
        index += _string(node.op) + _array("H", [ids[name] for name in node.inputs])
        index += struct.pack("<HH", len(node.outputs), len(node.attributes))
        for name, value in node.attributes.items():
            index += _string(name) + _attribute(value)

    metadata = json.dumps(model.metadata.to_json(), separators=(",", ":")).encode()
    start = _aligned(_HEADER.size + len(index) + len(metadata))
    header = _HEADER.pack(MAGIC, VERSION, 0, start + len(data), len(index), len(metadata))
    file = bytearray((header + index + metadata).ljust(start, b"\0") + data)
    struct.pack_into("<I", file, 12, zlib.crc32(memoryview(file)[_CHECKED_FROM:]))
    return bytes(file)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class _Reader:
    """Reads the index, and checks every length against the bytes that are there before it copies any."""

    def __init__(self, file: bytes, index_size: int, data_start: int) -> None:
        self.file, self.index = file, file[_HEADER.size : _HEADER.size + index_size]
        self.position, self.data_position = 0, data_start

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from("<" + layout, self.index, self.position)
        self.position += struct.calcsize("<" + layout)
        return values

    def array(self, kind: str) -> tuple[Any, ...]:
        return self.take(f"{self.take('H')[0]}{kind}")

    def string(self) -> str:
        return bytes(self.array("B")).decode()

    def shape(self) -> tuple[int, ...]:
        shape = self.array("I")
        _require(len(shape) <= MAX_RANK and math.prod(n or 1 for n in shape) <= MAX_ELEMENTS, "a shape is too large")
        return shape

    def blob(self, size: int) -> bytes:
        start, self.data_position = self.data_position, _aligned(self.data_position + size)
        _require(self.data_position <= len(self.file), "a tensor runs past the end")
        return self.file[start : start + size]

    def tensor(self) -> PackedTensor:
        encoding = _ENCODINGS[self.take("B")[0]]
        shape, levels, (scales,) = self.shape(), self.array("f"), self.take("I")
        _require(2 <= len(levels) <= MAX_LEVELS if encoding == "codes" else not levels, "wrong number of levels")
        scaled = encoding in ("codes", "int8")
        _require(math.prod(shape) > 0 and scales in (1, shape[0]) if scaled else not scales, "wrong number of scales")
        scale = self.blob(4 * scales)
        tensor = PackedTensor(
            encoding, shape, self.blob(data_size(encoding, math.prod(shape), len(levels))), scale, levels
        )
        _require(
            all(map(math.isfinite, [*levels, *struct.unpack(f"<{scales}f", scale)])), "a level or scale is not finite"
        )
        if levels and len(levels) < 2**tensor.bits:
            _require(tensor.stored().max() < len(levels), "a code has no level")
        return tensor

    def attribute(self) -> Attribute:
        (kind,) = self.take("B")
        if kind == _STRING:
            return self.string()
        _require(kind <= _FLOATS, "an attribute is of no known kind")
        values = self.array("q" if kind in (_INT, _INTS) else "f")
        _require(kind in (_INTS, _FLOATS) or len(values) == 1, "an attribute has the wrong length")
        return values if kind in (_INTS, _FLOATS) else values[0]

    def model(self, metadata: Metadata) -> PackedModel:
        input_shape, outputs = self.shape(), self.array("H")
        tensor_count, node_count = self.take("HH")
        tensors = {self.string(): self.tensor() for _ in range(tensor_count)}
        names, nodes = ["", INPUT, *tensors], []
        for number in range(node_count):
            op, inputs = self.string(), tuple(names[value] for value in self.array("H"))
            output_count, attribute_count = self.take("HH")
            _require(output_count > 0 and len(names) + output_count <= MAX_ENTRIES, "wrong number of values")
            made = tuple(f"#{number}" + (f".{part}" if part else "") for part in range(output_count))
            nodes.append(Node(op, inputs, made, {self.string(): self.attribute() for _ in range(attribute_count)}))
            names += made
        _require(len(tensors) == tensor_count and len(set(names)) == len(names), "a name is used twice")
        _require(self.position == len(self.index) and self.data_position == len(self.file), "bytes are left over")
        _require(bool(outputs) and 0 not in outputs and 0 not in input_shape, "an input or output is missing")
        _require(set(metadata.layers) <= set(tensors), "a layer has no tensor")
        if view := metadata.preprocessing:
            _require(input_shape == (view.channels, view.size, view.size), "the preprocessing does not fit the input")
        return PackedModel(input_shape, tuple(names[value] for value in outputs), tuple(nodes), tensors, metadata)


def save_cbp(model: PackedModel, path: StrPath) -> None:
    """Write the packed binary: graph, weights, preprocessing and class names in one file."""
    write_whole(Path(path), to_bytes(model))


def is_cbp(path: Path) -> bool:
    """By its content, or failing that by its name, so that a damaged file is reported as one."""
    return read_bytes(path, len(MAGIC)) == MAGIC or path.suffix.lower() == ".cbp"


def load_cbp(path: StrPath) -> PackedModel:
    """Read a .cbp file. One that is damaged, or of a newer version, raises InputError."""
    path = Path(path)
    header = read_bytes(path, _HEADER.size)
    if not header.startswith(MAGIC):
        raise InputError(f"{path} is not a .cbp file. Give a model.cbp that was exported by cbp-compress.")
    try:
        _, version, checksum, size, index_size, metadata_size = _HEADER.unpack(header)
        if version > VERSION:
            raise InputError(f"{path} has the newer format version {version}. Upgrade cbp-compress.")
        _require(version == VERSION, "its version is 0")
        _require(size == path.stat().st_size, f"it should have {size} bytes")
        file = read_bytes(path)
        _require(zlib.crc32(memoryview(file)[_CHECKED_FROM:]) == checksum, "its checksum is wrong")
        end = _HEADER.size + index_size + metadata_size
        _require(end <= size, "its index runs past the end")
        metadata = Metadata.from_json(json.loads(file[end - metadata_size : end]))
        return _Reader(file, index_size, _aligned(end)).model(metadata)
    except (ValueError, struct.error, LookupError, TypeError, RecursionError) as error:
        cause = error if type(error) is ValueError else "its index or metadata is malformed"
        raise InputError(f"{path} is damaged: {cause}. Copy or export it again.") from error
