"""Texts from lines or a table, with classes or scores if it has them."""

import csv
import hashlib
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cbp_compress.data.classes import clean, match_classes
from cbp_compress.data.folders.archives import find_archives
from cbp_compress.data.folders.label_file import LABEL_COLUMN
from cbp_compress.data.folders.listing import entries, is_image
from cbp_compress.data.folders.rows import Row, is_whole_number, json_rows
from cbp_compress.data.folders.splits import ROLES, Splits, check_labels, hold_out
from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError, some, suggest
from cbp_compress.files import read_text
from cbp_compress.progress import Report

_SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl")
_TEXT_COLUMN = r"(text|sentence|question|query|passage|premise|hypothesis|review|content|document)[ _-]?[12ab]?"
_FIRST_OF_A_PAIR = r"question|query|premise|.*[1a]"
_TARGET_COLUMN = rf"{LABEL_COLUMN}|(similarity[ _-]?)?score|similarity|sentiment"
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,3})?")
_ABOUT_THE_DATA = re.compile(r"(readme|licen).*|(classes|labels|(class|label)[ _-]?names)\.txt", re.IGNORECASE)
_MOST_CLASS_NAMES = 0.2  # different values, as a share of the rows: a column with more holds texts
_TITLE_ROWS = 5  # that may stand above a table's header


def _files(root: Path) -> dict[str, Path]:
    """By split. A file that stands alone is under ""."""
    if not root.is_dir():
        return {"": root} if root.suffix.lower() in _SUFFIXES else {}
    inside = entries(root)
    if find_archives(root):
        return {}
    if any(is_image(x.name) or (x.is_dir() and any(is_image(y.name) for y in Path(x.path).rglob("*"))) for x in inside):
        return {}
    tables = [Path(entry.path) for entry in inside if entry.name.lower().endswith(_SUFFIXES)]
    found = {}
    for role, pattern in (ROLES | {"val": f"{ROLES['val']}|dev"}).items():
        named = [path for path in tables if re.search(rf"(^|[_.-])({pattern})$", path.stem, re.IGNORECASE)]
        if len(named) > 1:
            raise InputError(f"{root} has {some(path.name for path in named)}, which are the same split. Keep one.")
        if named:
            found[role] = named[0]
    return found or ({"": tables[0]} if len(tables) == 1 and not _ABOUT_THE_DATA.fullmatch(tables[0].name) else {})


def is_text_data(root: Path) -> bool:
    return bool(_files(root))


def _delimited(path: Path, text: str) -> list[Row]:
    """By the delimiter that gives most rows one number of cells. A tab-separated file mostly has no quoting."""
    found = []
    ways = [("\t", csv.QUOTE_MINIMAL), ("\t", csv.QUOTE_NONE), (";", csv.QUOTE_MINIMAL), (",", csv.QUOTE_MINIMAL)]
    for delimiter, quoting in ways:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)  # type: ignore[arg-type]
        try:
            rows = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
        except csv.Error:
            continue
        widths = np.bincount([len(cells) for _, cells in rows], minlength=1)
        if widths.argmax() > 1 or (delimiter == "," and path.suffix.lower() == ".csv"):
            found.append(((widths.argmax() > 1, widths.max() / max(1, len(rows))), rows, int(widths.argmax())))
    if not found:
        if path.suffix.lower() == ".csv" or "\t" in text:
            raise InputError(f"{path} is no table: a quote is never closed, or stands inside a cell. Save it again.")
        return _lines(text)
    _, rows, width = max(found, key=lambda each: each[0])
    titles = (
        next(
            n for n, (_, cells) in enumerate(rows) if len(cells) == width and (width == 1 or sum(map(bool, cells)) > 1)
        )
        if width
        else 0
    )
    rows = rows[titles if titles <= _TITLE_ROWS else 0 :]
    if odd := next((number for number, cells in rows if len(cells) != width), None):
        raise InputError(
            f"{path}, line {odd}, does not have {width} cells as the others do. Quote a text that holds the delimiter."
        )
    return rows


