"""A table's rows, whatever sets its columns apart: tabs, semicolons, commas, spaces, or JSON's keys."""

import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path

from cbp_compress.data.classes import clean
from cbp_compress.data.folders.listing import is_image
from cbp_compress.errors import InputError, first_line
from cbp_compress.files import read_text

Row = tuple[int, list[str]]  # the number of its first line, and its cells

_NUMBER = re.compile(r"[-+]?[0-9]{1,9}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
_OPENS_A_QUOTE = re.compile(r'(^|[,;\t]) *"([^"]|"")*$')


def is_whole_number(cell: str) -> bool:
    """Also as 3.0, or as NumPy's 3.000000e+00."""
    return bool(_NUMBER.fullmatch(cell)) and float(cell).is_integer() and abs(float(cell)) < 1e9


def records(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that hold something, with their numbers. A quoted cell may go on over several."""
    lines = enumerate(read_text(path).split("\n"), 1)
    for number, line in lines:
        parts, is_open = [line], bool(line.count('"') % 2 and _OPENS_A_QUOTE.search(line))
        while is_open:
            if (following := next(lines, None)) is None:
                raise InputError(f"{path}, line {number}: a quote is never closed. Close it, or take it out.")
            parts.append(following[1])
            is_open = not following[1].count('"') % 2
        if line.strip(' \t,;"') or len(parts) > 1:
            yield number, " ".join(parts)


def json_rows(path: Path) -> list[Row]:
    """One object a line. The keys become a header."""
    objects = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            if line.strip():
                objects[number] = dict(json.loads(line).items())
        except (ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}, is no JSON object ({first_line(error)}). Correct it.") from error
    keys = list(dict.fromkeys(key for each in objects.values() for key in each))
    rows = [(n, ["" if each.get(key) is None else str(each[key]) for key in keys]) for n, each in objects.items()]
    return [(0, keys), *rows]


def _after_an_image(line: str) -> list[str] | None:
    """A file's name, spaces, and the rest."""
    spaced = re.fullmatch(r"([^\t,;\"]+?\.[A-Za-z]{3,4}) +([^\s,;].*)", line.strip())
    return [spaced[1], spaced[2]] if spaced and is_image(spaced[1]) else None


def _cells(line: str) -> list[str]:
    if spaced := _after_an_image(line):
        return spaced
    splits = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for delimiter in "\t;,"]
    # A class's name may hold commas, where another delimiter sets the file's name apart.
    apart = (cells for cells in splits if len(cells) > 1 and any(is_image(cell.strip()) for cell in cells))
    return next(apart, None) or next((cells for cells in splits if len(cells) > 1), line.split())


def _spaces_part_columns(lines: list[str]) -> bool:
    """Whether the words after a file's name are several columns, and not one class's name."""
    words = [spaced[1].split() for line in lines if (spaced := _after_an_image(line))]
    if not words or len({len(each) for each in words}) > 1 or len(words[0]) < 2:
        return False
    first, *others = zip(*words, strict=True)
    has_header = not _after_an_image(lines[0]) and len(lines[0].lstrip("# ").split()) == 1 + len(words[0])
    constant_number = any(len(set(column)) == 1 and _NUMBER.fullmatch(column[0]) for column in others)
    return has_header or all(map(_NUMBER.fullmatch, first)) or constant_number


def read_rows(path: Path) -> list[Row]:
    """Of a table that names images."""
    if path.suffix.lower() == ".jsonl":
        return [(number, list(map(clean, cells))) for number, cells in json_rows(path)]
    lines, rows = dict(records(path)), []
    parted = _spaces_part_columns(list(lines.values()))
    for number, line in lines.items():
        try:
            cells = _cells(line)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}, cannot be read ({error}). Correct it.") from error
        if parted and _after_an_image(line):
            cells = [cells[0], *cells[1].split()]
        rows.append((number, list(map(clean, cells))))
    return rows
