"""Stage 4: the packed model, and the logits that torch gives for it, which every export must match."""

import numpy as np
import torch

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import example_for, float_model, metadata_for, trained_model
from cbp_compress.data.outputs import VALUES
from cbp_compress.errors import CBPError
from cbp_compress.exporters import save_cbp
from cbp_compress.files import write_arrays
from cbp_compress.hardware import Hardware
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.module_state import load_into
from cbp_compress.packing.pack import float_note, pack_model, with_float_weights
from cbp_compress.packing.sizes import over_a_limit
from cbp_compress.packing.tighten import entropy_coded
from cbp_compress.tasks.heads import head_for

_NEARLY = 0.98  # of --max-download


def perform(context: Context) -> Record:
    settings, loaded, reader = context.run.settings, context.run.stages["load"], context.reader
    context.report(f"Packing, with the unconstrained layers in {settings.storage}.")
    descent, example = trained_model(context), example_for(reader)
    metadata = metadata_for(descent.model, reader, context.output, loaded["classes"])
    model, keys = descent.model, [layer.key for layer in descent.plan]
    tight = loaded["sizes"]["scale_type"] if settings.has_limit else None
    packed = pack_model(model, example, descent.tensors(), keys, settings.storage, metadata, reader.free_axes, tight)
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
    readable = np.flatnonzero(context.arrays("trained-classes.npz")["trained"][:, 0] != head_for(context.output).unread)
    inputs, cpu = reader.probes(context.splits.val, readable.tolist()), Hardware(torch.device("cpu"))
    named = {f"inputs{number or ''}": x for number, x in enumerate(inputs)}
    outputs = cpu.predict(cpu.place(model, example), *inputs)[: None if context.output == VALUES else 1]
    named |= {f"logits{number or ''}": y for number, y in enumerate(outputs)}
    write_arrays(context.path("reference.npz"), **named)
    save_cbp(with_float_weights(packed, float_model(context), example, reader.free_axes), context.path("float.bin"))
    save_cbp(packed, context.path("packed.bin"))
    if note:
        context.report(note)
    return {"keep_as": settings.storage, "bytes": context.path("packed.bin").stat().st_size}
