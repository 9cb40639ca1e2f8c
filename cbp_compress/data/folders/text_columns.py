"""Where a table of texts begins, and which of its columns hold the texts and the labels."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from cbp_compress.data.folders.tables import (
    LABEL_COLUMN,
    Row,
    Table,
    as_number,
    delimited_rows,
    is_named,
    lines_of,
    read_rows,
    usual_width,
)
from cbp_compress.errors import InputError

_TEXT_COLUMN = (
    r"(text|sentence|question|answer|query|passage|context|premise|hypothesis|review|content|document|tweet|comment)s?"
    r"[ _-]?([12ab]|pair|text)?"
)
_FIRST_OF_A_PAIR = r"question|query|premise|text|.*[1a]"
_TARGET_COLUMN = rf"{LABEL_COLUMN}|(similarity[ _-]?)?score|similarity|sentiment"
_ID_COLUMN = r"(.*[ _-])?(id|idx|index)"
_NO_WORDS = re.compile(r"[\d\W_TZ]*(AM|PM|UTC|GMT)?|\w+://\S+|\S+@\S+")  # numbers, dates, links and addresses
_MOST_CLASS_NAMES = 0.2  # different values, as a share of the rows: a column with more holds texts
_MOST_CLASS_WORDS = 2.0  # in a class's name, on average: a column that repeats longer ones holds queries
_MOST_NAME_WORDS = 3  # in a column's name
_TITLE_ROWS = 5  # that may stand above a table
_NEARLY_ALL = 0.9


def _share(cells: Sequence[object]) -> float:
    return sum(map(bool, cells)) / max(1, len(cells))


def _is_prose(cell: str) -> bool:
    """Several words, or a script that has no spaces."""
    return not _NO_WORDS.fullmatch(cell) and (" " in cell or any(ord(sign) >= 0xE00 for sign in cell))


def _is_sentence(cell: str) -> bool:
    return len(cell.split()) > _MOST_NAME_WORDS


def _are_numbers(cells: Sequence[str], share: float = 0.5) -> bool:
    return _share([as_number(cell) is not None for cell in cells]) > share


def _are_classes(cells: Sequence[str]) -> bool:
    are_few = len({cell.casefold() for cell in cells}) <= max(2, _MOST_CLASS_NAMES * len(cells)) < len(cells)
    return are_few and fmean(len(cell.split()) for cell in cells) <= _MOST_CLASS_WORDS


def _names_columns(row: Row) -> int:
    return sum(is_named(cell, f"{_TEXT_COLUMN}|{_TARGET_COLUMN}") for cell in row.cells)


def _lines_or_table(path: Path, text: str) -> list[Row]:
    """A .txt file is a table only on evidence, since its lines may hold any delimiter and any quote."""
    if path.suffix.lower() != ".txt":
        return delimited_rows(path, text)
    lines = lines_of(text)
    body = lines[min(_TITLE_ROWS, len(lines) // 2) :]
    if _share(["\t" in line for _, (line,) in body]) > _NEARLY_ALL:
        return delimited_rows(path, text)
    try:
        rows = delimited_rows(path, text)
    except InputError:
        return lines
    width = usual_width(rows)
    columns = list(zip(*(row.cells for row in rows if len(row.cells) == width), strict=True))
    has_numbers = len(rows) > 2 and any(
        _are_numbers(x, _NEARLY_ALL) and len(x) > _NEARLY_ALL * len(rows) for x in columns
    )
    return rows if width > 1 and (has_numbers or any(_names_columns(x) > 1 for x in rows[: _TITLE_ROWS + 1])) else lines


def _is_header(first: Row, rest: Sequence[Row]) -> bool:
    """Whether it is unlike the rows below it: a word above numbers, or names above sentences and classes."""
    columns = list(zip(first.cells, zip(*(row.cells for row in rest), strict=False), strict=False))
    if any(as_number(top) is None and _are_numbers(below, _NEARLY_ALL) for top, below in columns):
        return True
    are_names = not any(_is_prose(top) or as_number(top) is not None for top in first.cells)
    stands_out = any(_share(list(map(_is_prose, below))) == 1 and len(below) > _TITLE_ROWS for _, below in columns)
    return are_names and stands_out and not any(top in below for top, below in columns)


def read_table(path: Path) -> Table:
    rows = read_rows(path, _lines_or_table)
    width, header = usual_width(rows), list[str]()
    if rows and not rows[0].line:
        header, rows = rows[0].cells, rows[1:]
    elif width > 1 or (rows and path.suffix.lower() != ".txt"):
        top = rows[: _TITLE_ROWS + 1]
        is_whole = [len(row.cells) == width and sum(map(bool, row.cells)) >= min(2, width) for row in top]
        # A title may be one such name, and a text's class may be another. A header is a whole row of names.
        headers = [n for n, row in enumerate(top) if _names_columns(row) and not any(map(_is_sentence, row.cells))]
        named = [n for n in headers if is_whole[n]] or [
            n for n in headers if not n and is_named(top[n].cells[0], "text")
        ]
        start = next(iter(named), is_whole.index(True) if any(is_whole) else 0)
        if named or _is_header(rows[start], rows[start + 1 :]):
            header, start = rows[start].cells, start + 1
        rows = rows[start:]
    if not rows:
        raise InputError(f"{path} holds no texts. Give a file with one on each line.")
    width = len(header) or width
    if odd := next((x.line for x in rows if len(x.cells) < width or any(x.cells[width:])), None):
        raise InputError(
            f"{path}, line {odd}, does not have {width} cell{'s' * (width > 1)} as the others do. "
            "Quote a text that holds the delimiter."
        )
    return Table.of(path, header, rows)


def _text_columns(table: Table, others: Sequence[int]) -> list[int]:
    names, columns = table.names, table.columns
    asked = [x for pattern in ("questions?", "contexts?") for x in others if is_named(names[x], pattern)]
    if [names[x].casefold().rstrip("s") for x in asked] == ["question", "context"]:  # beside titles and answers
        return asked
    wordy = [
        x
        for x in others
        if not is_named(names[x], _ID_COLUMN) and _share(list(map(_NO_WORDS.fullmatch, columns[x]))) <= 0.5
    ]
    named = [x for x in others if is_named(names[x].removesuffix("[]"), _TEXT_COLUMN) and not _are_numbers(columns[x])]
    free = [x for x in wordy if not _are_classes(columns[x])]
    prose = [x for x in free if _share(list(map(_is_prose, columns[x]))) > 0.5]
    texts = named or prose or free or wordy[:1]
    # One column that is named as text says nothing of another that holds sentences too.
    if len(texts) not in (1, 2) or (len(named) == 1 and set(prose) - set(named)):
        found = table.listed(sorted({*texts, *prose}) or others)
        raise InputError(
            f"It is not plain which columns of {table.path} hold the texts: {found}. Keep one, named text, or for "
            "pairs name two text1 and text2."
        )
    if lists := [place for place in texts if names[place].endswith("[]")]:
        raise InputError(f"{table.path} has lists under {table.listed(lists)}. Give each text or pair its own object.")
    return sorted(texts, key=lambda x: not is_named(names[x], _FIRST_OF_A_PAIR)) if named else texts


def roles(table: Table, wanted: str | None) -> tuple[list[int], int | None]:
    """The columns of the texts, in the order in which a model takes a pair, and the one with classes or scores."""
    names = table.names
    # No other column stands in for the texts' own, should that be empty.
    places = [x for x, name in enumerate(names) if not table.is_idle(x) or is_named(name, _TEXT_COLUMN)] or [0]
    if all(is_named(names[place], _TARGET_COLUMN) for place in places):
        raise InputError(f"{table.path} has only {table.listed(places)}, and no column of texts. Add one, named text.")
    if len(places) == 1 and wanted is None and not names[places[0]].endswith("[]"):
        return places, None
    target = table.label_column(places, wanted, _TARGET_COLUMN)
    texts = _text_columns(table, [place for place in places if place != target])
    if target is None and not table.has_header:
        counts = [[str(n + first) for n in range(len(table.lines))] for first in (0, 1) if len(table.lines) > 2]
        rest = [x for x in table.varying(places) if x not in texts and table.columns[x] not in counts]
        target = table.only([x for x in rest if _are_numbers(table.columns[x]) or _are_classes(table.columns[x])])
    return texts, target
