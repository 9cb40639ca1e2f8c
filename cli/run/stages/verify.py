"""Stage 3: the constraint-failure score, and the trained model's predictions."""

from dataclasses import asdict

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import best_classes, float_model, save_weights, trained_model
from cbp_compress.data.scoring import score
from cbp_compress.files import write_arrays
from cbp_compress.ranks import is_leader


def perform(context: Context) -> Record:
    descent = trained_model(context)
    model, cfs, size = descent.model, descent.verify(), save_weights(context, descent.model, "trained.pt")
    changing = cfs.changing if descent.marks else None
    context.report(f"CFS {cfs.cfs:.3g}, relative {cfs.relative_cfs:.3g}.")
    weights = sum(layer.weights for layer in cfs.layers)
    if changing is not None and weights:
        context.report(f"{changing:,} of {weights:,} weights changed level in the last tenth of the run.")
    # Synthetic images did not exist when load measured the float model.
    models = {"trained": model} | ({} if context.run.settings.data else {"float": float_model(context)})
    best = best_classes(context, models, context.splits.val, context.preprocessing, context.output)
    if is_leader():
        write_arrays(context.path("trained-classes.npz"), **best)
    return (
        asdict(cfs) | asdict(score(best["trained"], context.splits.val.labels)) | {"bytes": size, "changing": changing}
    )
