"""The packed model: plain numpy data from which every exporter starts."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.calls import CallForm
from cbp_compress.data.generation import GenerationForm
from cbp_compress.data.outputs import MULTI_LABEL
from cbp_compress.data.preprocessing import Floats, Preprocessing
from cbp_compress.data.sound import SoundForm
from cbp_compress.data.texts import TextForm
from cbp_compress.errors import InputError
from cbp_compress.packing.unpacking.bits import WORDS, bits_for, pack_bits, pack_digits
from cbp_compress.packing.unpacking.gaps import Template
from cbp_compress.packing.unpacking.stored import StoredTensor, data_size

OPSET = 18
INPUT = "input"
OWN_GRAPH = "CbpOwnGraph"  # the one operator of a model that only onnxruntime runs

# Encodings that hold their values as they are. "int8", "codes" and "digits" come with scales.
PLAIN = ("float32", "float16", "int64", "int32", "bool", "float64")
INPUT_TYPES = ("float32", "int64", "int32", "bool")
MOST_LEVELS = 16
FREE = 0  # the size of an input's axis that takes any

# BatchNorm is stored as y = x * scale + shift.
SCALE, SHIFT = ".folded_scale", ".folded_shift"
INPUT_GAIN = "input_gain"  # beside a weight: what its inputs are multiplied by first

_LATER_KEYS = (
    "generation",
    "sound",
    "calls",
    "text",
    "shell",
    "tokenizer_crc32",
    "multi_label",
    "merged",
    "inputs",
    "outputs",
)  # of the metadata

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


def input_name(index: int) -> str:
    return f"{INPUT}{index or ''}"


class PackedTensor(StoredTensor):
    """With the ways to make one."""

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
    def from_codes(
        cls, codes: NDArray[np.uint8], levels: tuple[float, ...], scale: Floats, dense: bool = False
    ) -> Self:
        if len(levels) > MOST_LEVELS:  # every whole number that int8 holds, over 127
            numbers = (codes.astype(np.int16) - 127).astype(np.int8)
            return cls("int8", codes.shape, numbers.tobytes(), (scale / np.float32(127)).astype("<f4").tobytes())
        dense = dense and len(levels) in WORDS
        data = pack_digits(codes, len(levels)) if dense else pack_bits(codes, bits_for(len(levels)))
        exact = tuple(np.array(levels, np.float32).tolist())
        return cls("digits" if dense else "codes", codes.shape, data, scale.astype("<f4").tobytes(), exact)

    @property
    def bits(self) -> float:
        """For each value. A whole number is an int."""
        return (
            data_size(self.encoding, 80, len(self.levels)) / 10
            if self.encoding == "digits"
            else data_size(self.encoding, 8, len(self.levels))
        )

    @property
    def nbytes(self) -> int:
        return len(self.data) + len(self.scale)

    def symbols(self) -> NDArray[np.uint8]:
        """The codes, or int8 values plus 128, as the matrix that the entropy coder takes."""
        rows = self.stored().reshape(self.shape[0], -1).view(np.uint8)
        return rows if self.levels else rows ^ np.uint8(128)

    def whole_levels(self) -> tuple[list[int], int] | None:
        """The levels as whole numbers up to 127 over one denominator, if they are such."""
        for denominator in range(1, 128):
            scaled = np.array(self.levels) * denominator
            if np.allclose(scaled, scaled.round(), rtol=0, atol=1e-5):
                return scaled.round().astype(int).tolist(), denominator
        return None


@dataclass(frozen=True)
class Metadata:
    """What a file says about itself. Nothing here is needed to run the graph."""

    preprocessing: Preprocessing | None = None
    classes: tuple[str, ...] = ()
    layers: tuple[str, ...] = ()  # the weights of Conv and Linear layers, in running order
    unused: tuple[str, ...] = ()  # state that inference never reads, such as auxiliary heads
    output: str = "logits"  # its kind, which chooses the task
    merged: tuple[str, ...] = ()  # biases that went into the shift of the BatchNorm after them
    text: TextForm | None = None
    inputs: tuple[str, ...] = ()  # the model's own names for them, if it has any
    outputs: tuple[str, ...] = ()
    shell: str = ""  # of a model that came as an ONNX file, up to version 3: see shell.py
    tokenizer_crc32: int = 0  # of the tokenizer.json that belongs to it, if that is known
    calls: CallForm | None = None  # of such a model, from version 4 on
    generation: GenerationForm | None = None  # of a model whose graph has a cache of keys and values
    sound: SoundForm | None = None

    @property
    def is_a_folder(self) -> bool:
        """Whether model.cbp unpacks to all that transformers.js loads, with the tokenizer."""
        return bool(self.generation or self.sound)

    def to_json(self) -> dict[str, Any]:
        """Without the keys that format version 1 lacks, unless they are set."""
        data = asdict(self) | {"preprocessing": self.preprocessing and self.preprocessing.to_json()}
        data |= {"output": "logits", "multi_label": True} if self.output == MULTI_LABEL else {}
        return {k: v for k, v in data.items() if (k, v) != ("output", "logits") and (v or k not in _LATER_KEYS)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        lists = {key: data[key] for key in ("classes", "layers", "unused")} | {
            key: data.get(key, []) for key in _LATER_KEYS[-3:]
        }
        if not all(isinstance(names, list) and all(isinstance(n, str) for n in names) for names in lists.values()):
            raise ValueError("names must be lists of strings")
        if not isinstance(output := data.get("output", "logits"), str):
            raise ValueError("its output's kind is no text")
        preprocessing = data["preprocessing"] and Preprocessing(**data["preprocessing"])
        text = TextForm(**data["text"]) if data.get("text") else None
        if not isinstance(shell := data.get("shell", ""), str):
            raise ValueError("its shell is no text")
        names: dict[str, Any] = {key: tuple(each) for key, each in lists.items()}
        output, checksum = MULTI_LABEL if data.get("multi_label") else output, int(data.get("tokenizer_crc32", 0))
        forms = {"calls": CallForm, "generation": GenerationForm, "sound": SoundForm}
        names |= {key: form(**data[key]) for key, form in forms.items() if data.get(key)}
        return cls(preprocessing, output=output, text=text, shell=shell, tokenizer_crc32=checksum, **names)


@dataclass(frozen=True)
class Input:
    shape: tuple[int, ...]  # without the batch axis, and FREE where any size will do
    dtype: str = "float32"

    def __str__(self) -> str:
        return f"{self.dtype} ({', '.join(['batch', *(str(size or 'any') for size in self.shape)])})"


@dataclass(frozen=True)
class Range:
    """What an activation's values span, as calibrated for 8 bits."""

    value: str
    low: float
    high: float


