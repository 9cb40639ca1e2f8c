"""The calls that a program makes to an ONNX file, each just as it was fed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Call = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class CallForm:
    """How the pipeline's inputs become calls, and what is judged of each. See own_graph/pinning.py."""

    inputs: Mapping[str, str]  # each one's type
    batch: int = 0  # of a call, if the inputs are batches of items: it then gets so many copies of one
    channels_last: bool = False
    item_axes: Mapping[str, int] = field(default_factory=dict)  # along which a call can be split into smaller ones
    states: Mapping[str, str] = field(default_factory=dict)  # by input, the output that it takes from the call before
    unreached: Sequence[str] = ()  # the layers in branches that no call took
    steps: Mapping[str, str] = field(default_factory=dict)  # each one's type
    aims: Sequence[str] = ()
    batch_axes: Sequence[int] = ()  # of the aims, where a translation has told them

    def __post_init__(self) -> None:
        if not self.inputs or not all(isinstance(x, Mapping) for x in (self.inputs, self.states, self.steps)):
            raise ValueError("its calls are malformed")

    def calls_in(self, arrays: Sequence[NDArray[Any]]) -> Iterator[Call]:
        """`arrays` are a batch for each input. Or else they are the inputs of one call after another, each with a
        first axis of 1 in front of its own."""
        if self.batch:
            arrays = [np.moveaxis(x, 1, -1) if self.channels_last else x for x in arrays]
            each = ([x[None].repeat(self.batch, 0) for x in item] for item in zip(*arrays, strict=True))
        else:
            each = ([x[0] for x in arrays[n : n + len(self.inputs)]] for n in range(0, len(arrays), len(self.inputs)))
        for call in each:
            yield {name: _as(x, dtype) for (name, dtype), x in zip(self.inputs.items(), call, strict=True)}


def _as(x: NDArray[Any], dtype: str) -> NDArray[Any]:
    """Pixels that the file takes as whole numbers have been through float32."""
    return np.asarray(np.rint(x) if x.dtype.kind == "f" and np.dtype(dtype).kind in "iu" else x, dtype, order="C")
