"""The quantities in a model's outputs, such as a detector's boxes in pixels beside its scores from 0 to 1.

A squared error over the whole output would show only the largest of them. So each output is split along one axis. The
channels that come from a sigmoid are one quantity, and so are those from a softmax, however small some of them are. The
rest are sorted by how much they vary between inputs, and a new quantity starts at each wide gap.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import some

T = TypeVar("T", bound=Any)  # an array or a tensor

_GAP = 4.0  # between two channels' deviations: the smaller one's errors would count a sixteenth as much
_MOSTLY_ZERO = 0.9  # of a channel's values: a few inputs do not show how large such a channel gets
_LEAST_VARYING = 1e-4  # of a quantity's variance, so that one that is nearly constant does not take the whole loss
_MOST_CHANNELS = 1 << 14  # a longer axis holds positions or a vocabulary


@dataclass(frozen=True)
class Quantity:
    output: int  # counted among the float outputs
    squashing: str = ""  # "Softmax" or "Sigmoid", if it comes from one, or WAVEFORM
    varying: float = 1.0  # the share of its variance that is no constant pattern, such as a grid of positions
    axis: int = 0  # counted from the end, or 0 if it is the whole output
    size: int = 0  # of that axis
    channels: tuple[int, ...] = ()

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{**data, "channels": tuple(data["channels"])})

    def of(self, outputs: Sequence[T]) -> T:
        x = outputs[self.output]
        is_split = self.axis and x.shape[self.axis] == self.size
        part: T = x[(..., list(self.channels), *[slice(None)] * (-1 - self.axis))] if is_split else x
        return part

    @property
    def name(self) -> str:
        runs = ([channel for _, channel in run] for _, run in groupby(enumerate(self.channels), lambda x: x[1] - x[0]))
        listed = some(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
        return f"channel{'s' * (len(self.channels) > 1)} {listed} of " * bool(self.axis) + f"output {self.output}"


def _deviations(samples: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """From the mean over the inputs. Outputs of different shapes have no such mean, and stay as they are."""
    if len(samples) < 2 or len({x.shape for x in samples}) > 1:
        return list(samples)
    mean = np.mean(samples, 0)
    return [x - mean for x in samples]


def _by_channel(samples: Sequence[NDArray[Any]], axis: int) -> NDArray[Any]:
    return np.concatenate([np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1) for x in samples], 1)


def _split(
    samples: Sequence[NDArray[Any]], squashed: Mapping[str, NDArray[np.bool_]], axis: int
) -> tuple[list[tuple[str, list[int]]], float]:
    """Each quantity along the axis as its squashing and its channels, and how far apart their sizes are."""
    sizes = _by_channel(_deviations(samples), axis).std(1)
    kinds = {kind: _by_channel([marks], axis).all(1) for kind, marks in squashed.items()}
    parts = [(kind, np.flatnonzero(channels).tolist()) for kind, channels in kinds.items() if channels.any()]
    is_plain = np.ones(len(sizes), bool)
    for _, channels in parts:
        is_plain[channels] = False
    is_telling = is_plain & (sizes > 0) & ((_by_channel(samples, axis) == 0).mean(1) < _MOSTLY_ZERO)
    ordered = np.sort(sizes[is_telling])
    edges = np.sqrt(ordered[1:] * ordered[:-1])[ordered[1:] > _GAP * ordered[:-1]]
    bands = np.searchsorted(edges, sizes)
    parts += [("", np.flatnonzero(is_plain & (bands == band)).tolist()) for band in np.unique(bands[is_plain])]
    largest = [sizes[channels].max() + 1e-30 for _, channels in parts]
    return sorted(parts, key=lambda part: part[1]), float(max(largest) / min(largest))


def _varying(samples: Sequence[NDArray[Any]]) -> float:
    whole, between = (np.concatenate([x.ravel() for x in xs]).var() for xs in (samples, _deviations(samples)))
    return float(np.clip(between / whole, _LEAST_VARYING, 1)) if between > 0 else 1.0


def quantities_in(
    output: int, samples: Sequence[NDArray[Any]], squashed: Mapping[str, NDArray[np.bool_]]
) -> list[Quantity]:
    """`samples` are that output for one input each. `squashed` marks the values of the first that come from each
    kind of squashing."""
    sizes = {axis: {x.shape[axis] for x in samples} for axis in range(-samples[0].ndim, 0)}
    axes = [axis for axis, found in sizes.items() if len(found) == 1 and 1 < min(found) <= _MOST_CHANNELS]
    splits = {axis: split for axis in axes if len((split := _split(samples, squashed, axis))[0]) > 1}
    if not splits:
        return [
            Quantity(output, next((kind for kind, marks in squashed.items() if marks.all()), ""), _varying(samples))
        ]
    axis = max(splits, key=lambda each: (any(kind for kind, _ in splits[each][0]), splits[each][1]))
    return [
        Quantity(
            output, kind, _varying([x.take(channels, axis) for x in samples]), axis, min(sizes[axis]), (*channels,)
        )
        for kind, channels in splits[axis][0]
    ]
