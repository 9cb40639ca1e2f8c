"""Calls to an ONNX file, with any shapes, scalars and states."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cbp_compress.data.calls import CallForm
from cbp_compress.data.folders.call_files import CallData, StoredCall
from cbp_compress.data.sources.source import Arrays, Chunk, Source
from cbp_compress.errors import InputError, some

EXAMPLE_CALLS = 64  # of a stream: enough for its state to matter


@dataclass(frozen=True)
class CallSource(Source):
    """A batch is one run of calls, as CallForm.calls_in takes it."""

    form: CallForm
    sample: Arrays = ()
    takes, noun, how_to_give = "calls", "calls", "a folder with an .npz file for each call"

    def __post_init__(self) -> None:
        object.__setattr__(self, "noun", "runs of calls" if self.form.states else "calls")

    def taken(self, data: Any) -> CallData:
        calls: CallData = super().taken(getattr(data, "calls", data))
        return calls.of(self.form)

    def _arrays(self, stored: StoredCall) -> Iterator[np.ndarray]:
        if set(call := stored.read()) != set(self.form.inputs) and not len(call) == len(self.form.inputs) == 1:
            raise InputError(
                f"{stored} holds {some(call, 6)}, and the model takes {some(self.form.inputs, 6)}. Name them so."
            )
        for name, dtype in self.form.inputs.items():
            x = call.get(name, next(iter(call.values())))
            if x.dtype.kind not in ("fiub" if np.dtype(dtype).kind == "f" else "iub"):
                raise InputError(
                    f"The model takes '{name}' as {dtype}, and {stored} has {x.dtype}. Save it as it is fed."
                )
            if not (x < np.inf).all():  # a mask may hold −inf
                raise InputError(f"{stored} holds NaN or infinity in '{name}'. Leave it out.")
            yield x.astype(dtype)[None]

    def item(self, run: Sequence[StoredCall]) -> Arrays:
        return tuple(x for stored in run for x in self._arrays(stored))

    def batches(self, runs: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        return (([index], self.item(runs.items[index]), []) for index in wanted)

    def example(self) -> Arrays:
        return self.sample

    def probes(self, runs: Any, readable: Sequence[int]) -> Arrays:
        return self.item(runs.items[readable[0]][:EXAMPLE_CALLS])

    def record(self) -> dict[str, Any]:
        return {"calls": asdict(self.form), "arrays": dict(self.form.inputs)}

    def metadata(self) -> dict[str, Any]:
        return {}
