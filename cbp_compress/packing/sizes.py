"""The size of model.cbp, worked out before training for any choice of widths, and held to its limit after it."""

import math
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import CBPError
from cbp_compress.packing.container import RANGE_BYTES, aligned, deflated_head, side_tensors, to_bytes
from cbp_compress.packing.own_graph.runner import runner_for, steps_of
from cbp_compress.packing.packed_model import INPUT_GAIN, MOST_LEVELS, PackedModel
from cbp_compress.packing.tighten import EXACT, tighten, with_precision
from cbp_compress.packing.to_onnx.file import with_its_onnx
from cbp_compress.packing.unpacking.archive import HEADER
from cbp_compress.packing.unpacking.bits import WORDS
from cbp_compress.packing.unpacking.stored import data_size

_LEAST_PRECISION, _MOST_SPARE_BITS = 4, 3  # with three more, their rounding adds a sixty-fourth of its error
_EXPONENT_BITS = 3  # what a scale's exponent takes once deflated, roughly
_GAIN_BITS = 3.5  # and an input's gain, which is still 1 when the sizes are worked out
# Level counts whose forms in model.onnx differ, with 0 for int8. The more kinds a file mixes, the larger is its head.
_MIXED = (2, 15, 3, 0, 7, 4, 16, 5, 8)
_HEAD_SLACK, _HEAD_SLACK_A_LAYER = 64, 8  # bytes, since a deflated size is known only roughly


@dataclass(frozen=True)
class Sizes:
    """Of the tight form."""

    base: int  # all but the layers' scales and weights
    ranges: int  # what calibrated activations add at most
    precision: int  # bits of fraction that the scales and biases need

    def of_layer(self, shape: Sequence[int], level_count: int) -> int:
        """No levels stand for int8."""
        level_count *= level_count <= MOST_LEVELS
        encoding = "digits" if level_count in WORDS else "codes" if level_count else "int8"
        return self.of_coded(shape[0], data_size(encoding, math.prod(shape), level_count))

    def of_coded(self, rows: int, coded: int) -> int:
        """A layer whose weights take so many bytes."""
        return aligned(coded) + rows * (self.precision + _EXPONENT_BITS) // 8


def _needed_precision(
    trial: PackedModel, exact: PackedModel, parameters: Collection[str], inputs: Sequence[NDArray[Any]]
) -> int:
    """The fewest bits at which the scales and biases change no output by more than int8 weights do."""

    def outputs(model: PackedModel) -> list[NDArray[Any]]:
        found = runner_for(model, steps)(*inputs)
        return [np.nan_to_num(x.astype(np.float64), posinf=0, neginf=0) for x in found]

    def distances(some: Sequence[NDArray[Any]], others: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
        pairs = zip(some, others, strict=True)
        return np.array([np.linalg.norm(x - y) if x.shape == y.shape else math.inf for x, y in pairs])

    steps = steps_of(exact)
    unrounded = outputs(trial)
    allowed = distances(outputs(exact), unrounded)

    def suffices(bits: int) -> bool:
        return bool((distances(outputs(with_precision(trial, bits, parameters)), unrounded) <= allowed).all())

    return bisect_left(range(EXACT), True, _LEAST_PRECISION, key=suffices)


def _with_mixed_widths(model: PackedModel, start: int) -> PackedModel:
    """For its head alone, since the data stays as it is."""
    tensors = dict(model.tensors)
    for number, key in enumerate(model.metadata.layers, start):
        count = _MIXED[number % len(_MIXED)]
        levels = np.linspace(-1, 1, count, dtype=np.float32).tolist()
        tensors[key] = replace(tensors[key], encoding="codes" if count else "int8", levels=tuple(levels))
    return replace(model, tensors=tensors)


def measure_sizes(
    trial: PackedModel, exact: PackedModel, parameters: Collection[str], inputs: Sequence[NDArray[Any]] | None
) -> Sizes:
    """`trial` has its layers in int8, and the final metadata and side files. `exact` is the float model. Without
    `inputs` to try it on, nothing is rounded."""
    tight = tighten(trial)
    precision = EXACT if inputs is None else _needed_precision(tight, exact, parameters, inputs)
    tight, layers = with_precision(tight, precision, parameters), tight.metadata.layers
    mixed = (with_its_onnx(_with_mixed_widths(tight, start)) for start in range(0, len(_MIXED), 3))
    head = max(len(deflated_head(each, side_tensors(each))[0]) for each in mixed)
    head += int(sum(x.count for name, x in tight.tensors.items() if name.endswith(INPUT_GAIN)) * _GAIN_BITS / 8)
    sizes = Sizes(0, RANGE_BYTES * (1 + sum(len(node.outputs) for node in tight.nodes)) + 4, precision)
    scales = sum(sizes.of_coded(tight.tensors[key].shape[0], 0) for key in layers)
    return replace(sizes, base=HEADER.size + head - scales + _HEAD_SLACK + _HEAD_SLACK_A_LAYER * len(layers))


def over_a_limit(model: PackedModel, limits: Mapping[str, int]) -> str | None:
    """In words, if it is. The limits go by their flags, and the model has its ONNX file."""
    for flag, limit in limits.items():
        if (size := len(to_bytes(model.expanded() if flag == "--max-bytes" else model))) > limit:
            return f"{size:,} bytes, above {flag}"
    return None


def held_to(
    model: PackedModel, limits: Mapping[str, int], precision: int, parameters: Collection[str]
) -> tuple[PackedModel, int]:
    """With the most precision that fits. That is mostly a little more than was planned, since the plan keeps room."""
    for bits in range(min(EXACT, precision + _MOST_SPARE_BITS), min(precision, _LEAST_PRECISION) - 1, -1):
        if not (excess := over_a_limit(rounded := with_precision(model, bits, parameters), limits)):
            return rounded, bits
    raise CBPError(f"The model came to {excess}. Run again with a limit that is a little lower.")
