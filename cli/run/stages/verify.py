"""Stage 3: the constraint-failure score, and the trained model's predictions."""

from dataclasses import asdict

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import answers_of, float_model, save_weights, trained_model
from cbp_compress.files import write_arrays
from cbp_compress.ranks import is_leader
from cbp_compress.tasks.heads import head_for


def perform(context: Context) -> Record:
    descent = trained_model(context)
    model, cfs, size = descent.model, descent.verify(), save_weights(context, descent.model, "trained.pt")
    changing = cfs.changing if descent.marks else None
    context.report(f"CFS {cfs.cfs:.3g}, relative {cfs.relative_cfs:.3g}.")
    weights = sum(layer.weights for layer in cfs.layers)
    if changing is not None and weights:
        context.report(f"{changing:,} of {weights:,} weights changed level in the last tenth of the run.")
    # Made-up inputs did not exist when load measured the float model.
    models = {"trained": model} | ({} if context.run.settings.data else {"float": float_model(context)})
    kept = answers_of(context, models, context.reader, context.splits.val, context.output)
    if is_leader():
        write_arrays(context.path("trained-classes.npz"), **kept)
    figures = head_for(context.output).figures(kept["trained"], context.splits.val)
    return asdict(cfs) | figures | {"bytes": size, "changing": changing}
