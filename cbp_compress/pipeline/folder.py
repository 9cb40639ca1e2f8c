"""The run folder: its config, which stages are done, and what each recorded."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from cbp_compress import migrations
from cbp_compress.command_lines import duration
from cbp_compress.errors import CBPError, InputError, some
from cbp_compress.files import read_bytes, sha256
from cbp_compress.packing.to_onnx.parts import DECODER, ENCODER
from cbp_compress.pipeline.config import BUDGETS, FORMATS, STAGES, Config
from cbp_compress.progress import Report, silent
from cbp_compress.store import PARTS, Record, Store
from cbp_compress.tasks.kinds import task_for
from cbp_compress.tasks.quantities import Quantity
from cbp_compress.tasks.task import Task

MANIFEST = "run.json"
BASES = "bases.pt"  # the float tensors that the fit gave new bases, which further training needs for its teacher
EARLIER_WEIGHTS, EARLIER_RECORD = EARLIER = "earlier.pt", "earlier.json"  # while a finished run has more time

# What each stage may leave. Its record lists those that it did.
FILES = {
    "load": (
        "float.pt",
        "float.bin",
        "network.bin",
        "example.npz",
        "float-classes.npz",
        "tokenizer.json",
        "library-files.json",
    ),
    "train": ("plan.json", "synthetic.npz", "training.pt", "absent-tokens.npz", "lessons.npz", PARTS, BASES, *EARLIER),
    "verify": ("trained.pt", "trained-classes.npz"),
    "pack": ("packed.bin", "reference.npz"),
    "export": (*FORMATS.values(), f"hub/{ENCODER}", f"hub/{DECODER}", "ranges.json"),
    "validate": ("summary.json", "report.html", "examples.json"),
}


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
    store: Store
    config: Config
    sources: dict[str, str] = field(default_factory=dict)  # fingerprints of the files that the config names
    stages: dict[str, Record] = field(default_factory=dict)
    owned: set[str] = field(default_factory=set)  # the files that it wrote, and so may replace or delete

    @classmethod
    def open(cls, store: Store) -> Self:
        if not store.path(MANIFEST).is_file():
            raise InputError(
                f"{store.folder} is not a run folder: it has no {MANIFEST}. Make one with quantize or load."
            )
        data = store.json(MANIFEST)
        try:
            if data["version"] > migrations.RUN_VERSION:
                raise InputError(f"{store.folder} was made by a newer release. Upgrade cbp-compress.")
            data = migrations.manifest(data)
            owned = set(filter(store.has, data["owned"]))
            return cls(store, Config.from_json(data["settings"]), data["sources"], data["stages"], owned)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{store.path(MANIFEST)} is damaged. Restore it, or start a new run.") from error

    @classmethod
    def open_or_create(cls, store: Store, config: Config) -> Self:
        run = cls.open(store) if store.has(MANIFEST) else cls(store, config)
        run._check_room(name for names in FILES.values() for name in names)
        return run

    @property
    def folder(self) -> Path:
        return self.store.folder

    def _check_room(self, names: Iterable[str]) -> None:
        if taken := [name for name in names if name not in self.owned and (self.folder / name).exists()]:
            raise InputError(
                f"A run in {self.folder} would replace its {some(taken)}, which it did not write. Move that away, or "
                "choose another --out."
            )

    @contextmanager
    def writing(self, stage: str) -> Iterator[None]:
        """Its files are claimed beforehand, so that they are known as the run's even after `kill -9`."""
        self._check_room(FILES[stage])
        self.owned |= set(FILES[stage])
        self.save()
        try:
            yield
        finally:
            self.owned = {name for name in self.owned if (self.folder / name).exists()}
            with suppress(CBPError):  # a full disk must not hide the stage's own error
                self.save()

    def save(self) -> None:
        manifest = {"version": migrations.RUN_VERSION, "settings": asdict(self.config), "sources": self.sources}
        self.store.write_json(MANIFEST, manifest | {"stages": self.stages, "owned": sorted(self.owned)})

    def is_done(self, stage: str) -> bool:
        record = self.stages.get(stage)
        if record is None or not all(self.store.path(name).is_file() for name in record["files"]):
            return stage == "train" and record is not None and self.is_done("verify")  # which ends its large state
        return stage != "export" or all(
            sha256(self.folder / f["path"]) == f["sha256"] for f in record["formats"].values()
        )

    @property
    def has_training(self) -> bool:
        names = "training.pt", "trained.pt", EARLIER_WEIGHTS, "synthetic.npz", "packed.bin", f"{PARTS}/block-0.pt"
        return any(map(self.store.has, names))

    @property
    def seconds_to_go_on_from(self) -> float | None:
        """Those of its training, if that is finished and can be given more."""
        trained, has_weights = self.stages.get("train", {}), any(map(self.store.has, ("trained.pt", EARLIER_WEIGHTS)))
        if not (trained.get("can_go_on") and "verify" in self.stages and has_weights):
            return None
        return float(max(self.config.time or 0, trained["seconds"] + trained["earlier_seconds"]))

    @property
    def task(self) -> Task:
        loaded = self.stages["load"]
        quantities = list(map(Quantity.from_json, loaded["quantities"]))
        return task_for(loaded["output"], classes=loaded["classes"], quantities=quantities, rate=loaded["rate"])

    @property
    def sensitivities(self) -> dict[str, float]:
        """Each layer's predicted loss at its width, where that was measured."""
        losses = self.stages.get("train", {}).get("choice", {}).get("losses", {})
        return {key.removesuffix(".weight"): loss for key, loss in losses.items()}

    def forget(self, first: str) -> None:
        """Drop a stage and those after it. The files go first: a record without them counts as not done."""
        for stage in reversed(STAGES[STAGES.index(first) :]):
            for name in self.owned & set(FILES[stage]):
                self.store.delete(name)
                self.owned.remove(name)
            self.stages.pop(stage, None)
        if "export" not in self.stages:
            for source in self.folder.glob("mcu/*.c"):
                if read_bytes(source, 64).startswith(b"/* Written by cbp-compress"):  # it holds the old weights
                    source.unlink()

    def changes(self, config: Config, sources: Mapping[str, str]) -> dict[str, str]:
        """Each difference in words, to the first stage that it affects."""
        changed = [
            x for x in {*sources, *self.sources} if self.sources.get(x) not in (sources.get(x), migrations.UNKNOWN)
        ]
        return config.changes_from(self.config) | {f"the {name}": "load" for name in changed}

    def adopt(self, config: Config, sources: Mapping[str, str], force: bool) -> None:
        """Take on a new config, and forget the stages that its changes affect."""
        changes = self.changes(config, sources)
        costly = sorted(change for change, stage in changes.items() if stage in ("load", "train"))
        had = self.seconds_to_go_on_from if all(x.split()[0].removeprefix("--") in BUDGETS for x in costly) else None
        if costly and had and (config.time or 0) > had and not force:
            self._keep_to_go_on(had)
        elif costly and self.has_training and not force:
            more = f", give a --time above {duration(math.ceil(had))} to go on from it" if had else ""
            raise InputError(
                f"{self.folder} holds training that was done before a change of {some(costly, 6)}. "
                f"Undo the change to keep it{more}, choose another --out, or pass --force to discard it."
            )
        elif changes:
            self.forget(min(changes.values(), key=STAGES.index))
        self.config, self.sources = config, dict(sources)
        self.save()

    def _keep_to_go_on(self, seconds: float) -> None:
        """In an order after any part of which the same command can be given again."""
        self._check_room(EARLIER)
        self.owned |= set(EARLIER)
        self.save()
        size = self.stages.get("pack", {}).get("bytes")
        self.store.write_json(EARLIER_RECORD, self.stages["train"] | {"seconds": seconds, "bytes": size})
        self.store.delete("training.pt")
        if self.store.has("trained.pt"):
            self.store.path("trained.pt").replace(self.store.path(EARLIER_WEIGHTS))
        self.forget("verify")
        del self.stages["train"]

    def finish(self, stage: str, record: Record) -> None:
        self.stages[stage] = record | {"files": [name for name in FILES[stage] if (self.folder / name).is_file()]}
        self.save()
