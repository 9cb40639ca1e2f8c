"""Stage 5: the files to ship, from the packed model alone."""

from collections.abc import Sequence

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import FORMATS
from cbp_compress.exporters import load_cbp, save_c, save_cbp, save_onnx
from cbp_compress.exporters.c_support import check_supported
from cbp_compress.files import sha256


def perform(context: Context, formats: Sequence[str] = ()) -> Record:
    packed, wanted = load_cbp(context.path("packed.bin")), formats or context.run.settings.format
    if "c" in wanted:
        check_supported(packed, context.report)  # before anything is written
    earlier = context.run.stages.get("export", {}).get("formats", {})
    records = {}
    for name, file in FORMATS.items():
        path = context.path(file)
        if name in wanted:
            {"onnx": save_onnx, "cbp": save_cbp, "c": save_c}[name](packed, path.parent if name == "c" else path)
            records[name] = {"path": file, "bytes": path.stat().st_size, "sha256": sha256(path)}
        elif name in earlier and path.exists():
            records[name] = earlier[name]
    return {"formats": records}
