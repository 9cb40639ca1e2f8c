"""The .cbp container. docs/format.md is its specification."""

import json
import math
import struct
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_compress.errors import InputError
from cbp_compress.packing import entropy
from cbp_compress.packing.bits import WORDS
from cbp_compress.packing.packed_model import (
    FREE,
    INPUT_TYPES,
    Attribute,
    Input,
    Metadata,
    Node,
    PackedModel,
    PackedTensor,
    Range,
    data_size,
    input_name,
)

MAGIC = b"\x89CBP\r\n\x1a\n"
VERSION = 3
ALIGNMENT = {1: 64, 2: 4, 3: 4}
MAX_LEVELS = {1: 8, 2: 16, 3: 16}
MAX_RANK = 8
MAX_ELEMENTS = 2**31 - 1
MAX_ENTRIES = 65535
RANGE_BYTES = 10
CODED_SIZE_BYTES = 4  # what version 3 adds to each tensor

# magic, version, CRC-32 of all that follows it, file size, index size, metadata size
HEADER = struct.Struct("<8sIIQII")
_CHECKED_FROM = 16
_ENCODINGS = ("float32", "float16", "int8", "codes", "int64", "int32", "bool", "float64", "digits")
_INT, _FLOAT, _STRING, _INTS, _FLOATS = range(5)


def _aligned(offset: int, version: int) -> int:
    return offset + -offset % ALIGNMENT[version]


