"""The one place where a run keeps things: its files, and the finished parts of work that a rerun takes up."""

import json
import shutil
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cbp_compress import migrations
from cbp_compress.errors import CBPError, InputError, first_line
from cbp_compress.files import read_bytes, whole_file, write_whole

if TYPE_CHECKING:  # the commands after pack do without torch
    import torch

    from cbp_compress.hardware import Hardware

PARTS = "fit-parts"  # a folder, which is there only while the fit is unfinished
_PART_VERSION = 1

Record = dict[str, Any]


@dataclass(frozen=True)
class Store:
    folder: Path
    is_writer: bool = True  # under torchrun only the first rank is, and the others' writes do nothing
    resumes: bool = True  # or else nothing is written that only a rerun would read

    def path(self, name: str) -> Path:
        return self.folder / name

    def has(self, name: str) -> bool:
        return self.path(name).exists()

    def delete(self, name: str) -> None:
        if self.is_writer and name == PARTS:
            shutil.rmtree(self.path(name), ignore_errors=True)
        elif self.is_writer:
            self.path(name).unlink(missing_ok=True)

    def write(self, name: str, data: bytes) -> None:
        if self.is_writer:
            write_whole(self.path(name), data)

    def json(self, name: str) -> Record:
        try:
            return dict(json.loads(read_bytes(self.path(name))))
        except (ValueError, TypeError, RecursionError) as error:
            way_out = "Restore it, or start a new run with another --out."
            raise InputError(f"{self.path(name)} is damaged. {way_out}") from error

    def write_json(self, name: str, data: Mapping[str, Any]) -> None:
        self.write(name, json.dumps(data, indent=1).encode() + b"\n")

    def arrays(self, name: str) -> dict[str, NDArray[Any]]:
        try:
            with np.load(self.path(name)) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path(name)} cannot be read. Delete it, and run quantize again.") from error

    def write_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.is_writer:
            with whole_file(self.path(name)) as file:
                np.savez(file, **arrays)

    def batches(self, name: str) -> dict[str, list[tuple[NDArray[Any], ...]]]:
        """Sets of batches, by what each is about."""
        arrays, sets = self.arrays(name), dict[str, list[tuple[NDArray[Any], ...]]]()
        about = migrations.what_batches_are_about(arrays)
        for number, keys in groupby(arrays, lambda key: int(key.split("-")[0])):
            sets.setdefault(about[number], []).append(tuple(map(arrays.__getitem__, keys)))
        return sets

    def write_batches(self, name: str, sets: Mapping[str, Iterable[Sequence[Any]]]) -> None:
        listed = [(about, batch) for about, batches in sets.items() for batch in batches]
        arrays = {f"{n}-{m}": x for n, (_, batch) in enumerate(listed) for m, x in enumerate(batch)}
        self.write_arrays(name, arrays | {"about": np.array([about for about, _ in listed])})

    def state(self, name: str, device: "torch.device | str | None" = "cpu") -> Record:
        """Tensors, in any nest of plain values."""
        import torch

        try:
            return dict(torch.load(self.path(name), map_location=device, weights_only=True))
        except Exception as error:  # a damaged pickle can raise anything
            raise CBPError(
                f"{self.path(name)} cannot be read ({first_line(error)}). Restore it, or delete it to start over."
            ) from error

    def write_state(self, name: str, state: Mapping[str, Any]) -> None:
        import torch

        if self.is_writer:
            with whole_file(self.path(name)) as file:
                torch.save(state, file)


class Stopwatch(Protocol):
    @property
    def spent(self) -> float: ...

    def resume(self, seconds: float) -> None: ...


@dataclass
class Journal:
    """A store's finished parts, each in a file of its own. Without a store it keeps nothing. All ranks call its methods
    in the same order."""

    hardware: "Hardware"
    store: Store | None = None
    clock: Stopwatch | None = None
    _missed: str = ""  # the first part that was not found. Those after it would be of another run.

    def cached(self, part: str, make: Callable[[], Record], restore: Callable[[Record], object] = bool) -> Record:
        """What an earlier process made, after `restore` has had it. Or else it is made now, and kept."""
        if (saved := self._read(part)) is None:
            self._missed = self._missed or part
            self.keep(part, made := make())
            return made
        restore(saved)
        self._catch_up(saved)
        return saved

    def unfinished(self, part: str) -> Record | None:
        """How far an earlier process came with the part that is now being made."""
        if self._missed == part and (saved := self._read(f"{part}-unfinished", in_order=False)):
            self._catch_up(saved)
            return saved
        return None

    def keep_unfinished(self, part: str, state: Record) -> None:
        self.keep(f"{part}-unfinished", state)

    def keep(self, part: str, state: Record) -> None:
        if self.store and self.store.resumes:
            about = {"version": _PART_VERSION, "spent": self.clock.spent if self.clock else 0.0}
            self.store.write_state(f"{PARTS}/{part}.pt", state | about)

    def discard(self) -> None:
        self.hardware.gather(None)  # no rank is still reading
        if self.store:
            self.store.delete(PARTS)

    def _read(self, part: str, in_order: bool = True) -> Record | None:
        name = f"{PARTS}/{part}.pt"
        if not self.store or (self._missed and in_order) or not self.hardware.first(self.store.has(name)):
            return None
        if (saved := self.store.state(name, self.hardware.device))["version"] > _PART_VERSION:
            raise CBPError(f"{self.store.path(name)} was made by a newer release. Upgrade cbp-compress.")
        return migrations.fit_part(saved)

    def _catch_up(self, saved: Record) -> None:
        """Going over the finished parts is not held against the run's time."""
        if self.clock:
            self.clock.resume(saved["spent"])
