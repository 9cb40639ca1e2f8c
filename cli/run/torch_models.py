"""The run's torch models, rebuilt from its folder, and their predictions over all ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from cbp_compress.budget.limits import Limits
from cbp_compress.budget.phases import resumed_job
from cbp_compress.cli.run.context import NETWORK, Context
from cbp_compress.data.outputs import EMBEDDING, VALUES, scored
from cbp_compress.data.readers import ArrayReader, ImageReader, Items, Reader
from cbp_compress.data.scoring import Predict
from cbp_compress.errors import InputError
from cbp_compress.exporters import load_cbp
from cbp_compress.files import sha256
from cbp_compress.fit.journal import read_state, write_state
from cbp_compress.hardware import example_input
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import PlannedLayer, plan_layers
from cbp_compress.method.recipes import recipe_for
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.hub_tasks import OUTPUT_NAMES
from cbp_compress.models.loading import ONNX, PICKLED, build_from_config, build_model, load_model
from cbp_compress.models.output import take_output
from cbp_compress.models.weights import find_weights
from cbp_compress.packing.evaluation import Inputs, output_names, try_model
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.packing.sizes import Sizes
from cbp_compress.progress import silent
from cbp_compress.ranks import is_leader
from cbp_compress.tasks.heads import Kept
from cbp_compress.tasks.output_loss import OutputLoss
from cbp_compress.training.trainer import Job


def save_weights(context: Context, model: nn.Module, name: str) -> int:
    """A plain state dict. Returns its size on disk, on the rank that writes it."""
    if not is_leader():
        return 0
    write_state(context.path(name), model.state_dict())
    return context.path(name).stat().st_size


def float_model(context: Context) -> nn.Module:
    settings, loaded = context.run.settings, context.run.stages["load"]
    if loaded["arch"] == ONNX:
        return OnnxNetwork(load_cbp(context.path(NETWORK))).eval()
    if loaded["arch"] != PICKLED:
        state = find_weights(read_state(context.path("float.pt")), "", silent).state
        config = loaded.get("config")
        model = build_from_config(config, state) if config else build_model(settings.arch or loaded["arch"], state)[0]
    elif sha256(Path(settings.checkpoint)) != context.run.sources["checkpoint"]:
        raise InputError(f"{settings.checkpoint} has changed since load, and its module is needed. Restore it.")
    else:
        model = load_model(settings.checkpoint, None, settings.key, settings.trust_pickle).module
    return (
        model.eval() if context.output in (EMBEDDING, VALUES) else take_output(model.eval(), loaded.get("output_name"))
    )


def example_for(reader: Reader) -> Inputs:
    return (
        (example_input(reader.view),)
        if isinstance(reader, ImageReader)
        else tuple(map(torch.from_numpy, reader.example()))
    )


def metadata_for(model: nn.Module, reader: Reader, kind: str, classes: Sequence[str]) -> Metadata:
    view = reader.view if isinstance(reader, ImageReader) else None
    if isinstance(model, OnnxNetwork):
        return replace(model.metadata, preprocessing=view, classes=tuple(classes), output=kind)
    if isinstance(reader, ArrayReader) or kind == VALUES:
        inputs = tuple(reader.inputs) if isinstance(reader, ArrayReader) else ()
        outputs = output_names(try_model(model, example_for(reader)))
        return Metadata(view, tuple(classes), output=kind, inputs=inputs, outputs=outputs)
    if isinstance(reader, ImageReader):
        return Metadata(reader.view, tuple(classes), output=kind, outputs=OUTPUT_NAMES[:1] if kind == EMBEDDING else ())
    outputs, tokenizer = OUTPUT_NAMES if kind == EMBEDDING else ("logits",), reader.tokenizer
    return Metadata(None, tuple(classes), output=kind, text=tokenizer.form, inputs=tokenizer.inputs, outputs=outputs)


def layer_plan(context: Context, model: nn.Module, reader: Reader, unread: Sequence[str] = ()) -> list[PlannedLayer]:
    settings, device = context.run.settings, next(model.parameters(), torch.empty(0)).device
    example = tuple(x.to(device) for x in example_for(reader))
    return plan_layers(
        model, example, settings.scheme, settings.keep, settings.layer_schemes, settings.has_limit, unread
    )


def limits_for(context: Context, model: nn.Module, plan: Sequence[PlannedLayer], sizes: Sizes) -> Limits:
    settings = context.run.settings
    return Limits.checked(
        model,
        plan,
        sizes,
        settings.scheme,
        settings.activations == "int8",
        max_bytes=settings.max_bytes,
        max_download=settings.max_download,
        points=settings.target_drop,
    )


def job_for(context: Context, model: nn.Module) -> Job:
    """Its schedule is yet to be set."""
    settings, device = context.run.settings, next(model.parameters()).device
    recipe = recipe_for(settings.recipe, parse_scheme(settings.scheme), context.run.stages["load"]["arch"])
    plan, recipe = (
        layer_plan(context, model, context.reader, context.run.stages["load"].get("unread", ())),
        replace(recipe, lr=settings.lr or recipe.lr),
    )
    return Job(
        plan,
        recipe,
        Schedule(1),
        OutputLoss.for_values(model, tuple(x.to(device) for x in example_for(context.reader)))
        if context.output == VALUES
        else OutputLoss.for_output(context.output),
        settings.storage == "int8",
        settings.compile,
        settings.seed,
    )


def trained_model(context: Context) -> Descent:
    """On the CPU, in eval mode."""
    model, saved = float_model(context), read_state(context.path("training.pt"))
    job = resumed_job(job_for(context, model), model, saved)
    return job.descent(model, resume=saved["cbp"])


def predictor(context: Context, model: nn.Module, reader: Reader, kind: str) -> Predict:
    """It gives what `scored` makes of the outputs."""
    placed = context.hardware.place(model, example_for(reader))
    return lambda *inputs: scored(context.hardware.predict(placed, *inputs), kind)


def answers_of(
    context: Context, models: Mapping[str, nn.Module], reader: Reader, items: Items, kind: str
) -> dict[str, Kept]:
    predictors = {name: predictor(context, model, reader, kind) for name, model in models.items()}
    return context.answers(predictors, reader, items, kind, f"Measuring {' and '.join(models)}")
