"""The firmware and the web folder, held against the C runtime on the host."""

from dataclasses import asdict

import numpy as np

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import FORMATS
from cbp_compress.data.images import Images, decode
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.mcu.emulation import emulate
from cbp_compress.exporters.web.folder import run_in_node
from cbp_compress.packing.parity import PARITY, parity_error

_IMAGES = 32


def check_devices(context: Context, images: Images) -> Record:
    formats, view, found = context.run.stages["export"]["formats"], context.preprocessing, Record()
    if not {"mcu", "web"} & set(formats):
        return found
    spread = range(0, len(images), max(1, len(images) // _IMAGES))[:_IMAGES]
    pixels = np.stack([x for views, _ in decode(images, spread, view.channels, view.crop, 16) for x in views.values()])
    inputs = np.ascontiguousarray(view.normalise(pixels))
    if "mcu" in formats and not can_build():
        context.report("The firmware is NOT validated: there is no make or no C compiler here.")
    elif "mcu" in formats:
        context.report("Building the firmware, and running images through it.")
        result = emulate(load_cbp(path := context.path(FORMATS["mcu"])), pixels)
        same = np.array_equal(result.outputs, Predictor(path, "c")(inputs[: len(result.outputs)]))
        found["mcu"] = {k: v for k, v in asdict(result).items() if k != "outputs"} | {
            "images": len(result.outputs),
            "matches": same,
        }
    if "web" in formats:
        path = context.path(FORMATS["web"])
        int8 = bool(load_cbp(path).ranges)
        if (outputs := run_in_node(path.parent, inputs)) is None or (int8 and not can_build()):
            context.report(
                f"The web folder is NOT validated: there is no {'Node' if outputs is None else 'C compiler'} here."
            )
        else:
            error = parity_error(outputs, Predictor(path, "c" if int8 else "onnxruntime")(inputs))
            size = sum((path.parent / name).stat().st_size for name in ("cbp.wasm", "cbp.js"))
            found["web"] = {"images": len(inputs), "matches": error <= (0 if int8 else PARITY), "runtime_bytes": size}
    return found
