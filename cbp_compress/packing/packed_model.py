"""The packed model: plain numpy data from which every exporter starts."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats, Preprocessing
from cbp_compress.errors import InputError
from cbp_compress.packing.bits import bits_for, pack_bits, packed_size, unpack_bits

OPSET = 18
INPUT = "input"

# Encodings that hold their values as they are. "int8" and "codes" come with scales.
PLAIN = ("float32", "float16", "int64", "int32", "bool", "float64")

Attribute = int | float | str | tuple[int, ...] | tuple[float, ...]


@dataclass(frozen=True)
class Node:
    """An ONNX operator of opset 18. An empty name is an omitted input or output."""

    op: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Attribute]


def layer_name(key: str) -> str:
    return key.removesuffix(".weight")


def data_size(encoding: str, count: int, level_count: int) -> int:
    """The bytes that `count` values take."""
    if encoding == "codes":
        return packed_size(count, bits_for(level_count))
    return count * np.dtype(encoding).itemsize


@dataclass(frozen=True)
class PackedTensor:
    """Row-major, little-endian values. `scale` holds float32: one in all, or one per index of axis 0."""

    encoding: str
    shape: tuple[int, ...]
    data: bytes
    scale: bytes = b""
    levels: tuple[float, ...] = ()

    @classmethod
    def plain(cls, values: NDArray[Any]) -> Self:
        if values.dtype.name not in PLAIN:
            raise InputError(f"Tensors of type {values.dtype} cannot be packed. Convert them to float32.")
        return cls(values.dtype.name, values.shape, values.astype(values.dtype.newbyteorder("<")).tobytes())

    @classmethod
    def int8(cls, values: Floats) -> Self:
        """Symmetric, with a scale per output channel."""
        rows = values.reshape(len(values), -1)
        scale = np.abs(rows).max(axis=1, keepdims=True) / np.float32(127)
        steps = np.rint(rows / np.where(scale > 0, scale, 1)).clip(-127, 127)
        return cls("int8", values.shape, steps.astype(np.int8).tobytes(), scale.astype("<f4").tobytes())

    @classmethod
    def from_codes(cls, codes: NDArray[np.uint8], levels: tuple[float, ...], scale: Floats) -> Self:
        data = pack_bits(codes, bits_for(len(levels)))
        exact = tuple(np.array(levels, np.float32).tolist())
        return cls("codes", codes.shape, data, scale.astype("<f4").tobytes(), exact)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def bits(self) -> int:
        return data_size(self.encoding, 8, len(self.levels))

    @property
    def nbytes(self) -> int:
        return len(self.data) + len(self.scale)

    def scales(self) -> Floats:
        """The scales, shaped to multiply the tensor."""
        return np.frombuffer(self.scale, "<f4").reshape(-1, *[1] * (len(self.shape) - 1))

    def stored(self) -> NDArray[Any]:
        """The codes or numbers as they are stored, before levels and scales."""
        if self.encoding == "codes":
            return unpack_bits(self.data, self.bits, self.count).reshape(self.shape)
        return np.frombuffer(self.data, np.dtype(self.encoding).newbyteorder("<")).reshape(self.shape)

    def values(self) -> NDArray[Any]:
        """What the graph computes with."""
        values = self.stored()
        if self.encoding == "codes":
            values = np.array(self.levels, np.float32)[values]
        if self.encoding in ("int8", "float16"):
            values = values.astype(np.float32)
        return values * self.scales() if self.scale else values


@dataclass(frozen=True)
class Metadata:
    """What a file says about itself. Nothing here is needed to run the graph."""

    preprocessing: Preprocessing | None = None
    classes: tuple[str, ...] = ()
    layers: tuple[str, ...] = ()  # the weights of Conv and Linear layers, in running order
    unused: tuple[str, ...] = ()  # state that inference never reads, such as auxiliary heads

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        lists = [data[key] for key in ("classes", "layers", "unused")]
        if not all(isinstance(names, list) and all(isinstance(n, str) for n in names) for names in lists):
            raise ValueError("names must be lists of strings")
        preprocessing = data["preprocessing"] and Preprocessing(**data["preprocessing"])
        return cls(preprocessing, *map(tuple, lists))


@dataclass(frozen=True, repr=False)
class PackedModel:
    """A network with bit-packed weights. Make one with `CBP.pack`, and hand it to an exporter."""

    input_shape: tuple[int, ...]  # without the batch axis
    outputs: tuple[str, ...]
    nodes: tuple[Node, ...]
    tensors: dict[str, PackedTensor]
    metadata: Metadata
