"""Labels for a flat folder, from a table with an image and its class on each line."""

import os
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from cbp_compress.data.classes import clean
from cbp_compress.data.folders.listing import Listing, entries, is_image
from cbp_compress.data.folders.rows import is_whole_number, read_rows
from cbp_compress.data.images import Images
from cbp_compress.errors import InputError, some, suggest
from cbp_compress.progress import Report

_FORM = "Each line needs an image's file name and its class: an index from 0, a WordNet id or a name."
LABEL_COLUMN = (
    r"((class|label|category|target)e?s?([ _-]?(id|idx|index|name))?|y|gt|ground[ _-]?truth|predictionstring)"
)


def find_label_file(folder: Path, split: str) -> Path | None:
    """val.txt, val_labels.csv, LOC_val_solution.csv, _classes.csv and the like, beside or inside the folder."""
    usual = rf"(loc_)?({re.escape(folder.name)}|{split})([_-]?(labels?|map|annotations|solution))?\.(txt|csv|tsv)"
    inside = rf"{usual}|labels\.(txt|csv|tsv)|_classes\.csv|metadata\.(csv|jsonl)"
    own = re.escape(folder.name)
    beside = (
        usual
        if re.search(split, folder.name, re.IGNORECASE) or folder.name == "images"
        else usual.replace(f"{own}|{split}", own)
    )
    found = [
        Path(entry.path)
        for place, pattern in ((folder.parent, beside), (folder, inside))
        for entry in entries(place)
        if re.fullmatch(pattern, entry.name, re.IGNORECASE)
    ]
    if len(found) > 1:
        raise InputError(f"{some(map(str, found))} could each label {folder}. Choose one with --labels.")
    return found[0] if found else None


def _stem(name: str) -> str:
    name = PureWindowsPath(clean(name)).name  # which splits at both kinds of slash
    return name.rpartition(".")[0] if is_image(name) else name


def _positions(images: Images) -> dict[str, int]:
    return {_stem(os.fsdecode(name)): index for index, name in enumerate(images.items)}


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[tuple[int, list[str]]]  # each with its number

    @classmethod
    def read(cls, path: Path) -> "Table":
        return cls(path, read_rows(path))

    def image_column(self, images: Images) -> int | None:
        """The one that names most of these images. Where they are numbered, a class's number can look like one."""
        stems, sample = _positions(images), self.lines[:200]
        columns = range(max((len(fields) for _, fields in sample), default=0))
        cells = [{f[c] for _, f in sample if c < len(f) and _stem(f[c]) in stems} for c in columns]
        best = max(columns, key=lambda c: (any(map(is_image, cells[c])), len(cells[c])), default=None)
        return best if best is not None and cells[best] else None

    def has_labels(self) -> bool:
        """Kaggle's test.csv lists the images alone."""
        return any(sum(map(bool, fields)) > 1 for _, fields in self.lines)


def _rows(table: Table, images: Images, at: int) -> tuple[list[str], dict[int, tuple[int, list[str]]]]:
    """The header if there is one, and each image's line."""
    positions, header, rows = _positions(images), list[str](), dict[int, tuple[int, list[str]]]()
    if len(positions) < len(images):
        raise InputError(f"Some images that {table.path} labels differ only in their suffix. Rename them.")
    for number, fields in table.lines:
        name = fields[at] if at < len(fields) else fields[0]
        if _stem(name) in positions:
            first = rows.setdefault(positions[_stem(name)], (number, fields))
            if first[1] != fields:
                raise InputError(f"{table.path}, line {number}: '{name}' has a second class. {_FORM}")
        elif not rows and not any(map(is_image, fields)) and number != table.lines[-1][0]:
            header = fields if not fields[0].startswith("#") or not header else header
        elif not fields[0].startswith("#"):
            raise InputError(f"{table.path}, line {number}: '{name}' is not an image in the folder. {_FORM}")
    return header, rows


def _flag(cell: str) -> bool | None:
    number = float(cell) if is_whole_number(cell) else {"true": 1, "false": 0}.get(cell.lower())
    return bool(number) if number in (0, 1) else None


def _one_hot(path: Path, columns: dict[int, list[str]], numbers: list[int], asked: bool) -> list[int] | None:
    """The run of columns in which each line has one 1. Flags beside it, such as is_valid, are no part of it."""
    flags = {
        c: np.array([_flag(v) for v in cells]) for c, cells in columns.items() if None not in map(_flag, set(cells))
    }
    order = list(flags)
    for length in range(len(order), max(1, len(order) - 3), -1):
        for start in range(len(order) - length + 1):
            if (np.sum([flags[c] for c in order[start : start + length]], 0) == 1).all():
                return order[start : start + length]
    if len(flags) > 1 and len(flags) == len(columns) and asked:
        odd = int(np.flatnonzero(sum(flag.astype(int) for flag in flags.values()) != 1)[0])
        raise InputError(
            f"{path} has a column for each class, but line {numbers[odd]} does not mark exactly one. Top-1 needs one "
            "class an image. Correct it, choose one column with --label-column, or give the images without labels."
        )
    return None


