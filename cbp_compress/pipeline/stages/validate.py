"""Stage 6: reopen each exported file from disk, and measure it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.scoring import agreement, largest_losses, run_models
from cbp_compress.data.sources.source import Items
from cbp_compress.data.texts import ABSENT_TOKENS
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.build import can_build
from cbp_compress.exporters.costs import cost_of
from cbp_compress.exporters.engines import Judged, all_outputs
from cbp_compress.packing.own_graph.runner import steps_of
from cbp_compress.packing.parity import worst_error
from cbp_compress.pipeline.config import NEED_C
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import Run
from cbp_compress.pipeline.idle_flags import OWN_GRAPH, refuse_for_model
from cbp_compress.pipeline.stages.devices import check_devices
from cbp_compress.store import Record
from cbp_compress.tasks.classes import Classes
from cbp_compress.tasks.task import Example

Opener = Callable[[Path], Predictor]


def opener_for(context: Context) -> Opener:
    if context.loaded["arch"] != OWN_GRAPH:
        return Predictor
    return partial(Judged, steps=steps_of(load_cbp(context.store.path("float.bin"))))


def _predictors(context: Context, engine: str, opened: Opener) -> tuple[dict[str, Predictor], dict[str, Path]]:
    """For each row, with its file. A .cbp gets a second row if it has ranges, or is a transformer for the C runtime."""
    files = {name: context.store.path(file["path"]) for name, file in context.run.stages["export"]["formats"].items()}
    is_for_c = bool(NEED_C & set(files)) or context.config.activations == "int8"
    packed = {path: load_cbp(path) for path in files.values() if path.suffix == ".cbp" and is_for_c}
    calibrated = [path for path, model in packed.items() if model.ranges or model.is_transformer]
    rows = {name: path for name, path in files.items() if name not in ("web", "mcu", "hub", "unpack")}
    rows = rows or {
        "cbp": next((path for path in files.values() if path.suffix == ".cbp"), context.store.path("packed.bin"))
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
            activations = "int8" if name == "int8" else "float32"
            predictors[name] = opened(path) if own == "onnxruntime" else Predictor(path, own, activations=activations)
    if not predictors:
        raise InputError("No exported file can be run here. Export the onnx or cbp format too.")
    return predictors, rows


def _other_items(context: Context, data: str, labels: str | None, column: str | None, classes: str | None) -> Items:
    loaded = context.loaded
    known = read_classes(Path(classes), loaded["outputs"]) if classes else loaded["label_names"]
    found = context.source.taken(find_data(data, labels, context.report, training=False, column=column))
    items: Items = found.for_validation(loaded["outputs"], known)
    return items


def _part(reference: Mapping[str, Any], part: str) -> list[Any]:
    """The reference has the "inputs" and torch's "logits", each in their order."""
    return [x for name, x in reference.items() if name.startswith(part)]


def _parity(predictor: Predictor, reference: Mapping[str, Any]) -> float:
    true = _part(reference, "logits")
    return worst_error(all_outputs(predictor, *_part(reference, "inputs"))[: len(true)], true)


def _costs(files: Mapping[str, Path], reference: Mapping[str, Any]) -> Record:
    """Of one input, for each row. model.cbp by itself is run as the model.onnx that it unpacks to."""
    inputs, in_c = [x[:1] for x in _part(reference, "inputs")], {"c": "float32", "int8": "int8"}
    own = {name: path for name, path in files.items() if name != "cbp" or "onnx" not in files}
    costs = {name: asdict(cost_of(path, inputs, in_c.get(name))) for name, path in own.items()}
    return {name: costs.get(name) or costs["onnx"] for name in files}


def _beyond_the_data(context: Context, exported: Predictor) -> dict[str, Record]:
    """The float model's figures and the file's, on each set of inputs that the train stage made up."""
    task, found = context.task, {}
    sets = context.store.batches("absent-tokens.npz") if context.store.has("absent-tokens.npz") else {}
    for about, batches in sets.items():
        ends, files = list(accumulate(len(x[0]) for x in batches)), {"float": context.float_file, "exported": exported}
        chunks = [(list(range(end - len(x[0]), end)), x, list[str]()) for x, end in zip(batches, ends, strict=True)]
        models = {name: task.predictor(partial(all_outputs, x)) for name, x in files.items()}
        kept = run_models(models, chunks, ends[-1], task.keep, task.unread)
        found[about] = {
            "float": task.figures(kept["float"]),
            "exported": task.figures(kept["exported"], None, kept["float"]),
        }
    return found


