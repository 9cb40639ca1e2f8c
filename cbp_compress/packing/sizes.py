"""The size of model.cbp, worked out before training for any choice of widths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cbp_compress.packing.bits import WORDS
from cbp_compress.packing.container import CODED_SIZE_BYTES, RANGE_BYTES, tensor_bytes, to_bytes
from cbp_compress.packing.onnx_graph import open_session, to_onnx
from cbp_compress.packing.packed_model import MOST_LEVELS, PackedModel, data_size
from cbp_compress.packing.parity import worst_error
from cbp_compress.packing.tighten import fits_half, merge_norms, tighten

_HALF_PARITY = 5e-3  # of the outputs' range: far below what any rounding of the weights does


@dataclass(frozen=True)
class Sizes:
    """Of the tight form."""

    base: int  # all but the layers' levels, scales and weights
    ranges: int  # what calibrated activations add at most
    scale_type: str
    tensors: int = 0  # those to which version 3 would add

    def of_layer(self, shape: Sequence[int], level_count: int) -> int:
        """No levels stand for int8."""
        level_count *= level_count <= MOST_LEVELS
        encoding = "digits" if level_count in WORDS else "codes" if level_count else "int8"
        data = data_size(encoding, math.prod(shape), level_count)
        return tensor_bytes(level_count, data, shape[0] * np.dtype(self.scale_type).itemsize)

    @property
    def coded_base(self) -> int:
        return self.base + CODED_SIZE_BYTES * self.tensors

    def of_coded(self, rows: int, level_count: int, coded: int) -> int:
        """A layer whose weights take so many bytes."""
        return tensor_bytes(
            level_count * (level_count <= MOST_LEVELS), coded, rows * np.dtype(self.scale_type).itemsize
        )


def measure_sizes(trial: PackedModel, inputs: Sequence[NDArray[np.generic]] | None) -> Sizes:
    """`trial` has its layers in int8, and the final metadata. Without `inputs`, 16-bit scales are not tried out."""
    half = fits_half(merge_norms(trial))
    if half and inputs is not None:
        given = dict(zip(trial.inputs, inputs, strict=True))
        outputs = [open_session(to_onnx(x).SerializeToString()).run(None, given) for x in (tighten(trial, True), trial)]
        half = worst_error(*outputs) < _HALF_PARITY
    tight = tighten(trial, half)
    sizes = Sizes(
        0, RANGE_BYTES * (1 + sum(len(node.outputs) for node in tight.nodes)) + 4, "float16" if half else "float32"
    )
    layers = sum(sizes.of_layer(tight.tensors[key].shape, 0) for key in tight.metadata.layers)
    return Sizes(
        len(to_bytes(tight)) - layers, sizes.ranges, sizes.scale_type, len(tight.tensors) * (tight.version < 3)
    )


def over_a_limit(model: PackedModel, max_bytes: int | None, max_download: int | None) -> str | None:
    """In words, if it is."""
    for form, limit, flag in ((model.expanded(), max_bytes, "--max-bytes"), (model, max_download, "--max-download")):
        if limit and (size := len(to_bytes(form))) > limit:
            return f"{size:,} bytes, above {flag}"
    return None
