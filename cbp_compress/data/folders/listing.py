"""What a folder holds, before its class names are matched to a network."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbp_compress.data.classes import clean
from cbp_compress.data.images import HEIC, NEEDS_HEIC, FileImages, Images, reads_heic
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

_SUFFIXES = tuple(f".{x}" for x in "jpg jpeg jpe jfif png bmp gif tif tiff webp avif ppm pgm".split())  # noqa: SIM905
_JUNK = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "__pycache__"}


@dataclass(frozen=True)
class Listing:
    """Labels index `names`. Without names, they are the network's outputs already."""

    images: Images
    names: tuple[str, ...] = ()


def entries(folder: str | Path) -> list[os.DirEntry[str]]:
    """Sorted, and without what operating systems and notebooks leave behind."""
    try:
        with os.scandir(folder) as found:
            wanted = [entry for entry in found if entry.name[0] != "." and entry.name.lower() not in _JUNK]
    except OSError as error:
        raise InputError(f"Could not list {folder}: {error.strerror}. Check the path.") from error
    return sorted(wanted, key=lambda entry: entry.name)


def is_image(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) or (name.lower().endswith(HEIC) and reads_heic())


def files_below(folder: str | Path, prefix: str = "", above: frozenset[str] = frozenset()) -> Iterator[str]:
    real = os.path.realpath(folder)
    if real in above:
        raise InputError(f"{folder} links back to a folder above it. Remove the link.")
    for entry in entries(folder):
        if entry.is_dir():
            yield from files_below(entry.path, f"{prefix}{entry.name}/", above | {real})
        else:
            yield prefix + entry.name


def list_folder(folder: Path, report: Report) -> Listing:
    """Class folders, or a flat folder of images without labels."""
    top = entries(folder)
    classes = [entry for entry in top if entry.is_dir()]
    loose = [entry.name for entry in top if is_image(entry.name) and not entry.is_dir()]
    if classes and loose:
        raise InputError(
            f"{folder} holds both folders and loose images ({some(loose)}), whose class is unknown. "
            "Move them into a class folder, or out of the way."
        )
    groups, others = [], []
    for files in (files_below(entry.path, entry.name + "/") for entry in classes) if classes else [loose]:
        names = list(files)
        groups.append(np.array([os.fsencode(name) for name in names if is_image(name)], dtype=bytes))
        others += [name for name in names if not is_image(name)]
    has_heic = any(name.lower().endswith(HEIC) for name in (*others, *(entry.name for entry in top)))
    heic = f" {NEEDS_HEIC}" if has_heic and not reads_heic() else ""
    if not any(map(len, groups)):
        raise InputError(f"{folder} holds no images.{heic or ' Give a folder of class folders, or of images.'}")
    if heic:
        report(f"Passed over the HEIC files in {folder}.{heic}")
    if others:
        report(f"Passed over {len(others)} files in {folder} that are not named as images: {some(others)}.")
    if len(classes) <= 1 and (
        not classes or classes[0].name.lower() in ("images", "unknown", "unlabelled", "unlabeled")
    ):
        return Listing(FileImages(groups[0], None, folder))
    labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return Listing(FileImages(np.concatenate(groups), labels, folder), tuple(clean(e.name) for e in classes))
