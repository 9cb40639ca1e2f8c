"""The .cbp container. docs/format.md is its specification."""

import json
import math
import struct
import zlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_compress.errors import InputError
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
    input_name,
)
from cbp_compress.packing.unpacking.archive import (
    ALIGNMENT,
    CHECKED_FROM,
    HEADER,
    MAGIC,
    MAX_ELEMENTS,
    MAX_RANK,
    VERSION,
    Archive,
    most_unpacked,
    read_archive,
)
from cbp_compress.packing.unpacking.cursor import Cursor, require
from cbp_compress.packing.unpacking.gaps import BYTES, Gap
from cbp_compress.packing.unpacking.stored import ENCODINGS

MAX_ENTRIES = 65535
RANGE_BYTES = 10
_INT, _FLOAT, _STRING, _INTS, _FLOATS = range(5)


def aligned(size: int) -> int:
    return size + -size % ALIGNMENT


def _filled_up(blob: bytes) -> bytes:
    return blob.ljust(aligned(len(blob)), b"\0")


def _section(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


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


def _index(model: PackedModel, in_head: Collection[str]) -> bytes:
    # Value 0 stands for an omitted one. The inputs, the tensors and the nodes' outputs follow in order.
    names = ["", *model.inputs, *model.tensors, *(name for node in model.nodes for name in node.outputs)]
    if len(names) > MAX_ENTRIES:
        raise InputError(f"A .cbp file holds at most {MAX_ENTRIES} values. This model is too large.")
    ids = {name: number for number, name in enumerate(names)} | {"": 0}
    index = bytearray(_array("B", [ENCODINGS.index(each.dtype) for each in model.inputs.values()]))
    for each in model.inputs.values():
        index += _array("I", each.shape)
    index += _array("H", [ids[name] for name in model.outputs])
    index += struct.pack("<HH", len(model.tensors), len(model.nodes))
    for name, x in model.tensors.items():
        if len(x.shape) > MAX_RANK or x.count > MAX_ELEMENTS:
            raise InputError(f"'{name}' is too large for a .cbp file. Split the layer.")
        index += _string(name) + bytes([ENCODINGS.index(x.encoding)]) + _array("I", x.shape) + _array("f", x.levels)
        index += struct.pack("<IBI?", x.scales().size, ENCODINGS.index(x.scale_type), len(x.coded), name in in_head)
    for node in model.nodes:
        index += _string(node.op) + _array("H", [ids[name] for name in node.inputs])
        index += struct.pack("<HH", len(node.outputs), len(node.attributes))
        for name, value in node.attributes.items():
            index += _string(name) + _attribute(value)
    index += struct.pack("<?H", model.compact, len(model.ranges))
    return bytes(index) + b"".join(struct.pack("<Hff", ids[each.value], each.low, each.high) for each in model.ranges)


def _files(model: PackedModel) -> bytes:
    numbers, parts = {name: n for n, name in enumerate(model.tensors)}, [struct.pack("<H", len(model.files))]
    for name, pieces in model.files.items():
        parts.append(_string(name) + struct.pack("<I", len(pieces)))
        for x in pieces:
            if not isinstance(x, Gap):
                parts.append(bytes([BYTES]) + _section(x))
                continue
            parts.append(struct.pack("<BH", x.kind, numbers[x.tensor]))
            if x.layout:
                parts.append(struct.pack("<B?II", *x.layout[:4]) + bytes(x.layout.fields))
    return b"".join(parts)


def side_tensors(model: PackedModel) -> set[str]:
    """All but the layers' weights."""
    return {name for name, x in model.tensors.items() if not x.scale} - set(model.metadata.layers)


def deflated_head(model: PackedModel, in_head: Collection[str]) -> tuple[bytes, int]:
    """And its size once inflated. It has every scale, and the values of the tensors `in_head`."""
    metadata = json.dumps(model.metadata.to_json(), separators=(",", ":")).encode()
    blobs = (x.data if name in in_head else x.scale for name, x in model.tensors.items())
    # The bytes of a float differ in kind, and its lowest are zero once it is rounded. So each is coded among its like.
    planes = np.frombuffer(b"".join(map(_filled_up, blobs)), np.uint8).reshape(-1, 4).T
    parts = [b"".join(map(_section, (_index(model, in_head), _files(model), metadata))), *(x.tobytes() for x in planes)]
    stream = zlib.compressobj(9)
    deflated = b"".join(stream.compress(part) + stream.flush(zlib.Z_BLOCK) for part in parts)
    return deflated + stream.flush(), sum(map(len, parts))


def to_bytes(model: PackedModel) -> bytes:
    for in_head in (side_tensors(model), set()):  # the second where they deflate to less than readers allow
        head, inflated_size = deflated_head(model, in_head)
        blobs = [head, *(x.coded or x.data for name, x in model.tensors.items() if name not in in_head)]
        size = HEADER.size + sum(aligned(len(blob)) for blob in blobs)
        if inflated_size <= most_unpacked(size) // 2:
            break
    file = bytearray(HEADER.pack(MAGIC, VERSION, 0, size, len(head), inflated_size))
    for blob in blobs:
        file += _filled_up(blob)
    struct.pack_into("<I", file, 12, zlib.crc32(memoryview(file)[CHECKED_FROM:]))
    return bytes(file)


def _read_attribute(index: Cursor) -> Attribute:
    if (kind := index.number("B")) == _STRING:
        return index.string()
    require(kind <= _FLOATS, "an attribute is of no known kind")
    values = index.array("q" if kind in (_INT, _INTS) else "f")
    require(kind in (_INTS, _FLOATS) or len(values) == 1, "an attribute has the wrong length")
    return values if kind in (_INTS, _FLOATS) else values[0]


def _read_ranges(index: Cursor, names: list[str]) -> tuple[Range, ...]:
    entries = [index.numbers("Hff") for _ in range(index.number("H"))]
    require(all(value and -math.inf < low <= high < math.inf for value, low, high in entries), "a range is empty")
    return tuple(Range(names[value], low, high) for value, low, high in entries)


def _read_model(archive: Archive) -> PackedModel:
    metadata, index, outputs = Metadata.from_json(json.loads(archive.metadata)), archive.nodes, archive.outputs
    require(archive.inputs and outputs and 0 not in outputs, "an input or output is missing")
    first, *more = inputs = [Input(*each) for each in archive.inputs]
    require({each.dtype for each in inputs} <= set(INPUT_TYPES), "an input is of no known type")
    require(archive.version > 1 or FREE not in first.shape, "an input or output is missing")
    tensors = {name: PackedTensor(**vars(x)) for name, x in archive.tensors.items()}
    tensors |= {name: tensors[name].with_symbols(symbols) for name, symbols in archive.symbols().items()}
    names, nodes = ["", *map(input_name, range(len(inputs))), *tensors], []
    for number in range(archive.node_count):
        op, read = index.string(), tuple(names[value] for value in index.array("H"))
        output_count, attribute_count = index.numbers("HH")
        require(output_count > 0 and len(names) + output_count <= MAX_ENTRIES, "wrong number of values")
        made = tuple(f"#{number}" + (f".{part}" if part else "") for part in range(output_count))
        nodes.append(Node(op, read, made, {index.string(): _read_attribute(index) for _ in range(attribute_count)}))
        names += made
    graph = tuple(names[n] for n in outputs), tuple(nodes), tensors
    model = PackedModel(first.shape, *graph, metadata, first.dtype, tuple(more), files=archive.templates)
    if archive.version > 1:
        model = replace(model, compact=bool(index.number("B")), ranges=_read_ranges(index, names))
    require(len(set(names)) == len(names), "a name is used twice")
    require(not index.left, "bytes are left over")
    for own, count in ((metadata.inputs, len(inputs)), (metadata.outputs, len(outputs))):
        require(len(set(own)) == len(own) in (0, count), "its inputs' or outputs' names do not fit")
    require(set(metadata.layers) <= set(tensors), "a layer has no tensor")
    if view := metadata.preprocessing:
        sizes_agree = all(a in (b, FREE) for a, b in zip(first.shape, view.shape, strict=False))
        require(sizes_agree and len(first.shape) == 3, "the preprocessing does not fit the input")
    return model


def from_bytes(file: bytes) -> PackedModel:
    """Raises ValueError with the fault."""
    try:
        return _read_model(read_archive(file))
    except (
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