@dataclass(frozen=True, repr=False)
class PackedModel:
    """A network with bit-packed weights. Make one with `compress` or `CBP.pack`, and hand it to an exporter."""

    input_shape: tuple[int, ...]  # of the first input
    outputs: tuple[str, ...]
    nodes: tuple[Node, ...]
    tensors: dict[str, PackedTensor]
    metadata: Metadata
    input_type: str = "float32"
    more_inputs: tuple[Input, ...] = ()
    ranges: tuple[Range, ...] = ()
    compact: bool = False  # tightened, so that a BatchNorm may have no scale of its own
    files: dict[str, Template] = field(default_factory=dict)  # that `unpack` gives, by name
    skeleton: bytes = b""  # of a model that came as an ONNX file: that file, which reads these tensors by their keys

    @property
    def inputs(self) -> dict[str, Input]:
        listed = (Input(self.input_shape, self.input_type), *self.more_inputs)
        return {input_name(index): each for index, each in enumerate(listed)}

    @property
    def is_own_graph(self) -> bool:
        """Then only onnxruntime runs it, and it has no network beside its skeleton."""
        return any(node.op == OWN_GRAPH for node in self.nodes)

    @property
    def is_transformer(self) -> bool:
        """As the C runtime tells: it then takes each token to 8 bits by its own range, and needs no calibration."""
        signs = ("MatMul", "LayerNormalization", "Erf", "Pow", "Sqrt")
        return self.input_type != "float32" or any(x.op in signs for x in self.nodes)

    def expanded(self) -> Self:
        """Without its entropy coding: the weights as they lie in memory."""
        return replace(self, tensors={name: replace(tensor, coded=b"") for name, tensor in self.tensors.items()})
