"""The firmware and the web folder, held against the C runtime on the host."""

from dataclasses import asdict

import numpy as np

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import FORMATS
from cbp_compress.data.images import Images, decode
from cbp_compress.data.readers import Items
from cbp_compress.data.texts import Texts
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.mcu.emulation import emulate
from cbp_compress.exporters.web.folder import run_in_node
from cbp_compress.packing.parity import PARITY, parity_error

_ITEMS = 32
# Of the outputs' range. Floats round otherwise on each CPU, and a byte that tips over changes all that follows it.
_PER_TOKEN_PARITY = 0.1


def _firmware(context: Context, images: Items, spread: range) -> Record | None:
    if not isinstance(images, Images):
        context.report("The firmware is NOT validated on arrays. Its arithmetic is that of the 8-bit row.")
        return None
    if not can_build():
        context.report("The firmware is NOT validated: there is no make or no C compiler here.")
        return None
    context.report("Building the firmware, and running images through it.")
    view, path = context.preprocessing, context.path(FORMATS["mcu"])
    pixels = np.stack([x for views, _ in decode(images, spread, view.channels, view.crop, 16) for x in views.values()])
    result = emulate(load_cbp(path), pixels)
    same = np.array_equal(result.outputs, Predictor(path, "c")(view.normalise(pixels[: len(result.outputs)])))
    figures = {key: value for key, value in asdict(result).items() if key != "outputs"}
    return figures | {"images": len(result.outputs), "matches": same}


def _web(context: Context, items: Items, spread: range) -> Record | None:
    """Texts go through the page's own tokenizer."""
    model = load_cbp(path := context.path(FORMATS["web"]))
    int8, chunks = bool(model.ranges) or model.is_transformer, list(context.reader.batches(items, spread))
    batches = [inputs for indices, inputs, _ in chunks if indices]
    if isinstance(items, Texts):
        outputs = run_in_node(path.parent, [items.items[index] for indices, _, _ in chunks for index in indices])
    else:
        outputs = run_in_node(path.parent, np.concatenate([inputs[0] for inputs in batches]))
    if outputs is None or (int8 and not can_build()):
        context.report(
            f"The web folder is NOT validated: there is no {'Node' if outputs is None else 'C compiler'} here."
        )
        return None
    predictor = Predictor(path, "c" if int8 else "onnxruntime")
    results = (predictor(*inputs) for inputs in batches)
    error = parity_error(outputs, np.concatenate([x[0] if isinstance(x, tuple) else x for x in results]))
    limit = _PER_TOKEN_PARITY if model.is_transformer else 0 if int8 else PARITY
    size = sum((path.parent / name).stat().st_size for name in ("cbp.wasm", "cbp.js"))
    return {"images": len(outputs), "matches": error <= limit, "runtime_bytes": size}


def check_devices(context: Context, items: Items) -> Record:
    formats, spread = (
        context.run.stages["export"]["formats"],
        range(0, len(items), max(1, len(items) // _ITEMS))[:_ITEMS],
    )
    found = {
        "mcu": _firmware(context, items, spread) if "mcu" in formats else None,
        "web": _web(context, items, spread) if "web" in formats else None,
    }
    return {name: result for name, result in found.items() if result}
