"""Each finished part of the fit in a file of its own, so that a rerun takes it up from there."""

import io
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import torch

from cbp_compress.errors import CBPError, first_line
from cbp_compress.files import write_whole
from cbp_compress.hardware import Hardware

VERSION = 1


class Stopwatch(Protocol):
    @property
    def spent(self) -> float: ...

    def resume(self, seconds: float) -> None: ...


def read_state(path: Path, device: torch.device | str = "cpu") -> dict[str, Any]:
    try:
        state: dict[str, Any] = torch.load(path, map_location=device, weights_only=True)
    except Exception as error:  # a damaged pickle can raise anything
        raise CBPError(
            f"{path} cannot be read ({first_line(error)}). Restore it, or delete it to start over."
        ) from error
    return state


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_whole(path, buffer.getbuffer())


@dataclass
class Journal:
    """Without a folder it keeps nothing. All ranks call its methods in the same order."""

    hardware: Hardware
    folder: Path | None = None
    clock: Stopwatch | None = None
    _follows: bool = True  # a part counts only if all those before it were read too
    _missed: str = ""  # the first that was not
    _spent: float | None = None

    def read(self, part: str) -> dict[str, Any] | None:
        """What an earlier process wrote, if it came so far."""
        self.catch_up()
        path = self.folder and self.folder / f"{part}.pt"
        if self._follows and not self.hardware.first(bool(path and path.exists())):
            self._follows, self._missed = False, part
        if not (path and self._follows):
            return None
        saved = read_state(path, self.hardware.device)
        if saved["version"] > VERSION:
            raise CBPError(f"{path} was made by a newer release. Upgrade cbp-compress.")
        self._spent = saved["spent"]
        return saved

    def read_unfinished(self, part: str) -> dict[str, Any] | None:
        """How far that part had come, after `read` has not found it."""
        self._follows = self._missed == part
        saved, self._follows = self.read(f"{part}-unfinished"), False
        self.catch_up()
        return saved

    def write_unfinished(self, part: str, state: Mapping[str, Any]) -> None:
        self.write(f"{part}-unfinished", state)

    def catch_up(self) -> None:
        """Going over the parts that were read is not held against the run's time."""
        if self.clock and self._spent is not None:
            self.clock.resume(self._spent)
        self._spent = None

    def write(self, part: str, state: Mapping[str, Any]) -> None:
        if self.folder and self.hardware.rank == 0:
            spent = self.clock.spent if self.clock else 0.0
            write_state(self.folder / f"{part}.pt", {**state, "version": VERSION, "spent": spent})

    def discard(self) -> None:
        self.hardware.gather(None)  # no rank is still reading
        if self.folder and self.hardware.rank == 0:
            shutil.rmtree(self.folder, ignore_errors=True)
