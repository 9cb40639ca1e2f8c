"""Texts from lines or a table, with classes or scores if it has them."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from cbp_compress.data.classes import match_classes
from cbp_compress.data.folders.archives import find_archives
from cbp_compress.data.folders.listing import entries, is_image
from cbp_compress.data.folders.splits import FEWEST_TO_SPLIT, ROLES, Splits, check_labels, hold_out
from cbp_compress.data.folders.tables import as_number, is_whole_number
from cbp_compress.data.folders.tagged_words import TAGGED_SUFFIXES, read_tagged_words
from cbp_compress.data.folders.text_columns import read_table, roles
from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

_SUFFIXES = (".txt", ".csv", ".tsv", ".jsonl", ".json", *TAGGED_SUFFIXES)
_ABOUT_THE_DATA = re.compile(
    r"(readme|licen).*|(classes|labels|(class|label)[ _-]?names)\.txt|.*info.*\.json", re.IGNORECASE
)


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
    tables = [path for path in tables if path.suffix.lower() != ".json"] or tables  # those mostly describe the others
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


@dataclass(frozen=True)
class TextTable:
    texts: Texts  # its labels index `names`, or without those are the network's outputs already
    names: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path, column: str | None, report: Report) -> Self:
        if column is None and (tagged := read_tagged_words(path)):
            report(f"{path.name} has a tag for each word of {len(tagged)} sentences.")
            return cls(tagged)
        table = read_table(path)
        texts, target = roles(table, column)
        for place in (*texts, target):
            if place is not None and "" in table.columns[place]:
                line = table.lines[table.columns[place].index("")]
                raise InputError(f"{path}, line {line}: column {table.listed([place])} is empty. Fill or delete it.")
        rows = list(zip(*(table.columns[place] for place in texts), strict=True))
        if len(table.columns) > 1:
            more = "it has no labels" if target is None else f"its labels in column {table.listed([target])}"
            report(f"The texts of {path.name} are in column {table.listed(texts)}, and {more}.")
        if target is None or set(cells := table.columns[target]) == {"-1"}:  # as where a test split's are withheld
            return cls(Texts.of(rows))
        numbers = list(map(as_number, cells))
        words = [line for line, number in zip(table.lines, numbers, strict=True) if number is None]
        if words and 2 * len(words) < len(cells):
            raise InputError(
                f"{path}, line {words[0]}: column {table.listed([target])} holds no number, as the other lines do. "
                "Correct it."
            )
        if words:
            _, first, labels = np.unique([cell.casefold() for cell in cells], return_index=True, return_inverse=True)
            return cls(Texts.of(rows, labels=labels.astype(np.int64)), tuple(cells[index] for index in first))
        scores = np.array(numbers, np.float64)
        return cls(
            Texts.of(rows, labels=scores.astype(np.int64) if all(map(is_whole_number, cells)) else None, scores=scores)
        )


@dataclass(frozen=True)
class TextData:
    """As splits.Data. A model with 0 `outputs` gives embeddings, and one with 1 a score."""

    root: Path
    train: TextTable | None
    rest: TextTable
    whole_queries: bool = True  # a query's candidates are held out together, so that they can be ranked
    holds: ClassVar[str] = "text"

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
        parts: list[object] = [
            (x.texts.fingerprint(), x.names, *(y is None or y.tolist() for y in (x.texts.labels, x.texts.scores)))
            for x in tables
        ]
        parts += [tuple(x.texts.tags) for x in tables if x.texts.tags is not None]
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
            texts = self.rest.texts
            queries = texts.queries() if outputs == 1 and self.whole_queries else []
            train, held = hold_out(texts, seed, queries if len(queries) >= FEWEST_TO_SPLIT else ())
            report(f"{self.root} has no validation split: holding out {len(held)} rows (seed {seed}).")
            pairs = (self.rest, train), (self.rest, held)
        known = tuple(classes) or ((pairs[0][0].names or self.rest.names) if outputs > 1 else ())
        if known and not classes:
            match_classes(known, (), outputs)  # the data must then name every output
        first, second = (self._for_the_model(*pair, outputs, known) for pair in pairs)
        return Splits(first, second, known)
