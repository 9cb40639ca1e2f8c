"""Stage 4: the packed model, and the logits that torch gives for it, which every export must match."""

import numpy as np
import torch

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import float_model, trained_model
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.scoring import UNREAD
from cbp_compress.errors import CBPError
from cbp_compress.exporters import save_cbp
from cbp_compress.files import write_arrays
from cbp_compress.hardware import Hardware, example_input
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.module_state import load_into
from cbp_compress.packing.pack import float_note, pack_model, with_float_weights
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.packing.sizes import over_a_limit
from cbp_compress.packing.tighten import entropy_coded

_NEARLY = 0.98  # of --max-download


def _probe_inputs(context: Context) -> Floats:
    """A few validation images, and noise for whatever they leave quiet."""
    view, images = context.preprocessing, context.splits.val
    readable = np.flatnonzero(context.arrays("trained-classes.npz")["trained"][:, 0] != UNREAD)
    pixels = [view.crop(images.open(index, view.channels)) for index in readable[:: len(readable) // 4 + 1]]
    noise = np.random.default_rng(0).integers(256, size=pixels[0].shape, dtype=np.uint8)
    return np.ascontiguousarray(view.normalise(np.stack([*pixels, noise])))


def perform(context: Context) -> Record:
    settings, loaded, view = context.run.settings, context.run.stages["load"], context.preprocessing
    context.report(f"Packing, with the unconstrained layers in {settings.storage}.")
    descent, metadata = trained_model(context), Metadata(view, tuple(loaded["classes"]), output=context.output)
    model, keys = descent.model, [layer.key for layer in descent.plan]
    tight = loaded["sizes"]["scale_type"] if settings.has_limit else None
    packed = pack_model(model, (example_input(view),), descent.tensors(), keys, settings.storage, metadata, (), tight)
    packed = entropy_coded(packed) if settings.is_coded else packed
    if excess := over_a_limit(packed, settings.max_bytes, settings.max_download):
        raise CBPError(f"The model came to {excess}. Run again with a limit that is a little lower.")
    size = len(to_bytes(packed))
    if settings.max_download and size < _NEARLY * settings.max_download:
        context.report(
            f"model.cbp takes only {size:,} bytes: at the most levels that they may have, its layers need no more."
        )
    note = float_note(packed)

    # The weights as they were packed, and BatchNorm as it was trained: the reference does not share its folding.
    with torch.no_grad():
        for key in keys:
            model.get_parameter(key).copy_(torch.tensor(packed.tensors[key].values()))
    if tight:  # but here that went into the weights' scales
        load_into(model, packed)
    inputs = _probe_inputs(context)
    cpu = Hardware(torch.device("cpu"))
    write_arrays(
        context.path("reference.npz"), inputs=inputs, logits=cpu.predict(cpu.place(model, example_input(view)), inputs)
    )
    save_cbp(with_float_weights(packed, float_model(context)), context.path("float.bin"))
    save_cbp(packed, context.path("packed.bin"))
    if note:
        context.report(note)
    return {"keep_as": settings.storage, "bytes": context.path("packed.bin").stat().st_size}
