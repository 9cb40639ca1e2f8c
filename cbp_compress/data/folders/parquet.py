"""Images in parquet files, as Hugging Face's data sets keep them."""

import json
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from cbp_compress.cpus import usable_memory
from cbp_compress.data.classes import clean
from cbp_compress.data.folders.listing import Listing
from cbp_compress.data.folders.tables import LABEL_COLUMN, Table
from cbp_compress.data.images import EncodedImages
from cbp_compress.errors import InputError, first_line, some

_MEMORY_SHARE = 0.5  # the encoded images are held whole


def find_parquet(root: Path, split: str) -> list[Path]:
    """The files whose name or folder matches the pattern `split`. An empty one matches all."""
    if root.is_file():
        return [root] if root.suffix.lower() == ".parquet" and not split else []
    files = sorted(path for pattern in ("*.parquet", "*/*.parquet") for path in root.glob(pattern))
    named = re.compile(rf"(^|[/_.-])({split})([/_.-]|$)" if split else "", re.IGNORECASE)
    return [path for path in files if named.search(path.relative_to(root).as_posix())]


def _table(files: list[Path]) -> Any:
    try:
        parquet = import_module("pyarrow.parquet")
    except ImportError:
        raise InputError(
            f"{files[0]} is a parquet file, which needs this package's extra 'data'. Run: pip install pyarrow"
        ) from None
    if sum(path.stat().st_size for path in files) > _MEMORY_SHARE * usable_memory():
        raise InputError(f"The parquet files in {files[0].parent} do not fit in memory. Give a folder with fewer.")
    try:
        return parquet.read_table([str(path) for path in files], partitioning=None)
    except (ValueError, OSError) as error:
        raise InputError(
            f"{some(map(str, files))} cannot be read as parquet ({first_line(error)}). Copy it again."
        ) from error


def _class_names(table: Any, column: str) -> tuple[str, ...]:
    try:
        return tuple(map(clean, json.loads(table.schema.metadata[b"huggingface"])["info"]["features"][column]["names"]))
    except (LookupError, TypeError, ValueError, RecursionError):  # not every writer records them
        return ()


def _label_column(path: Path, table: Any, picture: str, wanted: str | None) -> str | None:
    names = [name for name in table.column_names if name != picture]
    labels = Table(path, names, [list(map(str, table[name].to_pylist())) for name in names], [], True)
    place = labels.label_column(range(len(names)), wanted, rf"(.*_)?{LABEL_COLUMN}")
    return None if place is None else names[place]


def read_parquet(files: list[Path], column: str | None) -> Listing:
    table, path = _table(files), files[0]
    pictures = [x.name for x in table.schema if re.match(r"(large_)?binary|struct<.*\bbytes:", str(x.type))]
    if len(pictures) != 1 or not len(table):
        raise InputError(f"{path} needs rows with one column of encoded images, and has {some(table.column_names, 8)}.")
    cells = table[pictures[0]].to_pylist()
    items = np.fromiter(((cell["bytes"] if isinstance(cell, dict) else cell) or b"" for cell in cells), object)
    column = _label_column(path, table, pictures[0], column)
    values = table[column].to_pylist() if column else []
    if all(value in (None, -1) for value in values):  # as in a test split whose labels are withheld
        return Listing(EncodedImages(items, None, str(path)))
    assert column is not None
    if all(isinstance(value, str) for value in values):
        names, labels = np.unique([clean(value) for value in values], return_inverse=True)
        return Listing(EncodedImages(items, labels.astype(np.int64), str(path)), tuple(names.tolist()))
    known = _class_names(table, column)
    if not all(isinstance(value, int) and 0 <= value < (len(known) or 2**31) for value in values):
        raise InputError(f"The column '{column}' of {path} does not give every row one class. See --label-column.")
    return Listing(EncodedImages(items, np.array(values, np.int64), str(path)), known)
