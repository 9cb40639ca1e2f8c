"""The ranges of a packed model's activations, for computing with them in 8 bits."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import CBPError
from cbp_compress.packing.packed_model import INPUT, PackedModel, Range
from cbp_compress.packing.to_onnx.graph import open_session, to_onnx

_SAMPLED = 2048  # values of each activation, from each input


def _best_range(values: NDArray[Any], low: float, high: float) -> tuple[float, float]:
    """Rare extremes are clipped where that lowers the squared error. They count fourfold, for what they stand for."""
    shares = np.linspace(0.2, 1, 17)
    beyond = values[(values < low * shares[0]) | (values > high * shares[0])]
    errors = [
        (share * (high - low) / 255) ** 2 / 12
        + 4 * np.square(beyond - beyond.clip(low * share, high * share)).sum() / len(values)
        for share in shares
    ]
    share = shares[np.argmin(errors)]
    return float(np.float32(low * share)), float(np.float32(high * share))


def calibrated(model: PackedModel, batches: Iterable[Sequence[NDArray[Any]]]) -> PackedModel:
    names = [name for node in model.nodes for name in node.outputs]
    session = open_session(to_onnx(replace(model, outputs=tuple(names))).SerializeToString())
    rng = np.random.default_rng(0)
    samples: dict[str, list[NDArray[Any]]] = defaultdict(list)
    for batch in batches:
        for item in zip(*batch, strict=True):  # one at a time, since every activation is held at once
            outputs = session.run(None, {name: x[None] for name, x in zip(model.inputs, item, strict=True)})
            for name, values in zip([INPUT, *names], [item[0], *outputs], strict=True):
                if values.dtype == np.float32 and values.size:
                    flat = values.reshape(-1)
                    some = flat[rng.integers(flat.size, size=_SAMPLED)] if flat.size > _SAMPLED else flat
                    samples[name].append(np.append(some, [flat.min(), flat.max()]))
    ranges = []
    for name, parts in samples.items():
        low, high = min(0, *(part[-2] for part in parts)), max(0, *(part[-1] for part in parts))
        if not np.isfinite([low, high]).all():
            raise CBPError("An activation is NaN or infinite, so it has no 8-bit range. Keep the activations float32.")
        whole = name == INPUT or name in model.outputs  # the largest logit is the one that counts
        values = np.concatenate([part[:-2] for part in parts])
        ranges.append(Range(name, *((float(low), float(high)) if whole else _best_range(values, low, high))))
    return replace(model, ranges=tuple(ranges))