def _lines(text: str) -> list[Row]:
    return [(number, [line]) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def _rows(path: Path) -> list[Row]:
    if path.suffix.lower() == ".jsonl":
        return json_rows(path)
    text = re.sub(r"\Asep=.\n", "\n", read_text(path))
    is_lines = path.suffix.lower() == ".txt" and not all("\t" in cells[0] for _, cells in _lines(text))
    return _lines(text) if is_lines else _delimited(path, text)


def _columns(path: Path) -> tuple[dict[str, list[str]], list[int]]:
    """By name, or without a header by number. Also each row's line."""
    rows = [(number, list(map(clean, cells))) for number, cells in _rows(path)]
    if not rows or (len(rows) == 1 and not rows[0][0]):
        raise InputError(f"{path} holds no texts. Give a file with one on each line.")
    first, below = rows[0][1], list(zip(*(cells for _, cells in rows[1:]), strict=True))
    is_named = any(re.fullmatch(f"{_TEXT_COLUMN}|{_TARGET_COLUMN}", cell, re.IGNORECASE) for cell in first)
    tops_numbers = any(
        not _NUMBER.fullmatch(x) and all(map(_NUMBER.fullmatch, xs)) for x, xs in zip(first, below, strict=False)
    )
    is_table = path.suffix.lower() != ".txt" or len(first) > 1
    has_header = path.suffix.lower() == ".jsonl" or (is_table and (is_named or tops_numbers))
    names = [f"{name}" if has_header and name and first.count(name) == 1 else str(n) for n, name in enumerate(first, 1)]
    rows = rows[has_header:]
    if not rows:
        raise InputError(f"{path} holds a header and no texts. Give a file with one on each line.")
    columns = dict(zip(names, map(list, zip(*(cells for _, cells in rows), strict=True)), strict=True))
    return {name: cells for name, cells in columns.items() if any(cells)}, [number for number, _ in rows]


def _roles(path: Path, columns: dict[str, list[str]], wanted: str | None) -> tuple[list[str], str | None]:
    """The names of the texts' columns, and of the one with classes or scores."""
    count = len(next(iter(columns.values())))
    if wanted is not None and wanted not in columns:
        raise InputError(f"{path} has no column '{wanted}'.{suggest(wanted, columns)} It has {some(columns, 8)}.")
    numeric = [name for name, cells in columns.items() if 2 * sum(bool(_NUMBER.fullmatch(x)) for x in cells) > count]
    few = [name for name, cells in columns.items() if len(set(cells)) <= max(2, _MOST_CLASS_NAMES * count) < count]
    named = [name for name in columns if re.fullmatch(_TARGET_COLUMN, name, re.IGNORECASE)]
    texts = [name for name in columns if re.fullmatch(_TEXT_COLUMN, name, re.IGNORECASE) and name != wanted]
    texts.sort(key=lambda name: not re.fullmatch(_FIRST_OF_A_PAIR, name, re.IGNORECASE))  # the order matters to a model
    rest = [
        name for name in columns if name not in (*numeric, *named, wanted) and not re.fullmatch("(?i)(.*_)?id", name)
    ]
    texts = texts or [name for name in rest if name not in few or any(" " in x for x in columns[name])] or rest[:1]
    texts = texts if len(columns) > 1 else list(columns)
    counting = [
        x for x in numeric if columns[x] in ([str(n + at) for n in range(count)] for at in (0, 1)) and count > 2
    ]
    others = [name for name in dict.fromkeys(numeric + few) if name not in texts + counting and name.isdigit()]
    targets = (
        [wanted] if wanted else [x for x in named if x not in texts] or [x for x in others if len(set(columns[x])) > 1]
    )
    if not 1 <= len(texts) <= 2:
        raise InputError(
            f"{path} needs one column of texts or two, and has {some(columns, 8)}. Name them text, or text1 and text2."
        )
    if len(targets) > 1:
        raise InputError(
            f"{path} has classes or scores in the columns {some(targets, 8)}. Choose one with --label-column."
        )
    return texts, next(iter(targets), None)


@dataclass(frozen=True)
class TextTable:
    texts: Texts  # its labels index `names`, or without those are the network's outputs already
    names: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path, column: str | None, report: Report) -> Self:
        columns, lines = _columns(path)
        texts, target = _roles(path, columns, column)
        for name in filter(None, (*texts, target)):
            if "" in columns[name]:
                raise InputError(
                    f"{path}, line {lines[columns[name].index('')]}: column {name} is empty. Fill or delete it."
                )
        rows = list(zip(*(columns[name] for name in texts), strict=True))
        if len(columns) > 1:
            more = f", and its classes or scores in column {target}" if target else ", and it has no classes or scores"
            report(f"The texts of {path.name} are in column {' and '.join(texts)}{more}.")
        cells = columns[target] if target else []
        if set(cells) <= {"-1"}:  # as in a test split whose labels are withheld
            return cls(Texts.of(rows))
        words = [line for line, cell in zip(lines, cells, strict=True) if not _NUMBER.fullmatch(cell)]
        if words and 2 * len(words) < len(cells):
            raise InputError(f"{path}, line {words[0]}: column {target} holds no number, as the others do. Correct it.")
        if words:
            names, labels = np.unique(cells, return_inverse=True)
            return cls(Texts.of(rows, labels=labels.astype(np.int64)), tuple(names.tolist()))
        cells = [cell.replace(",", ".") for cell in cells]
        scores = np.array(cells, np.float64)
        return cls(
            Texts.of(rows, labels=scores.astype(np.int64) if all(map(is_whole_number, cells)) else None, scores=scores)
        )


