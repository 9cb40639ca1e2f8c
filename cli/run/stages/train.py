"""Stage 2: settle the budget, synthesise images if there are none, and train."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

import numpy as np
from torch import nn

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record, read_json, write_json
from cbp_compress.cli.run.torch_models import float_model, job_for
from cbp_compress.cli.show.command_lines import duration
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages, Images
from cbp_compress.errors import InputError, Interrupted
from cbp_compress.files import write_arrays
from cbp_compress.method.recipes import PAPER_NETWORKS
from cbp_compress.progress import Progress, silent
from cbp_compress.ranks import is_leader
from cbp_compress.training.budget import measure_costs, steps_within
from cbp_compress.training.hardware import example_input
from cbp_compress.training.history import HISTOGRAM_RANGE
from cbp_compress.training.synthesis import Synthesis, synthesise
from cbp_compress.training.trainer import SAVE_EVERY, Trainer, read_state

FAST_EPOCHS, FAST_SECONDS, PAPER_EPOCHS = 10, 1800.0, 1000
_UNLIMITED = 10**8


@contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C or SIGTERM asks to stop at the next step. A second Ctrl-C stops at once."""
    asked = threading.Event()

    def ask(number: int, frame: object) -> None:
        if asked.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        asked.set()

    before = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked.is_set
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _batches(context: Context, images: Images) -> tuple[Batches, list[str]]:
    settings, recipe, ranks = context.run.settings, job_for(context, 1).recipe, context.hardware.ranks
    if recipe.is_paper and images.labels is None:
        raise InputError("The paper's recipe learns from labels. Give labelled --data, or use --recipe fast.")
    if recipe.batch_size % ranks or recipe.batch_size < 2 * ranks:
        raise InputError(f"A batch of {recipe.batch_size} does not split over {ranks} ranks. Change --batch-size.")
    batches = Batches(
        images, context.preprocessing, recipe.batch_size, settings.seed, settings.augment, workers=settings.workers
    )
    return batches.cached(context.report if settings.data else silent)


def _plan(context: Context, model: nn.Module, batches: Batches, began: float) -> Record:
    """Any budget as a step count. Only the paper's recipe by epochs watches where they end."""
    settings, synthetic = context.run.settings, context.run.settings.data is None
    per_epoch = len(batches.images) / batches.size
    if settings.steps:
        return {"steps": settings.steps, "epoch_steps": None}
    if settings.epochs and synthetic:
        raise InputError("Without data there are no epochs to count. Give --time or --steps.")
    if settings.recipe == "paper" and not settings.time:
        epoch_steps = math.ceil(per_epoch)
        return {"steps": math.ceil((settings.epochs or PAPER_EPOCHS) * epoch_steps), "epoch_steps": epoch_steps}
    if settings.epochs:
        return {"steps": math.ceil(settings.epochs * per_epoch), "epoch_steps": None}

    seconds = settings.time or FAST_SECONDS
    job = job_for(context, _UNLIMITED if settings.time or synthetic else math.ceil(FAST_EPOCHS * per_epoch))
    context.report("Timing a few steps to plan the run.")
    costs = measure_costs(model, batches, job, context.hardware, seconds, context.path(".trial.pt"), synthetic)
    spent = context.hardware.gather(time.monotonic() - began)[0]
    steps = steps_within(seconds - spent, costs, job, batches)
    return {"steps": steps, "epoch_steps": None, "seconds": spent + costs.total(replace(job, steps=steps), batches)}


def _announce(context: Context, plan: Record, batches: Batches, synthesis: Synthesis | None) -> None:
    settings, steps = context.run.settings, plan["steps"]
    work = f"{steps} steps of {batches.size}"
    if synthesis:
        work = f"synthesise {synthesis.images} images, then {work}"
    else:
        work += f" ({steps * batches.size / len(batches.images):.3g} epochs)"
    estimate = f" About {duration(plan['seconds'])}; --steps {steps} repeats it." if "seconds" in plan else ""
    context.report(f"Plan: {work}, {settings.scheme}, recipe {settings.recipe}, on {context.hardware}.{estimate}")
    if settings.recipe == "paper" and context.run.stages["load"]["arch"] not in PAPER_NETWORKS:
        context.report("The paper has no hyperparameters for this network: using those of its ResNet-18.")


def _synthesise(context: Context, model: nn.Module, plan: Synthesis, stop: Callable[[], bool]) -> None:
    """Each batch has a seed of its own, so the work is shared among ranks and resumed without a trace."""
    hardware, path, saved_at = context.hardware, context.path("synthetic.npz"), time.monotonic()
    made = list(context.arrays(path.name)["pixels"]) if path.exists() else []
    ticks = len(made) // plan.batch_size * plan.iterations

    def tick() -> bool:
        nonlocal ticks
        ticks += hardware.ranks
        total = plan.batches * plan.iterations
        context.report(Progress("Synthesising images", min(ticks, total), total))
        return stop()

    while len(made) < plan.images:
        seed = (context.run.settings.seed, len(made) // plan.batch_size + hardware.rank)
        parts = hardware.gather((synthesise(model, context.preprocessing, plan, hardware, seed, tick), stop()))
        stopping = any(asked for _, asked in parts)
        if not stopping:  # else they are half made
            made = [*made, *(image for pixels, _ in parts for image in pixels)][: plan.images]
        if is_leader() and made and (stopping or len(made) == plan.images or time.monotonic() - saved_at > SAVE_EVERY):
            write_arrays(path, pixels=np.stack(made), held_out=plan.held_out)
            saved_at = time.monotonic()
        if stopping:
            raise Interrupted(
                f"Stopped and saved at {len(made)} of {plan.images} images. Run the same command to go on."
            )
    hardware.gather(None)  # the others read what the leader wrote


def perform(context: Context) -> Record:
    began, hardware, view = time.monotonic(), context.hardware, context.preprocessing
    model, synthetic = hardware.place(float_model(context), example_input(view)), context.run.settings.data is None
    # Until there are synthetic images, noise stands in for them in the timing.
    noise = np.random.default_rng(0).integers(256, size=(64, view.size, view.size, view.channels), dtype=np.uint8)
    batches, unreadable = _batches(context, ArrayImages(noise, None) if synthetic else context.splits.train)
    for message in unreadable:
        context.report(f"{message} It is left out.")

    plan_path, state_path = context.path("plan.json"), context.path("training.pt")
    planned = hardware.gather(plan_path.exists() and context.run.has_training)[0]
    plan = read_json(plan_path) if planned else _plan(context, model, batches, began)
    if is_leader():
        write_json(plan_path, plan)
    synthesis = Synthesis.for_training(plan["steps"] * batches.size, view) if synthetic else None
    _announce(context, plan, batches, synthesis)

    with _stop_requests() as stop:
        if synthesis:
            _synthesise(context, model, synthesis, stop)
            batches, _ = _batches(context, context.splits.train)
        saved = read_state(state_path) if state_path.exists() else None
        trainer = Trainer(model, batches, job_for(context, plan["steps"], plan["epoch_steps"]), hardware, saved)
        if saved:
            context.report(f"Resuming at step {trainer.done} of {plan['steps']}.")
        del saved
        trainer.run(state_path, context.report, stop)
    return {
        "steps": plan["steps"],
        "batch_size": batches.size,
        "synthetic_images": synthesis.images if synthesis else 0,
        "hardware": str(hardware),
        "unreadable": sorted({*unreadable, *trainer.unreadable}),
        "histogram_range": HISTOGRAM_RANGE,
        "history": [asdict(point) for point in trainer.history],
    }
