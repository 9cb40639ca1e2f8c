"""From a data folder to training and validation images, labelled with the network's outputs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cbp_compress.data.archives import read_archive
from cbp_compress.data.classes import clean, match_classes
from cbp_compress.data.images import Images
from cbp_compress.data.label_file import find_label_file, read_labels
from cbp_compress.data.listing import Listing, entries, list_folder
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

_ROLES = {"train": ("train", "training"), "val": ("val", "valid", "validation"), "test": ("test", "testing")}
_HELD_OUT_SHARE, _HELD_OUT_MOST = 0.1, 5000


@dataclass(frozen=True)
class Splits:
    train: Images
    val: Images
    classes: tuple[str, ...]  # empty where the data names none


def _split_folders(root: Path) -> dict[str, Path]:
    folders = [entry.name for entry in entries(root) if entry.is_dir()]
    found = {}
    for role, names in _ROLES.items():
        matches = [name for name in folders if name.lower() in names]
        if len(matches) > 1:
            raise InputError(f"{root} has {' and '.join(matches)}, which are the same split. Keep one of them.")
        if matches:
            found[role] = root / matches[0]
    # "train" is also a vehicle: alone among other folders, and without class folders, it is a class.
    if len(found) == 1 < len(folders) and not any(e.is_dir() for e in entries(*found.values())):
        return {}
    return found


def _list(folder: Path, label_file: Path | None, report: Report) -> Listing:
    listing = list_folder(folder, report)
    if listing.images.labels is not None:
        if label_file is not None:
            raise InputError(f"{folder} has class folders, so --labels has nothing to label. Leave it out.")
        return listing
    if (label_file := label_file or find_label_file(folder.resolve())) is None:
        return listing
    report(f"The labels of {folder} come from {label_file}.")
    return read_labels(label_file, listing.images)


def _find(root: Path, label_file: Path | None, training: bool, report: Report) -> tuple[Listing | None, Listing]:
    """The train split if there is one, and the rest."""
    if test := read_archive(root, "test"):
        return read_archive(root, "train") if training else None, test
    folders = _split_folders(root)
    held = folders.get("val") or folders.get("test")
    if held is None:
        return None, _list(folders.get("train", root), label_file, report)
    if "val" in folders and "test" in folders:
        report(f"Validating on {held}. {folders['test']} is left alone.")
    if training and "train" not in folders:
        raise InputError(f"{root} has no train folder. Add one, or give {held} itself to have it split.")
    val = _list(held, label_file, report)
    if training:
        return _list(folders["train"], None, report), val
    # The train split's class names alone: they keep a class that is missing here from shifting the labels.
    names = [entry.name for entry in entries(folders["train"]) if entry.is_dir()] if "train" in folders else []
    empty = val.images.subset(np.zeros(0, np.int64))
    return Listing(empty, tuple(map(clean, names)) if len(names) > 1 else ()), val


def hold_out(images: Images, seed: int) -> tuple[Images, Images]:
    if len(images) < 3:
        raise InputError(f"{len(images)} images are too few to train on and hold some out. Give more.")
    count = min(max(1, round(len(images) * _HELD_OUT_SHARE)), _HELD_OUT_MOST)
    order = np.random.default_rng(seed).permutation(len(images))
    return images.subset(np.sort(order[count:])), images.subset(np.sort(order[:count]))


def _relabel(listing: Listing, index: dict[str, int], outputs: int) -> Images:
    labels = listing.images.labels
    if labels is None or not len(labels):
        return listing.images
    if listing.names:
        labels = np.array([index[name] for name in listing.names], np.int64)[labels]
    if odd := np.unique(labels[(labels < 0) | (labels >= outputs)]).tolist():
        raise InputError(
            f"The labels include {some(map(str, odd))}, but the network's outputs are 0 to {outputs - 1}. "
            "Count labels from 0, and check that the data is this network's."
        )
    return replace(listing.images, labels=labels)


@dataclass(frozen=True)
class Data:
    """A data folder as it was listed, before it is matched to a network."""

    root: Path
    train: Listing | None
    rest: Listing

    @classmethod
    def find(cls, root: Path, label_file: Path | None, report: Report, *, training: bool) -> Self:
        return cls(root, *_find(root, label_file, training, report))

    def fingerprint(self) -> str:
        parts = [(listing.images.fingerprint(), listing.names) for listing in (self.train, self.rest) if listing]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def _match(self, outputs: int, classes: Sequence[str]) -> tuple[dict[str, int], tuple[str, ...]]:
        names = self.rest.names
        if self.train is not None and self.train.names != names:
            names = tuple(sorted({*self.train.names, *names}))
        indices, known = match_classes(names, classes, outputs) if names else ([], tuple(classes))
        return dict(zip(names, indices, strict=True)), known

    def for_validation(self, outputs: int, classes: Sequence[str]) -> Images:
        """The validation split, or all of a folder that has no splits."""
        return _relabel(self.rest, self._match(outputs, classes)[0], outputs)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        """A folder that has no splits gets a seeded part held out."""
        index, known = self._match(outputs, classes)
        rest = _relabel(self.rest, index, outputs)
        if self.train is not None:
            if rest.labels is None and self.train.images.labels is not None:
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
