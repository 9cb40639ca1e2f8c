"""Stage 6: reopen each exported file from disk, and measure it."""

from dataclasses import asdict
from pathlib import Path

from cbp_compress.cli.run.context import Context, optional_path
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import FORMATS
from cbp_compress.data.classes import read_classes
from cbp_compress.data.images import Images, Indices
from cbp_compress.data.scoring import agreement, largest_losses, score
from cbp_compress.data.splits import Data
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.c_build import can_build
from cbp_compress.packing.parity import parity_error


def _predictors(context: Context, engine: str) -> dict[str, Predictor]:
    predictors = {}
    for name, file in context.run.stages["export"]["formats"].items():
        if name == "c" and not can_build():
            context.report("The C folder is NOT validated: there is no make or no C compiler here.")
        else:
            predictors[name] = Predictor(context.path(file["path"]), {"c": "c", "cbp": engine}.get(name, "onnxruntime"))
    if not predictors:
        raise InputError("No exported file can be run here. Export the onnx or cbp format too.")
    return predictors


def _other_images(context: Context, data: str, labels: str | None, classes: str | None) -> Images:
    loaded = context.run.stages["load"]
    known = read_classes(Path(classes), loaded["outputs"]) if classes else loaded["label_names"]
    found = Data.find(Path(data), optional_path(labels), context.report, training=False)
    return found.for_validation(loaded["outputs"], known)


def perform(
    context: Context,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
) -> Record:
    run, best = context.run, dict[str, Indices]()
    own, data = data in (None, run.settings.data) and not (labels or classes), data or run.settings.data
    exported = _predictors(context, engine)
    if own:
        images, predictors = context.splits.val, exported
        best = context.arrays("trained-classes.npz") | (context.arrays("float-classes.npz") if data else {})
    elif data is None:
        raise InputError("--labels and --classes have no images to describe. Give --data too.")
    else:
        images = _other_images(context, data, labels, classes)
        predictors = {"float": Predictor(context.path("float.bin")), **exported}
    best |= context.best_classes(predictors, images, context.preprocessing, "Validating files")

    reference = context.arrays("reference.npz")
    sizes = {"float": run.stages["load"]["bytes"], "trained": run.stages["verify"]["bytes"]}
    sizes |= {name: context.path(FORMATS[name]).stat().st_size for name in exported}
    models = {}
    for name in (name for name in ("float", "trained", *exported) if name in best):
        scored = score(best[name], images.labels)
        models[name] = {
            "top1": scored.top1,
            "top5": scored.top5,
            "bytes": sizes[name],
            "agreement_with_float": agreement(best[name], best["float"]),
            "agreement_with_trained": agreement(best[name], best["trained"]) if own else None,
            "parity_error": parity_error(exported[name](reference["inputs"]), reference["logits"])
            if name in exported
            else None,
        }
    shipped = best[next(iter(exported))]
    names = run.stages["load"]["classes"]
    losses = [] if images.labels is None else largest_losses(best["float"], shipped, images.labels, names)
    counts = score(shipped, None)
    return {
        "data": data,
        "images": counts.images,
        "unreadable": counts.unreadable,
        "models": models,
        "class_losses": [asdict(loss) for loss in losses],
    }
