"""An .npz file, or a folder of them. Each array is named as an input, and has the items along its first axis."""

import hashlib
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from cbp_compress.data.arrays import NamedArrays
from cbp_compress.data.folders.call_files import CallData, in_their_order
from cbp_compress.data.folders.listing import entries, is_image
from cbp_compress.data.folders.splits import ROLES, Splits, check_labels, hold_out, neighbours
from cbp_compress.data.folders.spool import Spool, SpooledArray, SpooledItem
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.progress import Report

LABELS = ("labels", "label")


def array_files(root: Path) -> list[Path]:
    """In the folder, or in its folders for each split or for each model. None where there are images."""
    if not root.is_dir():
        return [root] * (root.suffix.lower() == ".npz")
    found, top = [], entries(root)
    are_models = all(entry.is_dir() and not _role(entry.name) for entry in top)
    for entry in top:
        is_split = entry.is_dir() and _role(entry.name)
        inner = entries(Path(entry.path)) if is_split or are_models else [entry]
        if any(is_image(each.name) for each in inner):
            return []
        if is_split and len(inner) == 1 and inner[0].is_dir():  # as `record` leaves it
            inner = entries(Path(inner[0].path))
        found += [Path(each.path) for each in inner if each.name.lower().endswith(".npz")]
    return sorted(found)


def _role(name: str) -> str:
    roles = ROLES | {"val": f"{ROLES['val']}|dev"}
    return next((x for x, pattern in roles.items() if re.search(rf"(^|[\W_])({pattern})([\W_\d]|$)", name.lower())), "")


def _arrays(path: Path, spool: Spool) -> dict[str, SpooledArray]:
    arrays, place = {}, str(path)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise InputError(
                    f"{path} unpacks to {size:,} bytes, and {tempfile.gettempdir()} has less room. Give fewer items, "
                    "or set TMPDIR to another folder."
                )
            for member in archive.namelist():
                place = f"'{member.removesuffix('.npy')}' in {path}"
                with archive.open(member) as source:
                    arrays[member.removesuffix(".npy")] = spool.add(source)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{place} cannot be read ({first_line(error)}). Write it with numpy.savez, from arrays of finite numbers."
        ) from None
    shapes = some((f"{name} {x.shape}" for name, x in arrays.items()), 6) or "no array"
    if len({x.shape[:1] for x in arrays.values()}) != 1 or not all(x.shape and all(x.shape) for x in arrays.values()):
        raise InputError(f"{path} holds {shapes}. Every array needs the same items along its first axis.")
    return arrays


def _read(paths: Sequence[Path]) -> NamedArrays:
    items, labels, names, spool = list[SpooledItem](), [], set[str](), Spool()
    for path in paths:
        arrays = _arrays(path, spool)
        names, count = names or set(arrays), next(iter(arrays.values())).shape[0]
        if set(arrays) != names:
            raise InputError(f"{path} has other arrays than {paths[0]}. Give every file {some(sorted(names))}.")
        if key := next((name for name in LABELS if name in arrays), None):
            labels.append(arrays.pop(key).rows(0, count))
            if labels[-1].ndim != 1 or labels[-1].dtype.kind == "f":
                raise InputError(
                    f"'{key}' in {path} is not one class number for each item. Make it so, or leave it out."
                )
        if not arrays:
            raise InputError(f"{path} holds labels alone. Add an array for each of the model's inputs.")
        items += [SpooledItem(arrays, row) for row in range(count)]
    return NamedArrays(np.fromiter(items, object), np.concatenate(labels).astype(np.int64) if labels else None)


@dataclass(frozen=True)
class ArrayData:
    """As splits.Data."""

    root: Path
    train: NamedArrays | None
    rest: NamedArrays
    calls: CallData  # the same files
    whole_runs: bool = True  # of many files, neighbours are held out together
    holds: ClassVar[str] = "arrays"

    @classmethod
    def find(cls, root: Path, report: Report, *, training: bool) -> "ArrayData | CallData":
        """Files that are not made of items may still be calls."""
        files: dict[str, list[Path]] = {}
        for path in array_files(root):
            files.setdefault(_role(path.relative_to(root).parts[0]) if root.is_dir() else "", []).append(path)
        if "" in files and len(files) > 1:
            raise InputError(f"{files[''][0]} is of no split, and others are. Put train or val in its name.")
        if len(folders := sorted({str(path.parent) for path in files.get("", ())})) > 1:
            raise InputError(f"{root} has the calls of several models, in {some(folders)}. Give one of those folders.")
        role = next(role for role in ("val", "test", "train", "") if role in files)
        if role == "val" and "test" in files:
            report(f"Validating on the val split of {root}. Its test split is left alone.")
        train = files["train"] if training and role != "train" and "train" in files else []
        calls = CallData(root, in_their_order(train), in_their_order(files[role]))
        try:
            return cls(root, _read(train) if train else None, _read(files[role]), calls)
        except InputError as error:
            return replace(calls, no_items_because=str(error))

    @property
    def has_labels(self) -> bool:
        return self.rest.labels is not None

    def fingerprint(self) -> str:
        return hashlib.sha256(repr([x.fingerprint() for x in (self.train, self.rest) if x]).encode()).hexdigest()[:16]

    @staticmethod
    def _for_the_model(arrays: NamedArrays, outputs: int) -> NamedArrays:
        has_classes = outputs > 1 and arrays.labels is not None
        return replace(arrays, labels=check_labels(np.asarray(arrays.labels), outputs) if has_classes else None)

    def for_validation(self, outputs: int, classes: Sequence[str]) -> NamedArrays:
        return self._for_the_model(self.rest, outputs)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        groups = neighbours(len(self.rest)) if self.whole_runs and self.calls.are_many else ()
        train, held = (self.train, self.rest) if self.train else hold_out(self.rest, seed, groups)
        if not self.train:
            report(f"{self.root} has no validation split: holding out {len(held)} items (seed {seed}).")
        return Splits(self._for_the_model(train, outputs), self._for_the_model(held, outputs), tuple(classes))
