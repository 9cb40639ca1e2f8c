"""Stage 1: the float model, its source and its task, its figures, and the plan of its layers."""

import copy
import warnings
from dataclasses import asdict, replace
from pathlib import Path

from torch import nn

from cbp_compress.command_lines import quoted
from cbp_compress.data.classes import imagenet_ids, read_classes
from cbp_compress.data.folders.splits import Splits
from cbp_compress.data.images import Images
from cbp_compress.data.scoring import Score
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Source
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.errors import InputError, some
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.hub_folder import check_hub_export, side_files
from cbp_compress.exporters.mcu.folder import check_firmware
from cbp_compress.exporters.web.folder import check_web
from cbp_compress.files import read_bytes
from cbp_compress.memory import release_memory
from cbp_compress.method.layer_plan import PlannedLayer, check_onnx_size
from cbp_compress.models import catalogue
from cbp_compress.models.from_onnx.reading import is_onnx
from cbp_compress.models.hub_folder import folder_of
from cbp_compress.models.hub_tasks import IMAGE_CLASSES, TEXT_EMBEDDING
from cbp_compress.models.input_gains import add_input_gains
from cbp_compress.models.library_check import hold_to_library, hold_writing_to_library
from cbp_compress.models.loading import FloatModel, load_model
from cbp_compress.models.recognise import NeedsFactory
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.pack import try_export, with_float_weights
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.packing.sizes import Sizes, measure_sizes
from cbp_compress.pipeline.config import NEED_C
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.idle_flags import ONNX, OWN_GRAPH, refuse_for_model
from cbp_compress.pipeline.stages import assumptions
from cbp_compress.pipeline.stages.onnx_choice import onnx_model_and_source, with_what_stays_float
from cbp_compress.pipeline.stages.source_choice import source_for
from cbp_compress.pipeline.stages.task_choice import task_of_model
from cbp_compress.pipeline.torch_models import (
    example_for,
    float_bytes,
    layer_plan,
    limits_for,
    metadata_for,
    outputs_of,
    sampled_batches,
    save_float_model,
    single_items,
)
from cbp_compress.store import Record
from cbp_compress.tasks.kinds import HEADS, in_words
from cbp_compress.tasks.losses import SAMPLED_ITEMS, find_quantities
from cbp_compress.tasks.quantities import Quantity
from cbp_compress.tasks.values import Values

_ROUNDED_ON = 8  # images that tell how much precision the scales need


def _read(context: Context) -> FloatModel:
    config, path = context.config, str(context.snapshot or context.config.checkpoint)
    try:
        return load_model(path, config.arch, config.key, config.trust_pickle, context.report, HEADS)
    except NeedsFactory as error:
        draft, text = context.store.path("arch.py"), error.draft.encode()
        while draft.exists() and read_bytes(draft) != text:  # one that the user has edited stays
            draft = draft.with_stem(f"{draft.stem}_new")
        context.store.write(draft.name, text)
        raise InputError(
            f"{error} A factory for it is drafted: check its lines marked CHECK, "
            f"and then add --arch {quoted(Path(f'{draft}:Net'))}"
        ) from None


def _shown_names(context: Context, names: tuple[str, ...], outputs: int) -> list[str]:
    if outputs != 1000 or names not in ((), tuple(imagenet_ids())):
        return list(names)
    if not names:
        context.report("Naming the 1000 outputs as ImageNet's classes. --classes gives other names.")
    return list(catalogue.published("resnet18")[0].meta["categories"])


def _model_and_source(context: Context) -> tuple[FloatModel, Source]:
    given, path = context.caller.given, Path(context.config.checkpoint)
    if given and given.model:
        loaded = replace(given.model, module=copy.deepcopy(given.model.module))  # which is moved to the device
        return loaded, source_for(context, loaded)
    if not is_onnx(path):
        loaded = _read(context)
        context.report(f"Architecture: {loaded.arch}" + f", for {loaded.task}" * (loaded.task != IMAGE_CLASSES))
        return loaded, source_for(context, loaded)
    return onnx_model_and_source(context, path)


