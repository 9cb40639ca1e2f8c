"""A folder with an .npz file for each call. Calls that carry a state from one to the next are a *run*."""

import hashlib
import math
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from cbp_compress.data.arrays import NamedArrays
from cbp_compress.data.calls import Call, CallForm
from cbp_compress.data.folders.splits import FEWEST_TO_SPLIT, Splits, hold_out, neighbours
from cbp_compress.errors import InputError, first_line
from cbp_compress.files import sha256
from cbp_compress.progress import Report

_FEWEST_RUNS = 10  # so that a tenth can be held out: fewer streams are cut
_LONGEST_RUN = 4096  # calls, which are in memory together


class StoredCall(NamedTuple):
    source: Path | Call
    part: tuple[tuple[str, int, int], ...] = ()  # of each input that is split: the axis, and the place along it

    def read(self) -> Call:
        call = _read(self.source) if isinstance(self.source, Path) else dict(self.source)
        return call | {name: call[name].take([place], axis) for name, axis, place in self.part}

    def __str__(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else "A batch"


def _read(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {x.removesuffix(".npy"): np.lib.format.read_array(archive.open(x)) for x in archive.namelist()}
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}). Write it with numpy.savez.") from None


def in_their_order(paths: Sequence[Path]) -> list[StoredCall]:
    """2.npz comes before 10.npz."""
    return [StoredCall(x) for x in sorted(paths, key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(20), str(x)))]


def _split(stored: StoredCall, form: CallForm) -> list[StoredCall]:
    call = stored.read()
    axes = {name: axis for name, axis in form.item_axes.items() if name in call and axis < call[name].ndim}
    if len(sizes := {call[name].shape[axis] for name, axis in axes.items()}) != 1 or 0 in sizes:
        return [stored]
    return [stored._replace(part=tuple((name, axis, n) for name, axis in axes.items())) for n in range(min(sizes))]


def _streams(calls: Sequence[StoredCall], form: CallForm) -> Iterator[list[StoredCall]]:
    """A new one begins wherever the state is blank, or as it was at the first call."""
    first, run = calls[0].read(), list[StoredCall]()
    for stored in calls:
        call = stored.read()
        if run and all(not np.any(call.get(x)) or np.array_equal(call[x], first[x]) for x in form.states):
            yield run
            run = []
        run.append(stored)
    yield run


def _runs(calls: Sequence[StoredCall], form: CallForm, fewest: int) -> NamedArrays:
    if not form.states:
        calls = [part for x in calls for part in _split(x, form)] if len(calls) < FEWEST_TO_SPLIT else calls
        return NamedArrays(np.fromiter(([x] for x in calls), object))
    runs = list(_streams(calls, form))
    most = min(_LONGEST_RUN, math.ceil(len(calls) / fewest)) if len(runs) < fewest else _LONGEST_RUN
    return NamedArrays(np.fromiter((run[n : n + most] for run in runs for n in range(0, len(run), most)), object))


@dataclass(frozen=True)
class CallData:
    """As splits.Data. Each item is a list of StoredCall."""

    root: Path
    train: Sequence[StoredCall]
    rest: Sequence[StoredCall]
    no_items_because: str = ""
    form: CallForm | None = None
    holds: ClassVar[str] = "calls"
    has_labels: ClassVar[bool] = False

    @property
    def are_many(self) -> bool:
        return len(self.train or self.rest) >= _FEWEST_RUNS

    @property
    def are_enough(self) -> bool:
        """To hold one out. Or else they are split into their items."""
        return len(self.train or self.rest) >= FEWEST_TO_SPLIT

    def first(self) -> StoredCall:
        assert self.form
        calls = self.train or self.rest
        return calls[0] if self.are_enough else _split(calls[0], self.form)[0]

    def fingerprint(self) -> str:
        digests = (sha256(x.source) for x in (*self.train, *self.rest) if isinstance(x.source, Path))
        return hashlib.sha256(f"{len(self.train)}{''.join(digests)}".encode()).hexdigest()[:16]

    def of(self, form: CallForm) -> "CallData":
        return replace(self, form=form)

    def for_validation(self, outputs: int, classes: Sequence[str]) -> NamedArrays:
        assert self.form
        return _runs(self.rest, self.form, 1)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        assert self.form
        if self.train:
            return Splits(_runs(self.train, self.form, _FEWEST_RUNS), self.for_validation(0, ()), ())
        runs = _runs(self.rest, self.form, _FEWEST_RUNS)
        train, held = hold_out(runs, seed, () if self.form.states else neighbours(len(runs)))
        count = sum(map(len, held.items))
        report(f"{self.root} has no validation split: holding out {count} calls, in whole runs (seed {seed}).")
        return Splits(train, held, ())
