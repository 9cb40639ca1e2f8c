"""Stage 6: reopen each exported file from disk, and measure it."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cbp_compress.cli.run.context import Context, check_kind, optional_path
from cbp_compress.cli.run.devices import check_devices
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.settings import NEED_C
from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.images import Images
from cbp_compress.data.readers import Items
from cbp_compress.data.scoring import agreement, largest_losses
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.costs import c_cost, onnxruntime_cost
from cbp_compress.exporters.engines import scoring
from cbp_compress.packing.parity import worst_error
from cbp_compress.ranks import is_leader
from cbp_compress.tasks.heads import Classes, Kept, head_for


def _predictors(context: Context, engine: str) -> tuple[dict[str, Predictor], dict[str, Path]]:
    """For each row, with its file. A .cbp gets a second row if it has ranges, or is a transformer for the C runtime."""
    files = {name: context.path(file["path"]) for name, file in context.run.stages["export"]["formats"].items()}
    is_for_c = bool(NEED_C & set(files)) or context.run.settings.activations == "int8"
    packed = {path: load_cbp(path) for path in files.values() if path.suffix == ".cbp" and is_for_c}
    calibrated = [path for path, model in packed.items() if model.ranges or model.is_transformer]
    rows = {name: path for name, path in files.items() if name not in ("web", "mcu", "hub")}
    rows = rows or {"cbp": next((path for path in files.values() if path.suffix == ".cbp"), context.path("packed.bin"))}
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


def _other_items(context: Context, data: str, labels: str | None, column: str | None, classes: str | None) -> Items:
    loaded = context.run.stages["load"]
    known = read_classes(Path(classes), loaded["outputs"]) if classes else loaded["label_names"]
    found = find_data(Path(data), optional_path(labels), context.report, training=False, column=column)
    check_kind(context.reader, found)
    return found.for_validation(loaded["outputs"], known)


def _parity(predictor: Predictor, reference: Mapping[str, Any]) -> float:
    """`reference` has the inputs and torch's outputs, each in their order."""
    inputs, true = ([x for name, x in reference.items() if name.startswith(part)] for part in ("inputs", "logits"))
    outputs = predictor(*inputs)
    return worst_error((outputs if isinstance(outputs, tuple) else (outputs,))[: len(true)], true)


def perform(
    context: Context,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    run, best = context.run, dict[str, Kept]()
    own, data = data in (None, run.settings.data) and not (labels or classes or label_column), data or run.settings.data
    exported, files = _predictors(context, engine)
    if own:
        images, predictors = context.splits.val, exported
        best = context.arrays("trained-classes.npz") | (context.arrays("float-classes.npz") if data else {})
    elif data is None:
        raise InputError("--labels and --classes have no images to describe. Give --data too.")
    else:
        images = _other_items(context, data, labels, label_column, classes)
        predictors = {"float": Predictor(context.path("float.bin")), **exported}
    logits = {name: scoring(each) for name, each in predictors.items()}
    best |= context.answers(logits, context.reader, images, context.output, "Validating files")

    reference, head = context.arrays("reference.npz"), head_for(context.output)
    sizes = {"float": run.stages["load"]["bytes"], "trained": run.stages["verify"]["bytes"]}
    sizes |= {name: files[name].stat().st_size for name in exported}
    models, has_classes = {}, isinstance(head, Classes)
    for name in (name for name in ("float", "trained", *exported) if name in best):
        figures = head.figures(best[name], images, best["float"])
        counts = {key: figures.pop(key) for key in ("images", "unreadable")}
        has_parity = name in exported and name != "int8"
        models[name] = figures | {
            "bytes": sizes[name],
            "agreement_with_trained": agreement(best[name], best["trained"]) if own and has_classes else None,
            "parity_error": _parity(exported[name], reference) if has_parity else None,
        }
    shipped, names = best[next(iter(exported))], run.stages["load"]["classes"]
    losses = (
        largest_losses(best["float"], shipped, images.labels, names)
        if has_classes and images.labels is not None
        else []
    )
    costs = {}
    if "int8" in exported and is_leader() and isinstance(images, Images):
        costs = {"float": asdict(onnxruntime_cost(context.path("float.bin"))), "int8": asdict(c_cost(files["int8"]))}
    return {
        "costs": costs,
        "devices": check_devices(context, images) if is_leader() else {},
        "data": data,
        **counts,
        "noun": context.reader.noun,
        "models": models,
        "class_losses": [asdict(loss) for loss in losses],
    }
