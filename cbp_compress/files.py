"""Files are written whole or not at all, and text is read however its editor saved it."""

import codecs
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cbp_compress.errors import CBPError, InputError

StrPath = str | os.PathLike[str]


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Write beside the target, flush to the disk, then rename."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # torch.save meets a full disk, and then raises an error of its own while it closes its archive.
        if not isinstance(cause := error if isinstance(error, OSError) else error.__context__, OSError):
            raise
        raise CBPError(
            f"Could not write {path}: {cause.strerror}. Earlier files are intact: "
            "free some space or fix the folder's permissions, then run the same command again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_whole(path: Path, data: bytes) -> None:
    with whole_file(path) as file:
        file.write(data)


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path) -> str:
    """UTF-8, or whatever a byte-order mark declares, with every line end as a newline."""
    data = read_bytes(path)
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text: it holds NUL bytes. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def sha256(path: Path) -> str:
    """Of a file, or of a model folder's weights and configs."""
    if path.is_dir():
        files = sorted(
            x
            for x in path.iterdir()
            if x.is_file() and (x.match("*config.json") or x.suffix in (".safetensors", ".bin"))
        )
        return hashlib.sha256("".join(map(sha256, files)).encode()).hexdigest()
    read_bytes(path, 0)  # for its error message
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
