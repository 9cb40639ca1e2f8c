"""Stage 6: reopen each exported file from disk, and measure it."""

from dataclasses import asdict
from pathlib import Path

from cbp_compress.cli.run.context import Context, optional_path
from cbp_compress.cli.run.devices import check_devices
from cbp_compress.cli.run.folder import Record
from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.splits import Data
from cbp_compress.data.images import Images, Indices
from cbp_compress.data.scoring import agreement, largest_losses, margin, score
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.costs import c_cost, onnxruntime_cost
from cbp_compress.packing.parity import parity_error
from cbp_compress.ranks import is_leader


def _predictors(context: Context, engine: str) -> tuple[dict[str, Predictor], dict[str, Path]]:
    """For each row, with its file. A .cbp with ranges gets a second row, in 8 bits."""
    files = {name: context.path(file["path"]) for name, file in context.run.stages["export"]["formats"].items()}
    calibrated = [path for name, path in files.items() if path.suffix == ".cbp" and load_cbp(path).ranges]
    rows = {name: path for name, path in files.items() if name not in ("web", "mcu")} or {
        "cbp": next(iter(files.values()))
    }
    rows |= {"int8": calibrated[0]} if calibrated else {}
    predictors = {}
    for name, path in rows.items():
        own = {"c": "c", "int8": "c", "cbp": engine}.get(name, "onnxruntime")
        if name in ("c", "int8") and not can_build():
            context.report(
                f"{'The C folder is' if name == 'c' else '8-bit activations are'} NOT validated: "
                "there is no make or no C compiler here."
            )
        else:
            predictors[name] = Predictor(path, own, activations="int8" if name == "int8" else "float32")
    if not predictors:
        raise InputError("No exported file can be run here. Export the onnx or cbp format too.")
    return predictors, rows


def _other_images(context: Context, data: str, labels: str | None, column: str | None, classes: str | None) -> Images:
    loaded = context.run.stages["load"]
    known = read_classes(Path(classes), loaded["outputs"]) if classes else loaded["label_names"]
    found = Data.find(Path(data), optional_path(labels), context.report, training=False, column=column)
    return found.for_validation(loaded["outputs"], known)


def perform(
    context: Context,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    run, best = context.run, dict[str, Indices]()
    own, data = data in (None, run.settings.data) and not (labels or classes or label_column), data or run.settings.data
    exported, files = _predictors(context, engine)
    if own:
        images, predictors = context.splits.val, exported
        best = context.arrays("trained-classes.npz") | (context.arrays("float-classes.npz") if data else {})
    elif data is None:
        raise InputError("--labels and --classes have no images to describe. Give --data too.")
    else:
        images = _other_images(context, data, labels, label_column, classes)
        predictors = {"float": Predictor(context.path("float.bin")), **exported}
    best |= context.best_classes(
        {name: each.logits for name, each in predictors.items()}, images, context.preprocessing, "Validating files"
    )

    reference = context.arrays("reference.npz")
    sizes = {"float": run.stages["load"]["bytes"], "trained": run.stages["verify"]["bytes"]}
    sizes |= {name: files[name].stat().st_size for name in exported}
    models = {}
    for name in (name for name in ("float", "trained", *exported) if name in best):
        scored = score(best[name], images.labels)
        models[name] = {
            "top1": scored.top1,
            "top5": scored.top5,
            "margin": margin(best[name], best["float"], images.labels),
            "bytes": sizes[name],
            "agreement_with_float": agreement(best[name], best["float"]),
            "agreement_with_trained": agreement(best[name], best["trained"]) if own else None,
            "parity_error": parity_error(exported[name](reference["inputs"]), reference["logits"])
            if name in exported and name != "int8"
            else None,
        }
    shipped = best[next(iter(exported))]
    names = run.stages["load"]["classes"]
    losses = [] if images.labels is None else largest_losses(best["float"], shipped, images.labels, names)
    counts, costs = score(shipped, None), {}
    if "int8" in exported and is_leader():
        costs = {"float": asdict(onnxruntime_cost(context.path("float.bin"))), "int8": asdict(c_cost(files["int8"]))}
    return {
        "costs": costs,
        "devices": check_devices(context, images) if is_leader() else {},
        "data": data,
        "images": counts.images,
        "unreadable": counts.unreadable,
        "models": models,
        "class_losses": [asdict(loss) for loss in losses],
    }
