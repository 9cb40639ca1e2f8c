"""Stage 4: the packed model, and the logits that torch gives for it, which every export must match."""

import numpy as np
import torch

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import float_model, trained_model
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.scoring import UNREAD
from cbp_compress.exporters import save_cbp
from cbp_compress.files import write_arrays
from cbp_compress.packing.pack import with_float_weights
from cbp_compress.training.hardware import Hardware


def _probe_inputs(context: Context) -> Floats:
    """A few validation images, and noise for whatever they leave quiet."""
    view, images = context.preprocessing, context.splits.val
    readable = np.flatnonzero(context.arrays("trained-classes.npz")["trained"][:, 0] != UNREAD)
    pixels = [view.crop(images.open(index, view.channels)) for index in readable[:: len(readable) // 4 + 1]]
    noise = np.random.default_rng(0).integers(256, size=pixels[0].shape, dtype=np.uint8)
    return np.ascontiguousarray(view.normalise(np.stack([*pixels, noise])))


def perform(context: Context) -> Record:
    settings = context.run.settings
    keep_as = settings.keep_as or ("float32" if settings.recipe == "paper" else "int8")
    context.report(f"Packing, with the unconstrained layers in {keep_as}.")
    model, cbp = trained_model(context)
    classes = context.run.stages["load"]["classes"]
    packed = cbp.pack(max_cfs=settings.max_cfs, keep_as=keep_as, preprocessing=context.preprocessing, classes=classes)

    # The weights as they were packed, and BatchNorm as it was trained: the reference does not share its folding.
    with torch.no_grad():
        for key in packed.metadata.layers:
            model.get_parameter(key).copy_(torch.tensor(packed.tensors[key].values()))
    inputs = _probe_inputs(context)
    logits = Hardware(torch.device("cpu")).predict(model, inputs)
    write_arrays(context.path("reference.npz"), inputs=inputs, logits=logits)
    save_cbp(with_float_weights(packed, float_model(context)), context.path("float.bin"))
    save_cbp(packed, context.path("packed.bin"))
    return {"keep_as": keep_as, "bytes": context.path("packed.bin").stat().st_size}
