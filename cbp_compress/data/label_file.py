"""Labels for a flat folder, from a file with an image and its class on each line."""

import csv
import os
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from cbp_compress.data.classes import clean
from cbp_compress.data.images import Images
from cbp_compress.data.listing import Listing, entries, is_image
from cbp_compress.errors import InputError, some
from cbp_compress.files import read_text

_FORM = "Each line needs an image's file name, then its class: an index from 0, a WordNet id or a name."


def find_label_file(folder: Path) -> Path | None:
    """val.txt, val_labels.csv, LOC_val_solution.csv and the like, beside or inside the folder."""
    split = re.escape(folder.name)
    usual = rf"(loc_)?{split}([_-](labels?|map|annotations|solution))?\.(txt|csv|tsv)"
    found = [
        Path(entry.path)
        for place, pattern in ((folder.parent, usual), (folder, rf"{usual}|labels\.(txt|csv|tsv)"))
        for entry in entries(place)
        if re.fullmatch(pattern, entry.name, re.IGNORECASE)
    ]
    if len(found) > 1:
        raise InputError(f"{some(map(str, found))} could each label {folder}. Choose one with --labels.")
    return found[0] if found else None


def _fields(line: str) -> list[str]:
    spaced = re.fullmatch(r"([^\t,;\"]+?\.[A-Za-z]{3,4}) +([^\s,;].*)", line)
    if spaced and is_image(spaced[1]):
        return [spaced[1], spaced[2]]
    for delimiter in "\t;, ":
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if len(fields) > 1:
            return fields
    return [line, ""]


def _stem(name: str) -> str:
    name = PureWindowsPath(clean(name)).name  # which splits at both kinds of slash
    return name.rpartition(".")[0] if is_image(name) else name


def read_labels(path: Path, images: Images) -> Listing:
    positions = {_stem(os.fsdecode(name)): index for index, name in enumerate(images.items)}
    if len(positions) < len(images):
        raise InputError(f"Some images that {path} labels differ only in their suffix. Rename them.")
    given: dict[int, str] = {}
    lines = [(n, line.strip()) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;")]
    for number, line in lines:
        name, label, *_ = map(clean, _fields(line))
        # Kaggle's file follows the WordNet id with bounding boxes.
        label = re.sub(r"^(n[0-9]{8}) .*", r"\1", label)
        if _stem(name) not in positions:
            if line[0] == "#" or (not given and not is_image(name) and not is_image(label) and number != lines[-1][0]):
                continue  # a comment or a header
            raise InputError(f"{path}, line {number}: '{name}' is not an image in the folder. {_FORM}")
        if not label or given.setdefault(positions[_stem(name)], label) != label:
            raise InputError(f"{path}, line {number}: '{name}' has {'a second' if label else 'no'} class. {_FORM}")
    if missing := [stem for stem, index in positions.items() if index not in given]:
        raise InputError(f"{path} gives no class for {some(missing)}. {_FORM}")

    labels = [given[index] for index in range(len(images))]
    words = {label for label in labels if not re.fullmatch(r"-?[0-9]{1,9}(\.0+)?", label)}
    if len(words) == 1 < len(set(labels)):
        image = os.fsdecode(images.items[labels.index(word := words.pop())])
        raise InputError(f"{path} gives '{image}' the class '{word}', where the others are numbers. Correct it.")
    if not words:
        return Listing(replace(images, labels=np.array([int(float(label)) for label in labels], np.int64)))
    names, indices = np.unique(labels, return_inverse=True)
    return Listing(replace(images, labels=indices.astype(np.int64)), tuple(names.tolist()))