@dataclass(frozen=True)
class TextData:
    """As splits.Data. A model with 0 `outputs` gives embeddings, and one with 1 a score."""

    root: Path
    train: TextTable | None
    rest: TextTable

    @classmethod
    def find(cls, root: Path, report: Report, *, training: bool, column: str | None = None) -> Self:
        files = _files(root)
        role = next(role for role in ("val", "test", "train", "") if role in files)
        if role == "val" and "test" in files:
            report(f"Validating on {files['val']}. {files['test'].name} is left alone.")
        has_train = training and role != "train" and "train" in files
        train = TextTable.read(files["train"], column, report) if has_train else None
        return cls(root, train, TextTable.read(files[role], column, report))

    @property
    def has_labels(self) -> bool:
        return self.rest.texts.labels is not None

    def fingerprint(self) -> str:
        tables = [x for x in (self.train, self.rest) if x]
        parts = [
            (x.texts.fingerprint(), x.names, *(y is None or y.tolist() for y in (x.texts.labels, x.texts.scores)))
            for x in tables
        ]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def _for_the_model(self, table: TextTable, texts: Texts, outputs: int, classes: Sequence[str]) -> Texts:
        if not outputs:
            return texts.singles()
        if outputs == 1:
            if table.names:
                raise InputError(
                    f"The model gives a score, and {self.root} has class names. Give numbers, or texts alone."
                )
            return replace(texts, labels=None)
        if texts.labels is None and texts.scores is not None:
            raise InputError(
                f"{self.root} has scores, and the model gives {outputs} classes. Give classes, or texts alone."
            )
        labels = texts.labels
        if labels is not None and table.names:
            spellings = {name.casefold(): name for name in classes}
            names = [name if name in classes else spellings.get(name.casefold(), name) for name in table.names]
            labels = np.array(match_classes(names, classes, outputs)[0], np.int64)[labels]
        return replace(texts, labels=labels if labels is None else check_labels(labels, outputs), scores=None)

    def for_validation(self, outputs: int, classes: Sequence[str]) -> Texts:
        return self._for_the_model(self.rest, self.rest.texts, outputs, classes)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        if self.train:
            pairs = (self.train, self.train.texts), (self.rest, self.rest.texts)
        else:
            train, held = hold_out(self.rest.texts, seed)
            report(f"{self.root} has no validation split: holding out {len(held)} rows (seed {seed}).")
            pairs = (self.rest, train), (self.rest, held)
        first, second = (self._for_the_model(*pair, outputs, classes) for pair in pairs)
        return Splits(first, second, tuple(classes) or (self.rest.names if outputs > 1 else ()))