def _tried_plan(
    context: Context, model: nn.Module, splits: Splits | None
) -> tuple[list[PlannedLayer], list[str], Sizes]:
    """Once the export is known to work: the plan, the weights that no output depends on, and the file's sizes."""
    config, source, plan = context.config, context.source, layer_plan(context, model)
    check_onnx_size(model, plan, config.storage)
    keys, metadata = [layer.key for layer in plan], metadata_for(context, model)
    warn = warnings.warn if context.caller.given else context.report
    trial = try_export(model, example_for(source), keys, source.free_axes, metadata, warn)
    if unread := [key for key in keys if key not in trial.metadata.layers]:
        plan = layer_plan(context, model, unread)
    if config.has_limit:
        limit = config.max_download or config.max_bytes
        within = f", within {limit:,} bytes" if limit else ""
        context.report(f"Each of {len(plan)} layers gets its bits before training{within}.")
    else:
        kept = [layer_name(layer.key) for layer in plan if layer.scheme is None]
        context.report(
            f"Constraining {len(plan) - len(kept)} of {len(plan)} layers"
            + (f", all but {some(kept)}." if kept else ".")
        )
    if NEED_C & set(config.format) or config.activations == "int8":
        check_supported(trial, context.report)
    if "web" in config.format:
        check_web(trial)
    if "mcu" in config.format:
        check_firmware(trial)
    exact, shipped = (
        with_float_weights(trial, model),
        replace(trial, files=side_files(context.library_files, trial.metadata)),
    )
    # Nothing tells how much rounding a branch that no call took would bear.
    is_rounded = config.has_limit and not (trial.metadata.calls and trial.metadata.calls.unreached)
    inputs = source.example() if is_rounded else None
    if is_rounded and splits and isinstance(source, ImageSource):  # its example is noise, on which outputs may be blank
        inputs = next(
            (tuple(x.numpy() for x in each) for each in sampled_batches(source, splits.train, _ROUNDED_ON)), inputs
        )
    sizes = measure_sizes(shipped, exact, dict(model.named_parameters()), inputs)
    limits_for(config, model, plan, sizes)
    release_memory(float_bytes(model))
    save_float_model(context.store, model, exact)
    return plan, unread, sizes


def _quantities(context: Context, model: nn.Module, splits: Splits, is_judged_by_them: bool) -> tuple[Quantity, ...]:
    items = single_items(context.source, splits.train, SAMPLED_ITEMS)
    quantities = context.gather(find_quantities(model, items))[0]
    if is_judged_by_them and (parts := [each.name for each in quantities if each.axis]):
        context.report(f"These differ in kind or size, and are judged each by itself: {'; '.join(parts)}.")
    return quantities


def _baseline(context: Context, model: nn.Module, splits: Splits, guessed_view: bool, guessed_order: bool) -> Record:
    """The float model's figures, and what they say of the assumptions."""
    source, task = context.source, context.task
    outputs = context.float_writer() if isinstance(source, WritingSource) else outputs_of(context, model)
    kept = context.answers({"float": outputs}, splits.val, "Measuring float")
    context.store.write_arrays("float-classes.npz", kept)
    figures, hint, doubts, notes = task.figures(kept["float"], splits.val), None, list[str](), list[str]()
    if measured := in_words(figures):
        context.report(f"Float model: {measured} on {figures['images']} {source.noun}.")
    if isinstance(source, ImageSource) and guessed_view and splits.val.labels is not None and context.store.is_writer:
        labelled = splits.val if splits.train.labels is None else splits.train
        assert isinstance(labelled, Images)
        hint, doubts = assumptions.check_preprocessing(context.config, task.predictor(outputs), labelled, source.view)
    if guessed_order and splits.val.labels is not None:
        note, more = assumptions.check_class_order(splits.classes, kept["float"][:, 0], splits.val.labels)
        notes, doubts = [note], doubts + more
    for said in filter(None, [hint, *notes]):
        context.report(said)
    return figures | {"preprocessing_hint": hint, "doubts": doubts, "notes": notes}


def _folder(context: Context) -> Path | None:
    return folder_of(context.snapshot or Path(context.config.checkpoint))


