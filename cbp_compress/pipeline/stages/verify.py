"""Stage 3: how far the weights were from their levels, what forcing them cost, and the trained model's predictions."""

import copy
from dataclasses import asdict

from cbp_compress.data.batches import SMALL
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.torch_models import (
    final_descent,
    float_bytes,
    float_model,
    outputs_of,
    sampled_batches,
    trained_state,
)
from cbp_compress.quantize.forcing import measure_forcing
from cbp_compress.store import Record

_ITEMS, _LARGE_ITEMS = 256, 32  # both divergences are of the same inputs, so a few tell their ratio


def perform(context: Context) -> Record:
    source, held_out, teacher = context.source, context.splits.val, float_model(context)
    descent = final_descent(context, model := copy.deepcopy(teacher))
    is_large = sum(x[0].size for x in source.example()) > 3 * SMALL**2
    batches = list(sampled_batches(source, held_out, _LARGE_ITEMS if is_large else _ITEMS))
    cfs, forcing = measure_forcing(descent, teacher, batches, context.task.loss())
    context.report(
        f"Before they were forced to their levels, the weights had a CFS of {cfs.cfs:.3g}, relative "
        f"{cfs.relative_cfs:.3g}. Forcing them took the held-out divergence from {forcing.before:.3g} to "
        f"{forcing.after:.3g}."
    )
    context.store.write_state("trained.pt", trained_state(descent))
    changing, weights = cfs.changing if descent.marks else None, sum(layer.weights for layer in cfs.layers)
    if changing is not None and weights:
        context.report(f"{changing:,} of {weights:,} weights changed level in the last tenth of the run.")
    # Made-up inputs did not exist when load measured the float model.
    models = {"trained": model} | ({} if context.config.data else {"float": teacher})
    doing, size = f"Measuring {' and '.join(models)}", float_bytes(model)
    kept = context.answers({name: outputs_of(context, each) for name, each in models.items()}, held_out, doing)
    context.store.write_arrays("trained-classes.npz", kept)
    figures = context.task.figures(kept["trained"], held_out)
    return asdict(cfs) | figures | {"bytes": size, "changing": changing, "forcing": asdict(forcing)}
