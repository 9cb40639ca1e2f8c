"""From a data folder to training and validation images, labelled with the network's outputs."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import ClassVar, Self, TypeVar

import numpy as np

from cbp_compress.data.arrays import NamedArrays
from cbp_compress.data.classes import clean, match_classes
from cbp_compress.data.folders.archives import read_archive
from cbp_compress.data.folders.label_file import LabelFile, find_label_file, read_labels
from cbp_compress.data.folders.listing import Listing, entries, is_image, list_folder
from cbp_compress.data.folders.parquet import find_parquet, read_parquet
from cbp_compress.data.images import EncodedImages, FileImages, Images, Indices, data_depth
from cbp_compress.data.sound import Clips
from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

ROLES = {"train": "train(ing)?", "val": "val(id|idation)?", "test": "test(ing)?"}
_DETECTION = {"images", "labels"}  # Ultralytics' folders, above the splits or within each
_SPLIT = "(seg_)?{}([ _-]?(images|imgs|set|data))?"
ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".7z", ".rar")
Items = TypeVar("Items", Images, Texts, NamedArrays, Clips)
_HELD_OUT_SHARE, _HELD_OUT_MOST = 0.1, 5000
FEWEST_TO_SPLIT, _STRETCHES = 3, 20


@dataclass(frozen=True)
class Splits:
    train: Images | Texts | NamedArrays | Clips
    val: Images | Texts | NamedArrays | Clips
    classes: tuple[str, ...]  # empty where the data names none


def _split_folders(root: Path) -> dict[str, Path]:
    folders = [entry.name for entry in entries(root) if entry.is_dir()]
    found = {}
    for role, pattern in ROLES.items():
        matches = [name for name in folders if re.fullmatch(pattern, name.lower())]
        matches = matches or [name for name in folders if re.fullmatch(_SPLIT.format(pattern), name.lower())]
        if len(matches) > 1:
            raise InputError(f"{root} has {' and '.join(matches)}, which are the same split. Keep one of them.")
        if matches:
            found[role] = root / matches[0]
    # "train" is also a vehicle: alone among other folders, and without class folders, it is a class.
    if len(found) == 1 < len(folders) and not any(e.is_dir() for e in entries(*found.values())):
        return {}
    return found


@dataclass(frozen=True)
class _Lister:
    table: LabelFile | None  # of --labels
    column: str | None
    report: Report
    used: list[Path] = field(default_factory=list)  # the tables that gave labels

    def files(self, folder: Path) -> Listing:
        inner = [entry.name for entry in entries(folder) if entry.is_dir()]
        if set(inner) >= _DETECTION:
            return list_folder(folder / "images", self.report)
        doubled = inner == [folder.name]  # as unpacking an archive into a folder of its name leaves it
        return list_folder(folder / folder.name if doubled else folder, self.report)

    def labelled(self, listing: Listing, folder: Path, role: str, table: LabelFile | None) -> Listing:
        if listing.images.labels is not None:
            if table is not None or (self.column is not None and role != "train"):
                flag = "--labels has nothing to label" if table else "--label-column has no table to choose from"
                raise InputError(f"{folder} has class folders, so {flag}. Leave it out.")
            return listing
        if table is None:
            path = find_label_file(folder.resolve(), role)
            if path is None:
                return listing
            table = LabelFile.read(path)
            if not table.has_labels():
                self.report(f"{path} holds no classes, so the images of {folder} have no labels.")
                return listing
        self.report(f"The labels of {folder} come from {table.path}.")
        self.used.append(table.path)
        return read_labels(table, listing.images, self.column, self.report)


def _from_parquet(root: Path, lister: _Lister, training: bool) -> tuple[Listing | None, Listing] | None:
    """Unless there are image files too, beside which a parquet file is only a table."""
    if not (every := find_parquet(root, "")) or (root.is_dir() and any(is_image(x.name) for x in root.rglob("*"))):
        return None
    train, val, test = (find_parquet(root, pattern) for pattern in ROLES.values())
    rest = val or test or every
    lister.report(f"Reading the parquet files {some(path.name for path in (rest if rest is every else train + rest))}.")
    held = read_parquet(rest, lister.column)
    lister.used.extend(rest)
    if rest is every or not train:
        return None, held
    if held.images.labels is None and not val:
        return None, read_parquet(train, lister.column)
    return read_parquet(train, lister.column) if training else None, held


def _with_depth(listings: Sequence[Listing | None], report: Report) -> list[Listing | None]:
    """One for all the splits."""
    sets = [x.images for x in listings if x and isinstance(x.images, FileImages | EncodedImages)]
    ends = np.cumsum([0, *map(len, sets)])

    def source(index: int) -> Path | BytesIO:
        number = int(np.searchsorted(ends, index, "right")) - 1
        return sets[number].path(index - ends[number])

    depth = data_depth(int(ends[-1]), source, report)
    deep = {id(images): replace(images, depth=depth) for images in sets}
    return [x and replace(x, images=deep.get(id(x.images), x.images)) for x in listings]


def _find(root: Path, lister: _Lister, training: bool) -> tuple[Listing | None, Listing]:
    """The train split if there is one, and the rest."""
    if root.is_file() and root.suffix.lower() in ARCHIVES:
        raise InputError(f"{root} is an archive. Unpack it, and give the folder.")
    if test := read_archive(root, "test"):
        return read_archive(root, "train") if training else None, test
    if found := _from_parquet(root, lister, training):
        return found
    root = root / "images" if all((root / name).is_dir() for name in _DETECTION) else root
    folders, table = _split_folders(root), lister.table
    role = next((role for role in ("val", "test", "train") if role in folders), "train")
    held = folders.get(role, root)
    if (
        not folders
        and (packed := [e.name for e in entries(root) if e.name.lower().endswith(ARCHIVES)])
        and not any(e.is_dir() or is_image(e.name) for e in entries(root))
    ):
        raise InputError(f"{root} holds archives ({some(packed)}) and no images. Unpack them.")
    val = lister.files(held)
    if role == "train":
        return None, lister.labelled(val, held, role, table)
    if "val" in folders and "test" in folders:
        lister.report(f"Validating on {held}. {folders['test']} is left alone.")
    if training and "train" not in folders:
        raise InputError(f"{root} has no train folder. Add one, or give {held} itself to have it split.")

    train = None
    if (
        table
        and "train" in folders
        and (
            val.images.labels is not None
            or table.image_column(val.images) is None
            or table.path.stem.lower().startswith("train")
        )
    ):
        files = lister.files(folders["train"])
        if files.images.labels is None and table.image_column(files.images) is not None:
            train, table = lister.labelled(files, folders["train"], "train", table), None
    val = lister.labelled(val, held, role, table)
    unlabelled_test = role == "test" and val.images.labels is None and "train" in folders
    if training or unlabelled_test:
        train = train or lister.labelled(lister.files(folders["train"]), folders["train"], "train", None)
        if unlabelled_test and train.images.labels is not None:
            lister.report(f"{held} has no labels, so it is left alone, and {folders['train']} is used.")
            return None, train
        return train, val
    # The train split's class names alone: they keep a class that is missing here from shifting the labels.
    names = [entry.name for entry in entries(folders["train"]) if entry.is_dir()] if "train" in folders else []
    empty = val.images.subset(np.zeros(0, np.int64))
    return Listing(empty, tuple(map(clean, names)) if len(names) > 1 else ()), val


def hold_out(items: Items, seed: int, groups: Sequence[Sequence[int]] = ()) -> tuple[Items, Items]:
    """The items to train on, and the others. Those of one of the `groups` stay together."""
    if (total := len(groups or items)) < FEWEST_TO_SPLIT:
        raise InputError(f"{total} items are too few to train on and hold some out. Give more.")
    count = min(max(1, round(total * _HELD_OUT_SHARE)), _HELD_OUT_MOST)
    held, train = np.split(np.random.default_rng(seed).permutation(total), [count])
    if groups:
        held, train = (np.concatenate([groups[number] for number in part]) for part in (held, train))
    return items.subset(np.sort(train)), items.subset(np.sort(held))


def neighbours(count: int) -> list[range]:
    """Groups for `hold_out`, of items that were recorded one after another and so are alike."""
    size = max(1, count // _STRETCHES)
    return [range(start, min(count, start + size)) for start in range(0, count, size)]


def _relabel(listing: Listing, index: dict[str, int], outputs: int) -> Images:
    labels = listing.images.labels
    if not outputs:  # an embedding model has no use for them
        return replace(listing.images, labels=None)
    if labels is None or not len(labels):
        return listing.images
    if listing.names:
        labels = np.array([index[name] for name in listing.names], np.int64)[labels]
    return replace(listing.images, labels=check_labels(labels, outputs))


def check_labels(labels: Indices, outputs: int) -> Indices:
    if odd := np.unique(labels[(labels < 0) | (labels >= outputs)]).tolist():
        raise InputError(
            f"The labels include {some(map(str, odd))}, but the network's outputs are 0 to {outputs - 1}. "
            "Count labels from 0, and check that the data is this network's."
        )
    return labels


@dataclass(frozen=True)
class Data:
    """A data folder as it was listed, before it is matched to a network."""

    root: Path
    train: Listing | None
    rest: Listing
    holds: ClassVar[str] = "images"

    @classmethod
    def find(
        cls, root: Path, label_file: Path | None, report: Report, *, training: bool, column: str | None = None
    ) -> Self:
        lister = _Lister(LabelFile.read(label_file) if label_file else None, column, report)
        train, rest = _with_depth(_find(root, lister, training), report)
        assert rest is not None
        if label_file and label_file not in lister.used:
            raise InputError(f"The images in {root} bring their own labels, so --labels has no part. Leave it out.")
        if column is not None and not lister.used:
            raise InputError(f"{root} has no table of labels, so --label-column has no part. Leave it out.")
        return cls(root, train, rest)

    @property
    def has_labels(self) -> bool:
        return self.rest.images.labels is not None

    def fingerprint(self) -> str:
        parts = [(listing.images.fingerprint(), listing.names) for listing in (self.train, self.rest) if listing]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def _match(self, outputs: int, classes: Sequence[str]) -> tuple[dict[str, int], tuple[str, ...]]:
        names = self.rest.names
        if self.train is not None and self.train.names not in (names, ()):
            names = tuple(sorted({*self.train.names, *names}))
        indices, known = match_classes(names, classes, outputs) if names and outputs else ([], tuple(classes))
        return dict(zip(names, indices, strict=False)), known

    def for_validation(self, outputs: int, classes: Sequence[str]) -> Images:
        """The validation split, or all of a folder that has no splits."""
        return _relabel(self.rest, self._match(outputs, classes)[0], outputs)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        """A folder that has no splits gets a seeded part held out."""
        index, known = self._match(outputs, classes)
        rest = _relabel(self.rest, index, outputs)
        if self.train is not None:
            if outputs and rest.labels is None and self.train.images.labels is not None:
                raise InputError(
                    f"The validation images in {self.root} have no labels. Put them in class folders, give "
                    "--labels FILE, or give the train folder itself to have a part of it held out."
                )
            return Splits(_relabel(self.train, index, outputs), rest, known)
        train, held = hold_out(rest, seed)
        report(
            f"{self.root} has no validation split: holding out {len(held)} of its {len(rest)} images "
            f"(seed {seed}). The float model may have been trained on them."
        )
        return Splits(train, held, known)
