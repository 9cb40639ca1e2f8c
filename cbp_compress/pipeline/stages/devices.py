"""The firmware, the web folder and unpack.js, each held against what the host gives."""

import hashlib
import shutil
from dataclasses import asdict

import numpy as np

from cbp_compress.data.images import Images, decode
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Items
from cbp_compress.data.texts import Texts
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.engines import all_outputs
from cbp_compress.exporters.mcu.emulation import emulate
from cbp_compress.exporters.unpack.folder import unpack_in_node
from cbp_compress.exporters.web.folder import run_in_node
from cbp_compress.files import sha256
from cbp_compress.packing.parity import PARITY, parity_error
from cbp_compress.packing.to_onnx.file import onnx_files
from cbp_compress.pipeline.config import FORMATS
from cbp_compress.pipeline.context import Context
from cbp_compress.store import Record

_ITEMS = 32
# Floats round otherwise on each CPU. In a transformer a byte that tips over changes all that follows it, so two right
# builds may each have their own 8-bit noise, and are then √2 times that noise apart.
_NOISES_APART = 2.0


def _firmware(context: Context, images: Items, spread: range) -> Record | None:
    if not (isinstance(images, Images) and isinstance(context.source, ImageSource)):
        context.report("The firmware is NOT validated on arrays. Its arithmetic is that of the 8-bit row.")
        return None
    if not can_build():
        context.report("The firmware is NOT validated: there is no make or no C compiler here.")
        return None
    context.report("Building the firmware, and running images through it.")
    view, path = context.source.view, context.store.path(FORMATS["mcu"])
    pixels = np.stack([x for views, _ in decode(images, spread, view.channels, view.crop, 16) for x in views.values()])
    result = emulate(load_cbp(path), pixels)
    same = np.array_equal(result.outputs, Predictor(path, "c")(view.normalise(pixels[: len(result.outputs)])))
    figures = {key: value for key, value in asdict(result).items() if key != "outputs"}
    return figures | {"images": len(result.outputs), "matches": same}


def _distance(a: Floats, b: Floats) -> float:
    """As a share of b's length."""
    return float(np.linalg.norm(a - b)) / max(float(np.linalg.norm(b)), 1e-30)


def _web(context: Context, items: Items, spread: range) -> Record | None:
    """With float activations it must match onnxruntime, and in 8 bits the host's C runtime. Texts go through the page's
    own tokenizer."""
    model = load_cbp(path := context.store.path(FORMATS["web"]))
    int8, chunks = bool(model.ranges) or model.is_transformer, list(context.source.batches(items, spread))
    if not shutil.which("node") or (int8 and not can_build()):
        context.report(f"The web folder is NOT validated: that needs Node{' and a C compiler' * int8}.")
        return None
    batches = [inputs for indices, inputs, _ in chunks if indices]
    texts = [items.items[index] for indices, _, _ in chunks for index in indices] if isinstance(items, Texts) else None

    def in_node(activations: str) -> tuple[Floats, int]:
        return run_in_node(path.parent, texts or np.concatenate([inputs[0] for inputs in batches]), activations)

    def on_the_host(engine: str) -> Floats:
        predictor = Predictor(path, engine)
        return np.concatenate([all_outputs(predictor, *x)[0].reshape(len(x[0]), -1) for x in batches])

    exact, (outputs, memory) = on_the_host("onnxruntime"), in_node("float32")
    error, limit = parity_error(outputs, exact), PARITY
    if int8 and error <= limit:
        host, (outputs, memory) = on_the_host("c"), in_node("int8")
        error, limit = _distance(outputs, host), _NOISES_APART * _distance(host, exact) * model.is_transformer
    size = sum((path.parent / name).stat().st_size for name in ("cbp.wasm", "cbp.js"))
    found = {"images": len(exact), "matches": error <= limit, "error": error, "limit": limit}
    return found | {"runtime_bytes": size, "memory_bytes": memory}


def _unpack(context: Context) -> Record | None:
    if not shutil.which("node"):
        context.report("unpack.js is NOT validated: that needs Node.")
        return None
    found = unpack_in_node(context.store.path(FORMATS["cbp"]))
    if (model := load_cbp(context.store.path(FORMATS["cbp"]))).metadata.is_a_folder:
        wanted = {name: hashlib.sha256(data).hexdigest() for name, data in onnx_files(model).items()}
    else:
        wanted = {FORMATS["onnx"]: sha256(context.store.path(FORMATS["onnx"]))}
    return {"matches": wanted.items() <= found.items()}


def check_devices(context: Context, items: Items) -> Record:
    formats = context.run.stages["export"]["formats"]
    spread = range(0, len(items), max(1, len(items) // _ITEMS))[:_ITEMS]
    found = {
        "mcu": _firmware(context, items, spread) if "mcu" in formats else None,
        "web": _web(context, items, spread) if "web" in formats else None,
        "unpack": _unpack(context) if "unpack" in formats else None,
    }
    return {name: result for name, result in found.items() if result}
