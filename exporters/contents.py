"""What an exported file holds, and where its bytes go."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.exporters.cbp_file import is_cbp, load_cbp
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.packed_model import PackedTensor, layer_name


@dataclass(frozen=True)
class Layer:
    name: str
    scheme: str
    bits: float  # of a weight in memory
    weights: int
    zeros: float  # percent
    bytes: int  # in the file, with its scales


@dataclass(frozen=True)
class Contents:
    format: str
    bytes: int
    parts: dict[str, int]  # which add up to `bytes`
    layers: list[Layer]
    preprocessing: Preprocessing | None
    classes: tuple[str, ...]


def _stored(tensor: PackedTensor) -> int:
    return len(tensor.coded or tensor.data)


def _layer(key: str, tensor: PackedTensor) -> Layer:
    scheme = Scheme(tensor.levels).name if tensor.levels else tensor.encoding
    zeros = 100 * (1 - np.count_nonzero(tensor.values()) / tensor.count)
    return Layer(layer_name(key), scheme, tensor.bits, tensor.count, float(zeros), _stored(tensor) + len(tensor.scale))


def read_contents(path: Path) -> Contents:
    if is_cbp(path):
        model = load_cbp(path)
        kind, metadata = "cbp", model.metadata
        layers = {key: model.tensors[key] for key in metadata.layers}
        other = sum(tensor.nbytes for key, tensor in model.tensors.items() if key not in layers)
    else:
        held = read_onnx(path)
        kind, metadata, layers, other = "onnx", held.metadata, held.layers, held.other_bytes
    parts = {
        "constrained_weights": sum(_stored(t) for t in layers.values() if t.levels),
        "unconstrained_weights": sum(_stored(t) for t in layers.values() if not t.levels),
        "scales": sum(len(t.scale) for t in layers.values()),
        "other_tensors": other,
    }
    size = path.stat().st_size
    parts["graph_and_metadata"] = size - sum(parts.values())
    rows = [_layer(key, tensor) for key, tensor in layers.items()]
    return Contents(kind, size, parts, rows, metadata.preprocessing, metadata.classes)
