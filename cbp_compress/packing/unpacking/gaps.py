"""A file that a .cbp holds is a list of pieces: its own bytes, and gaps that a tensor fills."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing.unpacking.cursor import Cursor, require
from cbp_compress.packing.unpacking.stored import StoredTensor, data_size

BYTES, SCALES, VALUES, CODES = range(4)  # the kinds of piece
_FILE_NAME = re.compile(r"[\w-][\w.-]*(/[\w-][\w.-]*)*", re.ASCII)  # so that none leads out of its folder


class Layout(NamedTuple):
    """How a tensor's codes lie in a gap. They are cut into `rows`, and each row fills `width` bytes."""

    bits: int  # of a field: 1, 2, 4 or 8
    planar: bool  # then a row fills the lowest field of every byte before the next field, and else one byte at a time
    rows: int
    width: int
    fields: tuple[int, ...]  # the one that stands for each code

    def by_place(self, fields: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """A view of the rows' fields, whose first axis is their place in a byte."""
        if self.planar:
            return fields.reshape(self.rows, -1, self.width).transpose(1, 0, 2)
        return fields.reshape(self.rows, self.width, -1).transpose(2, 0, 1)

    def pack(self, codes: NDArray[np.uint8]) -> bytes:
        rows = np.frombuffer(codes.tobytes().translate(bytes(self.fields).ljust(256)), np.uint8).reshape(self.rows, -1)
        places = self.by_place(np.pad(rows, ((0, 0), (0, self.width * 8 // self.bits - rows.shape[1]))))
        packed = places[0].copy()
        for number in range(1, len(places)):
            packed |= places[number] * np.uint8(1 << number * self.bits)
        return bytes(packed.tobytes())


@dataclass(frozen=True)
class Gap:
    kind: int
    tensor: str
    layout: Layout | None = None  # of CODES

    def size(self, tensor: StoredTensor) -> int:
        if self.layout:
            return self.layout.rows * self.layout.width
        return len(tensor.scale) if self.kind == SCALES else data_size(tensor.encoding, tensor.count, 0)

    def filled(self, tensor: StoredTensor, symbols: NDArray[np.uint8] | None = None) -> bytes:
        """`symbols` are those of a coded tensor that has no data yet."""
        if self.layout:
            return self.layout.pack(tensor.stored() if symbols is None else symbols)
        if self.kind == SCALES:
            return tensor.scale
        return tensor.data if symbols is None else tensor.with_symbols(symbols).data


Template = tuple[bytes | Gap, ...]


def check_layout(layout: Layout, tensor: StoredTensor) -> None:
    bits, planar, rows, width, fields = layout
    is_known = tensor.levels and bits in (1, 2, 4, 8) and planar < 2 and len(fields) == len(tensor.levels)
    require(is_known and max(fields) < 1 << bits, "a gap has no known layout")
    require(rows and tensor.count % rows == 0 and tensor.count // rows * bits <= 8 * width, "a gap is too small")


def _piece(source: Cursor, tensors: list[tuple[str, StoredTensor]]) -> bytes | Gap:
    if (kind := source.number("B")) == BYTES:
        return source.section()
    require(kind <= CODES and (number := source.number("H")) < len(tensors), "a gap has no tensor")
    name, tensor = tensors[number]
    if kind != CODES:
        require(kind == SCALES or not tensor.levels, "a gap has no known layout")
        return Gap(kind, name)
    check_layout(layout := Layout._make([*source.numbers("BBII"), tuple(source.take(len(tensor.levels)))]), tensor)
    return Gap(kind, name, layout)


def read_templates(source: Cursor, tensors: dict[str, StoredTensor]) -> dict[str, Template]:
    listed, templates = list(tensors.items()), {}
    for _ in range(source.number("H")):
        require(_FILE_NAME.fullmatch(name := source.string()) and name not in templates, "a file's name is not allowed")
        templates[name] = tuple(_piece(source, listed) for _ in range(source.number("I")))
    require(not source.left, "bytes are left over")
    return templates
