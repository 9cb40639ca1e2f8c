"""Stage 5: the files to ship, from the packed model alone."""

import gzip
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from cbp_compress.command_lines import command
from cbp_compress.data.texts import TOKENIZER
from cbp_compress.errors import InputError
from cbp_compress.exporters import load_cbp, save_c, save_cbp, save_mcu, save_onnx, save_unpack, save_web
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.hub_folder import check_hub_export, save_hub_folder
from cbp_compress.exporters.mcu.folder import check_firmware
from cbp_compress.exporters.web.folder import check_web
from cbp_compress.files import sha256
from cbp_compress.packing.packed_model import PackedModel, Range
from cbp_compress.packing.ranges import calibrated
from cbp_compress.packing.sizes import over_a_limit
from cbp_compress.packing.to_onnx.file import with_its_onnx
from cbp_compress.pipeline.config import FORMATS, NEED_C
from cbp_compress.pipeline.context import Context
from cbp_compress.store import Record

_CALIBRATION_ITEMS = 128
_GZIP_LEVEL = 6  # what servers use
_WRITERS: dict[str, Callable[[PackedModel, Path], None]] = {
    "onnx": save_onnx,
    "cbp": save_cbp,
    "onnx-plain": lambda model, path: save_onnx(model, path, plain=True),
    "c": lambda model, path: save_c(model, path.parent),
    "web": lambda model, path: save_web(
        model, path.parent, tokenizer=path.parent.with_name(TOKENIZER) if model.metadata.text else None
    ),
    "mcu": lambda model, path: save_mcu(model, path.parent, path.parent.parent.name),
    "unpack": lambda model, path: save_unpack(path.parent),
}


def _with_ranges(context: Context, packed: PackedModel) -> PackedModel:
    store, source = context.store, context.source
    if not store.has("ranges.json"):
        items, kind = context.splits.train, "train" if context.config.data else "synthetic"
        chosen = np.random.default_rng(0).permutation(len(items))[:_CALIBRATION_ITEMS].tolist()
        context.report(f"Calibrating activations on {len(chosen)} {kind} {source.noun}.")
        batches = (list(map(np.ascontiguousarray, xs)) for indices, xs, _ in source.batches(items, chosen) if indices)
        store.write_json("ranges.json", {"ranges": [asdict(each) for each in calibrated(packed, batches).ranges]})
    return replace(packed, ranges=tuple(Range(**each) for each in store.json("ranges.json")["ranges"]))


def perform(context: Context, formats: Sequence[str] = ()) -> Record:
    packed, wanted = load_cbp(context.store.path("packed.bin")), formats or context.config.format
    config = context.config
    if "unpack" in wanted:  # with what it takes, and what it gives
        wanted = (*wanted, "cbp", "onnx")
    if packed.is_own_graph and config.activations == "int8":
        check_supported(packed)
    if "mcu" in wanted:
        check_firmware(packed)
    if "hub" in wanted:
        check_hub_export(context.library_files)
    if not packed.files and (excess := over_a_limit(with_its_onnx(packed), config.byte_limits)):
        again = command("pack", context.store.folder)
        raise InputError(f"With its ONNX graph, model.cbp would have {excess}. Delete packed.bin, and run: {again}")
    if config.activations == "int8" and not packed.is_transformer:
        packed = _with_ranges(context, packed)
        if excess := over_a_limit(with_its_onnx(packed), config.byte_limits):
            raise InputError(
                f"With the activations' ranges, model.cbp would have {excess}. "
                "Export with --activations float32, or give quantize both flags in a new run."
            )
    if NEED_C & set(wanted) or config.activations == "int8":
        check_supported(packed, context.report)  # before anything is written
    if "web" in wanted:
        check_web(packed)
    earlier = context.run.stages.get("export", {}).get("formats", {})
    records = {}
    for name, file in FORMATS.items():
        path = context.store.path(file)
        if name in wanted:
            if name == "hub":
                path = save_hub_folder(packed, path.parent.parent, context.library_files)
                file = path.relative_to(context.store.folder).as_posix()
            else:
                _WRITERS[name](_with_ranges(context, packed) if name == "mcu" else packed, path)
            records[name] = {"path": file, "bytes": path.stat().st_size, "sha256": sha256(path)}
            if config.is_coded and path.suffix == ".onnx":  # a server's compression undoes its fixed widths in part
                records[name]["gzipped_bytes"] = len(gzip.compress(path.read_bytes(), _GZIP_LEVEL))
        elif name in earlier and context.store.has(earlier[name]["path"]):
            records[name] = earlier[name]
    return {"formats": records}