def _unchecked(context: Context, loaded: FloatModel, splits: Splits | None) -> Record:
    """Warnings of what could not be checked."""
    config, source, assumed, found = context.config, context.source, None, list[str]()
    has_labels = bool(splits and splits.val.labels is not None)
    if isinstance(source, ImageSource) and loaded.guessed:
        if splits and not has_labels and loaded.has_no_convention:
            assumptions.require_scaling(config)
        assumed = assumptions.assumed_preprocessing(config, source.view, loaded.knows_scaling)
    if loaded.config and (folder := _folder(context)):
        found += filter(None, [hold_to_library(folder, loaded)])
        if loaded.task == TEXT_EMBEDDING and not (folder / "modules.json").is_file():
            context.report("The folder has no modules.json to name a pooling, so the embedding is the tokens' mean.")
    for warning in [*found, *[assumed] * bool(assumed and not has_labels)]:
        context.report(str(warning))
    return {"warnings": found, "assumed_preprocessing": assumed}


def perform(context: Context) -> Record:
    config, given, (loaded, source) = context.config, context.caller.given, _model_and_source(context)
    context.source = source
    data = None if config.data is None else source.taken(context.data())
    if "hub" in config.format:
        check_hub_export(loaded.text.files if loaded.text else {})
    model, output_name, task, outputs = task_of_model(context, loaded)
    refuse_for_model(context.caller.chosen, source.takes, task.kind, loaded.arch)

    named = read_classes(Path(config.classes), outputs) if config.classes else given.classes if given else ()
    known, splits = named or (loaded.classes if len(loaded.classes) == outputs else ()), None
    if data:
        splits = data.for_training(outputs, known, config.seed, context.report)
        refuse_for_model(context.caller.chosen, source.takes, task.kind, loaded.arch, task.has_truth(splits.val))
    names, unchecked = splits.classes if splits else known, _unchecked(context, loaded, splits)
    classes = list(names or loaded.classes) if loaded.text or not outputs else _shown_names(context, names, outputs)
    quantities = (
        _quantities(context, model, splits, isinstance(task, Values)) if splits and task.outputs_used is None else ()
    )
    context.task = replace(task, classes=classes, quantities=quantities, source=source)
    release_memory(float_bytes(model))
    if isinstance(model, OwnGraph) and splits:
        model, notes = with_what_stays_float(context, model, splits)
        loaded = replace(loaded, notes=(*loaded.notes, *notes))
    if loaded.config and loaded.text and config.is_coded and not config.max_bytes:
        add_input_gains(model)
    plan, unread, sizes = _tried_plan(context, model, splits)

    if isinstance(source, WritingSource) and (folder := _folder(context)):
        context.gather(None)  # the first rank has written float.bin
        hold_writing_to_library(folder, loaded, source)

    record: Record = asdict(Score(None, None, 0, 0)) | {"preprocessing_hint": None, "doubts": [], "notes": []}
    if splits:
        record = _baseline(context, model, splits, loaded.guessed, guessed_order=bool(names) and not known)
    record |= dict.fromkeys(("preprocessing", "text", "inputs", "arrays", "calls")) | {
        "tokenizer_crc32": 0,
        "batch_first": True,
    }
    return (
        record
        | source.record()
        | unchecked
        | {
            "arch": loaded.arch,
            "rate": loaded.rate,
            "notes": [*record["notes"], *loaded.notes],
            "task": loaded.task,
            "commit": context.snapshot and context.snapshot.name,
            "config": loaded.config,
            "bytes": Path(config.checkpoint).stat().st_size if loaded.arch in (ONNX, OWN_GRAPH) else float_bytes(model),
            "outputs": outputs,
            "output": task.kind,
            "output_name": output_name,
            "quantities": list(map(asdict, quantities)),
            "label_names": list(names),
            "classes": classes,
            "whole_queries": True,
            "layers": [
                {
                    "name": layer_name(x.key),
                    "weights": x.weights,
                    "scheme": x.scheme and x.scheme.name,
                    "kept": x.kept_because or None,
                }
                for x in plan
            ],
            "unread": unread,
            "sizes": asdict(sizes),
        }
    )