def _label_column(named: list[int], columns: dict[int, list[str]]) -> int | None:
    """The only column, or one of those that are named like labels if they all agree."""
    if len(columns) == 1:
        return next(iter(columns))
    # An index and a name for the same classes: the index says which output it is.
    if named and len(set(zip(*(columns[c] for c in named), strict=True))) == min(len(set(columns[c])) for c in named):
        return max(named, key=lambda c: all(is_whole_number(value) for value in columns[c]))
    return None


def _listing(path: Path, images: Images, labels: list[str], numbers: list[int], report: Report) -> Listing:
    if "" in labels:
        index = labels.index("")
        raise InputError(f"{path}, line {numbers[index]}: '{os.fsdecode(images.items[index])}' has no class. {_FORM}")
    labels = [re.sub(r"^(n[0-9]{8}) .*", r"\1", label) for label in labels]  # Kaggle's follows the id with boxes
    words = {label for label in labels if not is_whole_number(label)}
    if len(words) == 1 < len(set(labels)):
        image = os.fsdecode(images.items[labels.index(word := words.pop())])
        raise InputError(f"{path} gives '{image}' the class '{word}', where the others are numbers. Correct it.")
    if not words:
        return Listing(replace(images, labels=np.array([int(float(label)) for label in labels], np.int64)))
    names, indices = np.unique(labels, return_inverse=True)
    spellings = dict[str, str]()
    for name in names.tolist():  # no error, since a network that reads letters does tell them apart
        if (first := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            report(f"{path} has both '{first}' and '{name}', which count as two classes. If they are one, correct it.")
    return Listing(replace(images, labels=indices.astype(np.int64)), tuple(names.tolist()))


def read_labels(table: Table, images: Images, column: str | None, report: Report) -> Listing:
    path, at = table.path, table.image_column(images) or 0
    header, rows = _rows(table, images, at)
    if missing := [stem for stem, index in _positions(images).items() if index not in rows]:
        others = path.with_name("test.csv")  # Kaggle may keep both splits in one folder
        listed = {_stem(x) for _, fields in Table.read(others).lines for x in fields} if others.is_file() else set()
        if not rows or not listed.issuperset(missing):
            raise InputError(f"{path} gives no class for {some(missing)}. {_FORM}")
        report(f"The {len(missing)} images of {others} have no labels, and are left alone.")
        images = images.subset(np.array(sorted(rows)))
    numbers, lines = map(list, zip(*(rows[index] for index in sorted(rows)), strict=True))
    width = max(2, *map(len, lines))
    has_header = len(header) > at and (len(header) > 1)
    names = {c: header[c] if has_header and c < len(header) else str(c + 1) for c in range(width) if c != at}
    columns = {c: [fields[c] if c < len(fields) else "" for fields in lines] for c in names}

    if column is not None:
        found = [c for c in names if names[c].casefold() == column.casefold()] or [
            c for c in names if str(c + 1) == column
        ]
        if not found:
            raise InputError(
                f"{path} has no column '{column}'.{suggest(column, names.values())} It has {some(names.values(), 8)}."
            )
        return _listing(path, images, columns[found[0]], numbers, report)
    # Left out: empty columns, pandas' unnamed index, and Roboflow's column for no class.
    idle = [c for c in names if not any(columns[c]) or (names[c], set(columns[c])) == ("Unlabeled", {"0"})]
    idle += [c for c in names if has_header and names[c] in ("", "Unnamed: 0") and len(set(columns[c])) == len(lines)]
    named = [c for c in names if re.fullmatch(LABEL_COLUMN, names[c], re.IGNORECASE)]
    if named and set(named) <= set(idle):  # no other column stands in for an empty label column
        return _listing(path, images, columns[named[0]], numbers, report)
    columns = {c: cells for c, cells in columns.items() if c not in idle} or columns
    chosen = _label_column([c for c in named if c in columns], columns)
    if chosen is None and (hot := _one_hot(path, columns, numbers, has_header)):
        report(f"{path} marks the classes in the columns {some((names[c] for c in hot), 8)}, taken in that order.")
        labels = np.array([[_flag(value) for value in columns[c]] for c in hot]).argmax(0)
        return Listing(replace(images, labels=labels), tuple(names[c] for c in hot) if has_header else ())
    varying = [c for c in columns if len(set(columns[c])) > 1]  # a constant column tells no classes apart
    if chosen is None and len(varying) == 1 and has_header and not named:
        chosen = varying[0]
    if chosen is None and not has_header:
        chosen = min(varying or columns)
        report(f"{path} has no header: taking the classes from column {chosen + 1}. --label-column chooses.")
    if chosen is None:
        raise InputError(
            f"It is not plain which column of {path} holds the classes: {some((names[c] for c in columns), 8)}. "
            "Choose one with --label-column."
        )
    if has_header and len(columns) > 1:
        report(f"The classes are in its column '{names[chosen]}'.")
    return _listing(path, images, columns[chosen], numbers, report)
