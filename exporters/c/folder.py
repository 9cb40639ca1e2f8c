"""The self-contained C folder: the runtime's sources beside a model.cbp."""

from pathlib import Path

from cbp_compress.exporters.c.build import write_sources
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.cbp_file import save_cbp
from cbp_compress.files import StrPath
from cbp_compress.packing.packed_model import PackedModel


def save_c(model: PackedModel, folder: StrPath) -> None:
    """Write the C runtime and model.cbp into a folder that builds with `make`."""
    check_supported(model)
    write_sources(Path(folder))
    save_cbp(model, Path(folder, "model.cbp"))
