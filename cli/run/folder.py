"""The run folder: its settings, which stages are done, and what each recorded."""

import json
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from cbp_compress.cli.run.settings import FORMATS, STAGES, Settings
from cbp_compress.errors import CBPError, InputError, some
from cbp_compress.files import read_bytes, sha256, write_whole
from cbp_compress.progress import Report, silent

VERSION = 3
MANIFEST = "run.json"
FIT = "fit-parts"  # a folder, which is there only while the fit is unfinished

# What each stage may leave. Its record lists those that it did.
FILES = {
    "load": ("float.pt", "network.bin", "example.npz", "float-classes.npz", "tokenizer.json", "library-files.json"),
    "train": ("plan.json", "synthetic.npz", "training.pt"),
    "verify": ("trained.pt", "trained-classes.npz"),
    "pack": ("packed.bin", "float.bin", "reference.npz"),
    "export": (*FORMATS.values(), "ranges.json"),
    "validate": ("summary.json", "report.html"),
}

Record = dict[str, Any]


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    write_whole(path, json.dumps(data, indent=1).encode() + b"\n")


def read_json(path: Path) -> Record:
    try:
        return dict(json.loads(read_bytes(path)))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged. Restore it, or start a new run with another --out.") from error


@contextmanager
def locked(folder: Path, report: Report = silent) -> Iterator[None]:
    """The system drops this lock when its process dies, and forked loaders do not inherit it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("a")
    except OSError as error:
        raise CBPError(f"Cannot write in {folder}: {error.strerror}. Choose another --out.") from error
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise CBPError(f"Another process is working in {folder}. Wait for it, or choose another --out.") from None
        except OSError as error:  # some network and shared-folder file systems have no locks
            report(f"{folder} cannot be locked ({error.strerror}). Take care that only one command works in it.")
        yield


@dataclass
class Run:
    folder: Path
    settings: Settings
    sources: dict[str, str] = field(default_factory=dict)  # fingerprints of the files that the settings name
    stages: dict[str, Record] = field(default_factory=dict)

    @classmethod
    def open(cls, folder: Path) -> Self:
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. Make one with quantize or load.")
        data = read_json(folder / MANIFEST)
        try:
            if data["version"] > VERSION:
                raise InputError(f"{folder} was made by a newer release. Upgrade cbp-compress.")
            return cls(folder, Settings.from_json(data["settings"]), data["sources"], data["stages"])
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged. Restore it, or start a new run.") from error

    @classmethod
    def open_or_create(cls, folder: Path, settings: Settings) -> Self:
        if (folder / MANIFEST).exists():
            return cls.open(folder)
        if taken := [name for names in (*FILES.values(), [FIT]) for name in names if (folder / name).exists()]:
            raise InputError(
                f"{folder} is not a run folder, and a run would replace its {some(taken)}. Choose another --out."
            )
        return cls(folder, settings)

    def save(self) -> None:
        manifest = {"version": VERSION, "settings": asdict(self.settings), "sources": self.sources}
        write_json(self.folder / MANIFEST, manifest | {"stages": self.stages})

    def is_done(self, stage: str) -> bool:
        record = self.stages.get(stage)
        if record is None or not all((self.folder / name).is_file() for name in record["files"]):
            return False
        return stage != "export" or all(
            sha256(self.folder / f["path"]) == f["sha256"] for f in record["formats"].values()
        )

    @property
    def has_training(self) -> bool:
        return any(
            (self.folder / name).exists()
            for name in ("training.pt", "synthetic.npz", "packed.bin", f"{FIT}/block-0.pt")
        )

    @property
    def sensitivities(self) -> dict[str, float]:
        """Each layer's predicted loss at its width, where that was measured."""
        losses = self.stages.get("train", {}).get("choice", {}).get("losses", {})
        return {key.removesuffix(".weight"): loss for key, loss in losses.items()}

    def forget(self, first: str) -> None:
        """Drop a stage and those after it. The files go first: a record without them counts as not done."""
        for stage in reversed(STAGES[STAGES.index(first) :]):
            for name in FILES[stage]:
                (self.folder / name).unlink(missing_ok=True)
            if stage == "train":
                shutil.rmtree(self.folder / FIT, ignore_errors=True)
            self.stages.pop(stage, None)
        if "export" not in self.stages:
            for source in self.folder.glob("mcu/*.c"):
                if read_bytes(source, 64).startswith(b"/* Written by cbp-compress"):  # it holds the old weights
                    source.unlink()

    def adopt(self, settings: Settings, sources: Mapping[str, str], force: bool) -> None:
        """Take on new settings, and forget the stages that they affect."""
        changes = settings.changes_from(self.settings)
        changes |= {
            f"the {name}": "load" for name in {*sources, *self.sources} if sources.get(name) != self.sources.get(name)
        }
        costly = sorted(change for change, stage in changes.items() if stage in ("load", "train"))
        if costly and self.has_training and not force:
            raise InputError(
                f"{self.folder} holds training that was done before a change of {some(costly, 6)}. "
                "Undo the change to keep it, choose another --out, or pass --force to discard it."
            )
        if changes:
            self.forget(min(changes.values(), key=STAGES.index))
        self.settings, self.sources = settings, dict(sources)
        self.save()

    def finish(self, stage: str, record: Record) -> None:
        self.stages[stage] = record | {"files": [name for name in FILES[stage] if (self.folder / name).exists()]}
        self.save()