def tensor_bytes(level_count: int, data: int, scales: int) -> int:
    """What a tensor of so many bytes of data and of scales adds to a version 2 file, beside its name and shape."""
    return 4 * level_count + _aligned(data, 2) + _aligned(scales, 2)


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
    # Value 0 stands for an omitted one. The inputs, the tensors and the nodes' outputs follow in order.
    names = ["", *model.inputs, *model.tensors, *(name for node in model.nodes for name in node.outputs)]
    if len(names) > MAX_ENTRIES:
        raise InputError(f"A .cbp file holds at most {MAX_ENTRIES} values. This model is too large.")
    ids, version = {name: number for number, name in enumerate(names)} | {"": 0}, model.version
    index, data = bytearray(), bytearray()
    if version > 1:
        index += _array("B", [_ENCODINGS.index(each.dtype) for each in model.inputs.values()])
    for each in model.inputs.values():
        index += _array("I", each.shape)
    index += _array("H", [ids[name] for name in model.outputs])

    index += struct.pack("<HH", len(model.tensors), len(model.nodes))
    for name, tensor in model.tensors.items():
        if len(tensor.shape) > MAX_RANK or tensor.count > MAX_ELEMENTS:
            raise InputError(f"'{name}' is too large for a .cbp file. Split the layer.")
        index += _string(name) + bytes([_ENCODINGS.index(tensor.encoding)])
        index += _array("I", tensor.shape) + _array("f", tensor.levels) + struct.pack("<I", tensor.scales().size)
        index += bytes([_ENCODINGS.index(tensor.scale_type)] if version > 1 else [])
        index += struct.pack("<I", len(tensor.coded)) if version > 2 else b""
        for blob in (tensor.scale, tensor.coded or tensor.data):
            data += blob.ljust(_aligned(len(blob), version), b"\0")
    for node in model.nodes:
        index += _string(node.op) + _array("H", [ids[name] for name in node.inputs])
        index += struct.pack("<HH", len(node.outputs), len(node.attributes))
        for name, value in node.attributes.items():
            index += _string(name) + _attribute(value)
    if version > 1:
        index += struct.pack("<?H", model.compact, len(model.ranges))
        index += b"".join(struct.pack("<Hff", ids[each.value], each.low, each.high) for each in model.ranges)

    metadata = json.dumps(model.metadata.to_json(), separators=(",", ":")).encode()
    start = _aligned(HEADER.size + len(index) + len(metadata), version)
    header = HEADER.pack(MAGIC, version, 0, start + len(data), len(index), len(metadata))
    file = bytearray((header + index + metadata).ljust(start, b"\0") + data)
    struct.pack_into("<I", file, 12, zlib.crc32(memoryview(file)[_CHECKED_FROM:]))
    return bytes(file)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _decoded(tensors: dict[str, PackedTensor]) -> dict[str, PackedTensor]:
    coded = {name: x for name, x in tensors.items() if x.coded}
    matrices = entropy.decode(
        [(x.coded, (x.shape[0], x.count // x.shape[0]), len(x.levels) or 256) for x in coded.values()]
    )
    return tensors | {name: x.with_symbols(symbols) for (name, x), symbols in zip(coded.items(), matrices, strict=True)}


class _Reader:
    """Reads the index, and checks every length against the bytes that are there before it copies any."""

    def __init__(self, file: bytes, version: int, index_size: int, data_start: int) -> None:
        self.file, self.version, self.index = file, version, file[HEADER.size : HEADER.size + index_size]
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
        start, self.data_position = self.data_position, _aligned(self.data_position + size, self.version)
        _require(self.data_position <= len(self.file), "a tensor runs past the end")
        return self.file[start : start + size]

    def tensor(self) -> PackedTensor:
        encoding = _ENCODINGS[self.take("B")[0]]
        shape, levels, (scales,) = self.shape(), self.array("f"), self.take("I")
        scale_type = _ENCODINGS[:2][self.take("B")[0]] if self.version > 1 else "float32"
        counts = {"codes": range(2, MAX_LEVELS[self.version] + 1), "digits": WORDS if self.version > 1 else ()}
        _require(len(levels) in counts.get(encoding, [0]), "wrong number of levels")
        scaled = bool(levels) or encoding == "int8"
        _require(math.prod(shape) > 0 and scales in (1, shape[0]) if scaled else not scales, "wrong number of scales")
        scale = self.blob(np.dtype(scale_type).itemsize * scales)
        coded = self.blob(self.take("I")[0]) if self.version > 2 else b""
        _require(scaled or not coded, "a plain tensor is coded")
        data = b"" if coded else self.blob(data_size(encoding, math.prod(shape), len(levels)))
        tensor = PackedTensor(encoding, shape, data, scale, levels, scale_type, coded)
        _require(
            bool(np.isfinite(levels).all() and np.isfinite(tensor.scales()).all()), "a level or scale is not finite"
        )
        if len(levels) & (len(levels) - 1) and not coded:
            _require(tensor.stored().max() < len(levels), "a code has no level")
        return tensor

    def inputs(self) -> list[Input]:
        types = [_ENCODINGS[number] for number in self.array("B")] if self.version > 1 else ["float32"]
        inputs = [Input(self.shape(), dtype) for dtype in types]
        _require(bool(inputs) and set(types) <= set(INPUT_TYPES), "an input is of no known type")
        _require(self.version > 1 or FREE not in inputs[0].shape, "an input or output is missing")
        return inputs

    def ranges(self, names: list[str]) -> tuple[Range, ...]:
        entries = [self.take("Hff") for _ in range(self.take("H")[0])]
        _require(all(value and -math.inf < low <= high < math.inf for value, low, high in entries), "a range is empty")
        return tuple(Range(names[value], low, high) for value, low, high in entries)

    def attribute(self) -> Attribute:
        (kind,) = self.take("B")
        if kind == _STRING:
            return self.string()
        _require(kind <= _FLOATS, "an attribute is of no known kind")
        values = self.array("q" if kind in (_INT, _INTS) else "f")
        _require(kind in (_INTS, _FLOATS) or len(values) == 1, "an attribute has the wrong length")
        return values if kind in (_INTS, _FLOATS) else values[0]

    def model(self, metadata: Metadata) -> PackedModel:
        (first, *more), outputs = self.inputs(), self.array("H")
        tensor_count, node_count = self.take("HH")
        tensors = _decoded({self.string(): self.tensor() for _ in range(tensor_count)})
        names, nodes = ["", *map(input_name, range(1 + len(more))), *tensors], []
        for number in range(node_count):
            op, inputs = self.string(), tuple(names[value] for value in self.array("H"))
            output_count, attribute_count = self.take("HH")
            _require(output_count > 0 and len(names) + output_count <= MAX_ENTRIES, "wrong number of values")
            made = tuple(f"#{number}" + (f".{part}" if part else "") for part in range(output_count))
            nodes.append(Node(op, inputs, made, {self.string(): self.attribute() for _ in range(attribute_count)}))
            names += made
        model = PackedModel(
            first.shape, tuple(names[n] for n in outputs), tuple(nodes), tensors, metadata, first.dtype, tuple(more)
        )
        if self.version > 1:
            model = replace(model, compact=self.take("?")[0], ranges=self.ranges(names))
        _require(len(tensors) == tensor_count and len(set(names)) == len(names), "a name is used twice")
        _require(self.position == len(self.index) and self.data_position == len(self.file), "bytes are left over")
        _require(bool(outputs) and 0 not in outputs, "an input or output is missing")
        for own, count in ((metadata.inputs, len(model.inputs)), (metadata.outputs, len(outputs))):
            _require(len(set(own)) == len(own) in (0, count), "its inputs' or outputs' names do not fit")
        _require(set(metadata.layers) <= set(tensors), "a layer has no tensor")
        if view := metadata.preprocessing:
            _require(
                all(a in (b, FREE) for a, b in zip(first.shape, view.shape, strict=False)) and len(first.shape) == 3,
                "the preprocessing does not fit the input",
            )
        return model


def from_bytes(file: bytes) -> PackedModel:
    """Raises ValueError with the fault. The caller has checked the magic, the size and the version."""
    try:
        _, version, checksum, size, index_size, metadata_size = HEADER.unpack_from(file)
        _require(version > 0, "its version is 0")
        _require(zlib.crc32(memoryview(file)[_CHECKED_FROM:]) == checksum, "its checksum is wrong")
        end = HEADER.size + index_size + metadata_size
        _require(end <= size, "its index runs past the end")
        metadata = Metadata.from_json(json.loads(file[end - metadata_size : end]))
        return _Reader(file, version, index_size, _aligned(end, version)).model(metadata)
    except (
        struct.error,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
        UnicodeError,
        json.JSONDecodeError,
        InputError,
    ) as error:
        raise ValueError("its index or metadata is malformed") from error
