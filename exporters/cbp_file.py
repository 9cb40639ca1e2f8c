"""model.cbp on disk."""

from pathlib import Path

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.packing.container import HEADER, MAGIC, VERSION, from_bytes, to_bytes
from cbp_compress.packing.packed_model import PackedModel


def save_cbp(model: PackedModel, path: StrPath) -> None:
    """Write the packed binary: graph, weights, preprocessing and class names in one file."""
    write_whole(Path(path), to_bytes(model))


def is_cbp(path: Path) -> bool:
    """By its content, or failing that by its name, so that a damaged file is reported as one."""
    return read_bytes(path, len(MAGIC)) == MAGIC or path.suffix.lower() == ".cbp"


def load_cbp(path: StrPath) -> PackedModel:
    """Read a .cbp file. One that is damaged, or of a newer version, raises InputError."""
    path = Path(path)
    header = read_bytes(path, HEADER.size)
    if not header.startswith(MAGIC):
        raise InputError(f"{path} is not a .cbp file. Give a model.cbp that was exported by cbp-compress.")
    try:
        if len(header) < HEADER.size:
            raise ValueError("its header is cut short")
        _, version, _, size, _, _ = HEADER.unpack(header)
        if version > VERSION:
            raise InputError(f"{path} has the newer format version {version}. Upgrade cbp-compress.")
        if size != path.stat().st_size:
            raise ValueError(f"it should have {size} bytes")
        return from_bytes(read_bytes(path))
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Copy or export it again.") from error
