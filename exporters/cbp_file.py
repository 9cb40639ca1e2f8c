"""model.cbp on disk."""

from dataclasses import replace
from pathlib import Path

from cbp_compress.errors import InputError
from cbp_compress.files import StrPath, read_bytes, write_whole
from cbp_compress.packing.container import from_bytes
from cbp_compress.packing.own_graph.binding import skeleton_of
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.to_onnx.file import MODEL_ONNX, cbp_bytes
from cbp_compress.packing.unpacking.archive import HEADER, MAGIC, VersionError, check_header


def save_cbp(model: PackedModel, path: StrPath) -> None:
    """Write the packed binary: graph, weights, preprocessing, class names and what `unpack` needs, in one file."""
    write_whole(Path(path), cbp_bytes(model))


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
        check_header(header, path.stat().st_size)
        model = from_bytes(read_bytes(path))
        return (
            replace(model, skeleton=skeleton_of(model, model.files.get(MODEL_ONNX, ())))
            if model.metadata.calls
            else model
        )
    except VersionError as error:
        raise InputError(f"{path} cannot be read: {error}. Upgrade cbp-compress.") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Copy or export it again.") from error
