"""The one reader of tables, however they were saved, and the one choice of the column that holds the labels."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from cbp_compress.data.classes import clean
from cbp_compress.errors import InputError, first_line, some, suggest
from cbp_compress.files import read_text

JSON_SUFFIXES = (".json", ".jsonl")
LABEL_COLUMN = (
    r"((class|label|category|target)e?s?([ _-]?(id|idx|index|name))?|y|gt|ground[ _-]?truth|predictionstring)"
)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,3})?")
_MOST_CELL = 1 << 30  # characters: the csv module's own limit is less than a long document
_MOST_NESTING = 4
# In the order of preference. Files with tabs mostly have no quoting, so that a quote in them is only text.
_DIALECTS = (("\t", csv.QUOTE_MINIMAL), ("\t", csv.QUOTE_NONE), *((x, csv.QUOTE_MINIMAL) for x in ";,|"))


class Row(NamedTuple):
    line: int  # its first in the file, or 0 for the keys of JSON
    cells: list[str]


def as_number(cell: str) -> float | None:
    """Also with a decimal comma."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def is_whole_number(cell: str) -> bool:
    """Also as 3.0, or as NumPy's 3.000000e+00."""
    return (number := as_number(cell)) is not None and abs(number) < 1e9 and number.is_integer()


def lines_of(text: str) -> list[Row]:
    return [Row(number, [clean(line)]) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _parsed(text: str, delimiter: str, quoting: Any) -> list[Row]:
    csv.field_size_limit(_MOST_CELL)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows += [Row(line, list(map(clean, cells)))] * any(map(str.strip, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: a quote is never closed, or text follows it in its cell") from error
    return rows


def _check_quoted_lines(path: Path, readings: Sequence[Sequence[Row]]) -> None:
    """Each reading makes a whole table. Two quotes may so be mere text, or make one cell of all the rows between."""
    starts = [{row.line for row in rows} for rows in readings]
    if merged := set().union(*starts) - set.intersection(*starts or [set()]):
        raise InputError(
            f"{path}, line {min(merged) - 1}: it is not plain whether its quote is text, or opens a cell that takes in "
            "the next lines. Put each cell that has a quote in quotes, and double the quotes inside it."
        )


def delimited_rows(path: Path, text: str) -> list[Row]:
    """By the dialect that gives most rows one number of cells. Where none parts them, each row has one."""
    text, found, faults = re.sub(r"\Asep=.\n", "\n", text), [], []
    for delimiter, quoting in _DIALECTS:
        try:
            rows = _parsed(text, delimiter, quoting) if delimiter in text or delimiter == "," else []
        except csv.Error as error:
            faults.append((text.count(delimiter), str(error)))
            continue
        alike = [len(row.cells) for row in rows].count(width := usual_width(rows))
        if width > 1:
            found.append(((alike / len(rows), alike), rows))
        elif delimiter == ",":
            found.append(((0, 0), rows))
    _check_quoted_lines(path, [rows for (share, _), rows in found if share == 1])
    quality, rows = max(found, key=lambda each: each[0], default=((0, 0), []))
    if faults and not quality[0] and (not found or max(faults)[0] >= len(rows)):
        raise InputError(f"{path}, {max(faults)[1]}. Put the whole cell in quotes, and double the quotes inside it.")
    return rows


def _flattened(record: Mapping[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < _MOST_NESTING:
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            is_nested = isinstance(value, list | dict)
            yield f"{prefix}{key}{'[]' * is_nested}", "" if value is None else clean(str(value))


def _json_rows(path: Path, text: str) -> list[Row]:
    """Objects, in one list or one a line. Their keys become a header: dotted if nested, and with [] for a list."""
    records, number = dict[int, dict[str, str]](), 1
    try:
        is_list = text.lstrip().startswith("[")
        for number, each in enumerate(json.loads(text) if is_list else text.split("\n"), 1):
            if is_list or each.strip():
                record = each if is_list else json.loads(each)
                records[number] = dict(_flattened({"text": record} if isinstance(record, str) else record))
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}, {'item' if is_list else 'line'} {number}, is no JSON object ({first_line(error)}). "
            "Give a list of objects, or one on each line."
        ) from error
    keys = list(dict.fromkeys(key for record in records.values() for key in record))
    return [Row(0, keys), *(Row(n, [record.get(key, "") for key in keys]) for n, record in records.items())]


def read_rows(path: Path, from_text: Callable[[Path, str], list[Row]] = delimited_rows) -> list[Row]:
    """Without the empty ones. `from_text` reads a file that is no JSON."""
    text = read_text(path)
    return _json_rows(path, text) if path.suffix.lower() in JSON_SUFFIXES else from_text(path, text)


def is_named(name: str, pattern: str) -> bool:
    """In any letter case, and by the last part of a nested key."""
    return bool(re.fullmatch(pattern, name.rpartition(".")[2], re.IGNORECASE))


@dataclass(frozen=True)
class Table:
    """A column is known by its place, from 0."""

    path: Path
    names: list[str]  # the header's, or else the columns' numbers from 1
    columns: list[list[str]]
    lines: list[int]
    has_header: bool

    @classmethod
    def of(cls, path: Path, header: Sequence[str], rows: Sequence[Row], least_width: int = 1) -> Self:
        places = range(max(least_width, *(len(row.cells) for row in rows)))
        names = [header[place] if place < len(header) else str(place + 1) for place in places]
        columns = [[cells[place] if place < len(cells) else "" for _, cells in rows] for place in places]
        return cls(path, names, columns, [row.line for row in rows], bool(header))

    def listed(self, places: Sequence[int]) -> str:
        return some((self.names[place] or str(place + 1) for place in places), 8)

    def is_idle(self, place: int) -> bool:
        """Empty, or pandas' unnamed index."""
        cells = self.columns[place]
        return not any(cells) or (self.names[place] in ("", "Unnamed: 0") and len(set(cells)) == len(cells))

    def label_column(self, among: Sequence[int], wanted: str | None, pattern: str = LABEL_COLUMN) -> int | None:
        """The one that --label-column asks for, or else the one that is named like labels."""
        if wanted is not None:
            found = [x for x in among if self.names[x].casefold() == wanted.casefold()]
            if not (found := found or [x for x in among if str(x + 1) == wanted]):
                hint = suggest(wanted, (self.names[x] for x in among))
                raise InputError(f"{self.path} has no column '{wanted}'.{hint} It has {self.listed(among)}.")
            return found[0]
        named = [place for place in among if is_named(self.names[place], pattern)]
        named = [place for place in named if any(self.columns[place])] or named[
            :1
        ]  # no other stands in for an empty one
        pairs = set(zip(*(self.columns[place] for place in named), strict=True))
        if len(named) > 1 and len(pairs) == min(len(set(self.columns[place])) for place in named):
            # An index and a name for the same classes: the index says which output it is.
            return max(named, key=lambda place: all(map(is_whole_number, self.columns[place])))
        return self.only(named)

    def varying(self, among: Sequence[int]) -> list[int]:
        """A constant column tells no classes apart."""
        return [place for place in among if len(set(self.columns[place])) > 1]

    def only(self, candidates: Sequence[int]) -> int | None:
        if len(candidates) > 1:
            raise InputError(
                f"It is not plain which column of {self.path} holds the labels: {self.listed(candidates)}. "
                "Choose one with --label-column."
            )
        return next(iter(candidates), None)
