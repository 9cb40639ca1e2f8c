"""Labels for a flat folder, from a table with an image and its class on each line."""

import os
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np

from cbp_compress.data.classes import clean
from cbp_compress.data.folders.listing import Listing, entries, is_image
from cbp_compress.data.folders.tables import (
    Row,
    Table,
    as_number,
    delimited_rows,
    is_whole_number,
    lines_of,
    read_rows,
    usual_width,
)
from cbp_compress.data.images import Images
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

_FORM = "Each line needs an image's file name and its class: an index from 0, a WordNet id or a name."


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


def _after_an_image(line: str) -> list[str] | None:
    """A file's name, spaces, and the rest."""
    spaced = re.fullmatch(r"([^\t,;\"]+?\.[A-Za-z]{3,4}) +([^\s,;].*)", line)
    return [spaced[1], spaced[2]] if spaced and is_image(spaced[1]) else None


def _spaces_part_columns(lines: list[str]) -> bool:
    """Whether the words after a file's name are several columns, and not one class's name."""
    words = [spaced[1].split() for line in lines if (spaced := _after_an_image(line))]
    if not words or len({len(each) for each in words}) > 1 or len(words[0]) < 2:
        return False
    first, *others = zip(*words, strict=True)
    has_header = not _after_an_image(lines[0]) and len(lines[0].lstrip("# ").split()) == 1 + len(words[0])
    constant_number = any(len(set(column)) == 1 and as_number(column[0]) is not None for column in others)
    return has_header or None not in map(as_number, first) or constant_number


def _spaced_or_delimited(path: Path, text: str) -> list[Row]:
    """Lists such as ImageNet's set the class apart by a space, though both it and the file's name may hold more."""
    lines = {number: line for number, (line,) in lines_of(text)}
    is_spaced = 2 * sum(bool(_after_an_image(line)) for line in lines.values()) >= len(lines)
    if not is_spaced and usual_width(rows := delimited_rows(path, text)) > 1:
        return rows
    parted, rows = _spaces_part_columns(list(lines.values())), []
    for number, line in lines.items():
        name, *rest = _after_an_image(line) or ([line] if is_image(line) else line.split())
        rows.append(Row(number, [name, *(" ".join(rest).split() if parted else rest)]))
    return rows


@dataclass(frozen=True)
class LabelFile:
    path: Path
    lines: list[Row]

    @classmethod
    def read(cls, path: Path) -> "LabelFile":
        return cls(path, read_rows(path, _spaced_or_delimited))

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


def _rows(table: LabelFile, images: Images, at: int) -> tuple[list[str], dict[int, Row]]:
    """The header if there is one, and each image's line."""
    positions, header, rows = _positions(images), list[str](), dict[int, Row]()
    if len(positions) < len(images):
        raise InputError(f"Some images that {table.path} labels differ only in their suffix. Rename them.")
    for number, fields in table.lines:
        name = fields[at] if at < len(fields) else fields[0]
        if _stem(name) in positions:
            first = rows.setdefault(positions[_stem(name)], Row(number, fields))
            if first[1] != fields:
                raise InputError(f"{table.path}, line {number}: '{name}' has a second class. {_FORM}")
        elif not rows and not any(map(is_image, fields)) and number != table.lines[-1][0]:
            header = fields if not fields[0].startswith("#") or not header else header
        elif not fields[0].startswith("#"):
            raise InputError(f"{table.path}, line {number}: '{name}' is not an image in the folder. {_FORM}")
    return header, rows


def _flag(cell: str) -> bool | None:
    number = as_number(cell) if is_whole_number(cell) else {"true": 1, "false": 0}.get(cell.lower())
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
        return Listing(replace(images, labels=np.array([int(as_number(label) or 0) for label in labels], np.int64)))
    names, indices = np.unique(labels, return_inverse=True)
    spellings = dict[str, str]()
    for name in names.tolist():  # no error, since a network that reads letters does tell them apart
        if (first := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            report(f"{path} has both '{first}' and '{name}', which count as two classes. If they are one, correct it.")
    return Listing(replace(images, labels=indices.astype(np.int64)), tuple(names.tolist()))


def read_labels(file: LabelFile, images: Images, column: str | None, report: Report) -> Listing:
    path, at = file.path, file.image_column(images) or 0
    header, rows = _rows(file, images, at)
    if missing := [stem for stem, index in _positions(images).items() if index not in rows]:
        others = path.with_name("test.csv")  # Kaggle may keep both splits in one folder
        listed = {_stem(x) for _, fields in LabelFile.read(others).lines for x in fields} if others.is_file() else set()
        if not rows or not listed.issuperset(missing):
            raise InputError(f"{path} gives no class for {some(missing)}. {_FORM}")
        report(f"The {len(missing)} images of {others} have no labels, and are left alone.")
        images = images.subset(np.array(sorted(rows)))
    table = Table.of(path, header if len(header) > max(1, at) else (), [rows[index] for index in sorted(rows)], 2)
    names, places = table.names, [place for place in range(len(table.names)) if place != at]
    # Roboflow has a column for no class.
    used = [x for x in places if not table.is_idle(x) and (names[x], set(table.columns[x])) != ("Unlabeled", {"0"})]
    if (chosen := table.label_column(places, column)) is None:
        columns = {place: table.columns[place] for place in used or places}
        if len(columns) > 1 and (hot := _one_hot(path, columns, table.lines, table.has_header)):
            report(f"{path} marks the classes in the columns {table.listed(hot)}, taken in that order.")
            labels = np.array([[_flag(value) for value in columns[place]] for place in hot]).argmax(0)
            return Listing(replace(images, labels=labels), tuple(names[x] for x in hot) if table.has_header else ())
        # Without a header, the class comes first, and boxes or sizes after it.
        candidates = table.varying(list(columns)) or list(columns)
        chosen = table.only(candidates if table.has_header else candidates[:1])
    assert chosen is not None
    if len(used) > 1 and column is None:
        report(f"The classes are in column {table.listed([chosen])} of {path}. --label-column chooses.")
    return _listing(path, images, table.columns[chosen], table.lines, report)
