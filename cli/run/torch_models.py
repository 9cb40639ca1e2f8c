"""The run's torch models, rebuilt from its folder, and their predictions over all ranks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from cbp_compress.cli.run.context import Context
from cbp_compress.data.batches import SMALL
from cbp_compress.data.images import Images, Indices
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import InputError
from cbp_compress.files import sha256
from cbp_compress.method.cbp import CBP
from cbp_compress.method.recipes import recipe_for
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.models.loading import PICKLED, build_model, load_model
from cbp_compress.models.weights import find_weights
from cbp_compress.progress import silent
from cbp_compress.ranks import is_leader
from cbp_compress.training.hardware import example_input
from cbp_compress.training.trainer import Job, read_state, write_state


def save_weights(context: Context, model: nn.Module, name: str) -> int:
    """A plain state dict. Returns its size on disk, on the rank that writes it."""
    if not is_leader():
        return 0
    write_state(context.path(name), model.state_dict())
    return context.path(name).stat().st_size


def float_model(context: Context) -> nn.Module:
    settings, arch = context.run.settings, context.run.stages["load"]["arch"]
    if arch != PICKLED:
        state = find_weights(read_state(context.path("float.pt")), "", silent).state
        return build_model(settings.arch or arch, state)[0].eval()
    if sha256(Path(settings.checkpoint)) != context.run.sources["checkpoint"]:
        raise InputError(f"{settings.checkpoint} has changed since load, and its module is needed. Restore it.")
    return load_model(settings.checkpoint, None, settings.key, settings.trust_pickle).module


def job_for(context: Context, steps: int, epoch_steps: int | None = None) -> Job:
    settings = context.run.settings
    recipe = recipe_for(settings.recipe, parse_scheme(settings.scheme), context.run.stages["load"]["arch"])
    if not recipe.is_paper and context.preprocessing.size > SMALL:
        recipe = replace(recipe, batch_size=recipe.batch_size // 2)
    chosen: dict[str, Any] = {"batch_size": settings.batch_size, "lr": settings.lr, "epoch_steps": epoch_steps}
    recipe = replace(recipe, **{name: value for name, value in chosen.items() if value is not None})
    return Job(settings.scheme, recipe, steps, settings.keep, settings.layer_schemes, settings.compile)


def trained_model(context: Context) -> tuple[nn.Module, CBP]:
    """On the CPU, in eval mode."""
    model, state = float_model(context), read_state(context.path("training.pt"))["cbp"]
    job = job_for(context, context.run.stages["train"]["steps"])
    return model, job.cbp(model, example_input(context.preprocessing), resume=state)


def best_classes(
    context: Context, models: Mapping[str, nn.Module], images: Images, view: Preprocessing
) -> dict[str, Indices]:
    hardware = context.hardware
    predictors = {
        name: partial(hardware.predict, hardware.place(model, example_input(view))) for name, model in models.items()
    }
    return context.best_classes(predictors, images, view, f"Measuring {' and '.join(models)}")
