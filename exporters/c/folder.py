"""The self-contained C folder: the runtime's sources beside a model.cbp."""

from pathlib import Path

from cbp_compress.exporters.c.build import source_files
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.own_files import write_export
from cbp_compress.files import StrPath
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.to_onnx.file import cbp_bytes


def save_c(model: PackedModel, folder: StrPath) -> None:
    """Write the C runtime and model.cbp into a folder that builds with `make` or CMake."""
    check_supported(model)
    write_export(Path(folder), source_files() | {"model.cbp": cbp_bytes(model)}, "cbp.h")
