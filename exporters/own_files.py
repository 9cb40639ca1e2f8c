"""Writing an export's files into a folder that may hold the user's own."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path

from cbp_compress.errors import InputError, some
from cbp_compress.files import read_bytes, write_whole

_RECORD = ".cbp-export.json"  # each file that an export wrote, with its SHA-256
_NEVER_EDITED = ("model.cbp", "cbp.wasm", "onnx/model.onnx")
_EARLIER = "before-upgrade"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _recorded(folder: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return None


def write_export(folder: Path, files: Mapping[str, bytes], marker: str) -> None:
    """A file that the user edited stays. If this export has something new for it, nothing is written at all.

    Exports of earlier releases have no record, and are known by the file `marker`. There the old files are set aside.
    """
    record = _recorded(folder)
    new = {name: _digest(data) for name, data in files.items()}
    found = {name: _digest(read_bytes(folder / name)) for name in files if (folder / name).is_file()}
    differing = [name for name in found if found[name] != new[name] and name not in _NEVER_EDITED]
    edited = [name for name in differing if found[name] != (record or {}).get(name)]
    if record is None and edited and (folder / marker).is_file() and "model.cbp" in found:
        for name in edited:
            write_whole(folder / _EARLIER / name, read_bytes(folder / name))
        warnings.warn(f"The files of an earlier export are kept in {folder / _EARLIER}.", stacklevel=3)
        edited = []
    if in_the_way := [name for name in edited if new[name] != (record or {}).get(name)]:
        raise InputError(
            f"{folder} has a {some(in_the_way, 6)} of your own, which this export would replace. "
            "Move or delete those files, or export into another folder."
        )
    for name, data in files.items():
        if name not in edited:
            write_whole(folder / name, data)
    write_whole(folder / _RECORD, json.dumps((record or {}) | new, indent=1).encode())
