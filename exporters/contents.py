"""What an exported file holds, and where its bytes go."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.exporters.cbp_file import is_cbp, load_cbp
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.files import read_bytes
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.container import deflated_head
from cbp_compress.packing.packed_model import PackedModel, PackedTensor, layer_name
from cbp_compress.packing.unpacking.archive import HEADER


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


def _layer(key: str, tensor: PackedTensor, size: int) -> Layer:
    scheme = Scheme(tensor.levels).name if tensor.levels else tensor.encoding
    zeros = 100 * (1 - np.count_nonzero(tensor.values()) / tensor.count)
    return Layer(layer_name(key), scheme, tensor.bits, tensor.count, float(zeros), size)


def _deflated_shares(model: PackedModel, stored: int) -> tuple[int, int]:
    """What the scales and the other tensors add to a head of so many bytes."""
    bare = replace(model, tensors={name: replace(x, scale=b"") for name, x in model.tensors.items()})
    with_scales, without = (min(stored, len(deflated_head(x, ())[0])) for x in (model, bare))
    return with_scales - without, stored - with_scales


def read_contents(path: Path) -> Contents:
    if is_cbp(path):
        model = load_cbp(path)
        kind, metadata = "cbp", model.metadata
        layers = {key: model.tensors[key] for key in metadata.layers}
        sizes = {key: len(x.coded or x.data) for key, x in layers.items()}
        other = sum(tensor.nbytes for key, tensor in model.tensors.items() if key not in layers)
    else:
        held = read_onnx(path)
        kind, metadata, layers, sizes, other = "onnx", held.metadata, held.layers, held.layer_bytes, held.other_bytes
    scales = whole_scales = sum(len(x.scale) for x in layers.values())
    if kind == "cbp" and (header := HEADER.unpack(read_bytes(path, HEADER.size)))[1] >= 4:
        scales, other = _deflated_shares(model, header[4])
    parts = {
        "constrained_weights": sum(sizes[key] for key, x in layers.items() if x.levels),
        "unconstrained_weights": sum(sizes[key] for key, x in layers.items() if not x.levels),
        "scales": scales,
        "other_tensors": other,
    }
    size = path.stat().st_size
    parts["graph_and_metadata"] = size - sum(parts.values())
    rows = [_layer(key, x, sizes[key] + len(x.scale) * scales // max(1, whole_scales)) for key, x in layers.items()]
    return Contents(kind, size, parts, rows, metadata.preprocessing, metadata.classes)