def _write_examples(context: Context, items: Items, opened: Opener, exported: Predictor, shown: list[Example]) -> None:
    """For the report, if the task has any way to show its outputs."""
    if (task := context.task).examples_shown:
        wanted = range(0, len(items), -(-len(items) // task.examples_shown))
        true = opened(context.store.path("float.bin"))
        for indices, inputs, _ in context.source.batches(items, wanted):
            for item in ([x[n : n + 1] for x in inputs] for n in range(len(indices))):
                shown.append(task.example(item, all_outputs(true, *item), all_outputs(exported, *item)))
    if shown:
        context.store.write_json("examples.json", {"examples": shown})


def perform(
    context: Context,
    given: Collection[str] = (),
    check_baseline: Callable[[Run, Record], None] = lambda run, figures: None,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    """`given` names the flags that the user chose. `check_baseline` gets the float model's figures on other data."""
    run, store, source, task = context.run, context.store, context.source, context.task
    refuse_for_model(given, source.takes, task.kind)
    own, data = data in (None, run.config.data) and not (labels or classes or label_column), data or run.config.data
    exported, files = _predictors(context, engine, opened := opener_for(context))
    if "engine" in given and "cbp" not in exported:
        raise InputError("--engine runs model.cbp, which this run has not exported. Leave it out.")
    if own:
        items, predictors = context.splits.val, exported
        kept = store.arrays("trained-classes.npz") | (store.arrays("float-classes.npz") if data else {})
    elif data is None:
        raise InputError("--labels and --classes have no images to describe. Give --data too.")
    else:
        items, kept = _other_items(context, data, labels, label_column, classes), {}
        predictors = {
            "float": context.float_file if opened is Predictor else opened(store.path("float.bin")),
            **exported,
        }
    refuse_for_model(given, source.takes, task.kind, has_labels=task.has_truth(items))
    kept |= context.answers({name: x.outputs for name, x in predictors.items()}, items, "Validating files")
    if not own:  # labels that do not fit the float model say nothing of the files, so nothing of this is then recorded
        check_baseline(run, task.figures(kept["float"], items))

    sizes = {"float": context.loaded["bytes"], "trained": run.stages["verify"]["bytes"]}
    sizes |= {name: files[name].stat().st_size for name in exported}
    models, reference, has_classes = {}, store.arrays("reference.npz"), isinstance(task, Classes)
    for name in (name for name in ("float", "trained", *exported) if name in kept):
        figures = task.figures(kept[name], items, kept["float"])
        counts = {key: figures.pop(key) for key in ("images", "unreadable")}
        models[name] = figures | {
            "bytes": sizes[name],
            "agreement_with_trained": agreement(kept[name], kept["trained"]) if own and has_classes else None,
            "parity_error": _parity(exported[name], reference) if name in exported and name != "int8" else None,
        }
    shipped, costs = next(iter(exported)), {}
    losses = (
        largest_losses(kept["float"], kept[shipped], items.labels, task.classes) if items.labels is not None else []
    )
    for note in (notes := source.notes_on(items) if data else []):
        context.report(note)
    if store.is_writer and not context.caller.given:  # compress() has nowhere to show them
        costs = _costs({"float": store.path("float.bin")} | {name: files[name] for name in exported}, reference)
        _write_examples(
            context, items, opened, exported[shipped], task.examples_in(kept["float"], kept[shipped], items)
        )
    beyond = _beyond_the_data(context, exported[shipped])
    return {
        "costs": costs,
        "devices": check_devices(context, items) if store.is_writer else {},
        "data": data,
        "is_own_data": own,
        "absent_tokens": beyond.pop(ABSENT_TOKENS, None),
        "beyond_the_data": beyond,
        "notes": notes,
        **counts,
        "noun": source.noun,
        "models": models,
        "class_losses": [asdict(loss) for loss in losses],
    }
