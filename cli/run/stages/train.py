"""Stage 2: settle the budget, synthesise images if there are none, fit, and train."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

from torch import nn

from cbp_compress.budget.clock import UNLIMITED, Clock
from cbp_compress.budget.fit_sizes import size_for_training
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.phases import Compression, repeating_fit
from cbp_compress.budget.search import measure
from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import FIT, Record, read_json, write_json
from cbp_compress.cli.run.supplies import ImageSupply, supply_for
from cbp_compress.cli.run.synthetic import make_images
from cbp_compress.cli.run.torch_models import example_for, float_model, job_for, limits_for
from cbp_compress.cli.run.verdict import early_warning
from cbp_compress.cli.show.command_lines import duration
from cbp_compress.errors import InputError
from cbp_compress.method.recipes import PAPER_NETWORKS
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.sizes import Sizes
from cbp_compress.ranks import is_leader
from cbp_compress.training.feeds import Feed
from cbp_compress.training.history import HISTOGRAM_RANGE
from cbp_compress.training.synthesis import Synthesis
from cbp_compress.training.trainer import Job, Trainer
from cbp_compress.units import parse_fit, parse_steps

_FIT_SIZE = "effort"  # its key in plan.json since version 1
FAST_EPOCHS, FAST_SECONDS, PAPER_EPOCHS = 10, 1800.0, 1000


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


def _budget(context: Context, job: Job, feed: Feed, began: float) -> tuple[Job, Clock | None]:
    """Only the paper's recipe by epochs watches where they end."""
    settings, per_epoch = context.run.settings, feed.count / feed.size
    if settings.steps:
        return replace(job, schedule=Schedule(*parse_steps(str(settings.steps)))), None
    if settings.epochs and not settings.data:
        raise InputError("Without data there are no epochs to count. Give --time or --steps.")
    if job.recipe.is_paper and not settings.time:
        steps = math.ceil((settings.epochs or PAPER_EPOCHS) * math.ceil(per_epoch))
        return replace(
            job, recipe=replace(job.recipe, epoch_steps=math.ceil(per_epoch)), schedule=Schedule(steps)
        ), None
    if settings.epochs:
        return replace(job, schedule=Schedule(math.ceil(settings.epochs * per_epoch))), None
    most = UNLIMITED if settings.time or not settings.data else math.ceil(FAST_EPOCHS * per_epoch)
    return job, Clock(settings.time or FAST_SECONDS, most, began)


def _compression(context: Context, model: nn.Module, job: Job, clock: Clock | None, earlier: Record) -> Compression:
    settings, loaded = context.run.settings, context.run.stages["load"]
    limits = limits_for(context, model, job.plan, Sizes(**loaded["sizes"])) if "sizes" in loaded else Limits()
    given, cuts = (None, ()) if settings.fit is None else parse_fit(str(settings.fit))
    fit_size, trial_size = earlier.get(_FIT_SIZE, given), earlier.get("trial_size")
    return Compression(
        model, job, context.hardware, limits, fit_size, cuts, clock, context.report, trial_size=trial_size
    )


def _warn_early(context: Context, compression: Compression, sample: Feed) -> None:
    if size := compression.foresee(sample):
        context.report(early_warning(context.run, size))


def _announce(context: Context, compression: Compression, feed: Feed, synthesis: Synthesis | None) -> None:
    settings, clock = context.run.settings, compression.clock
    work = [f"synthesise {synthesis.images} images"] if synthesis else []
    work += ["search for the size"] if settings.target_drop else []
    work += [f"fit to {compression.fit_size} {context.reader.noun}"] if compression.fit_size else []
    work += [
        f"steps of {feed.size} for up to {duration(clock.seconds)} in all"
        if clock
        else f"{compression.job.schedule.steps} steps of {feed.size}"
    ]
    scheme = "entropy-coded" if settings.is_coded else settings.scheme + " or wider" * bool(settings.max_bytes)
    context.report(f"Plan: {', then '.join(work)}; {scheme}, recipe {settings.recipe}, on {context.hardware}.")
    if settings.recipe == "paper" and context.run.stages["load"]["arch"] not in PAPER_NETWORKS:
        context.report("The paper has no hyperparameters for this network: using those of its ResNet-18.")


def _repeat(context: Context, trainer: Trainer, fit_size: int) -> str:
    schedule, fit = trainer.cbp.schedule, repeating_fit(fit_size, trainer)
    usual = 0 if trainer.job.recipe.is_paper else size_for_training(schedule.planned * trainer.feed.size)
    size = f"--max-download {trainer.notes['download']} " if context.run.settings.target_drop else ""
    return f"{size}--steps {schedule}" + (f" --fit {fit}" if fit != usual else "")


def _target(context: Context, trainer: Trainer) -> Record | None:
    """What a run with --target-drop lost on the train images that were set apart, and what its trials did."""
    if not context.run.settings.target_drop:
        return None
    teacher, loss = trainer.loss.teachers[0], trainer.job.output_loss
    measured = measure(trainer.model, teacher, trainer.feed.reserved(), loss, trainer.notes["download"])
    return asdict(measured) | {"trials": trainer.notes["trials"]}


def perform(context: Context) -> Record:
    began, hardware = time.monotonic(), context.hardware
    model = hardware.place(float_model(context), example_for(context.reader))
    job, plan_path, state_path = job_for(context, model), context.path("plan.json"), context.path("training.pt")
    has_begun = plan_path.exists() and (context.run.has_training or context.path(FIT).exists())
    earlier = read_json(plan_path) if hardware.first(has_begun) else {}
    supply = supply_for(context, job.recipe, earlier)
    feed, size = supply.feed(), supply.size
    learns_labels = isinstance(supply, ImageSupply) and context.output in ("logits", "probabilities")
    per_class = feed.count / context.run.stages["load"]["outputs"] if learns_labels else 0
    job, clock = _budget(context, replace(job, recipe=job.recipe.for_data(per_class)), feed, began)
    compression = _compression(context, model, job, clock, earlier)
    if not (supply.synthesises or earlier):
        _warn_early(context, compression, supply.sample())
    supply.settle_augmentations(model)
    feed, kinds = supply.feed(), supply.kinds

    def synthesis_for(fit_size: int) -> Synthesis | None:
        return Synthesis.for_fit(fit_size, context.preprocessing) if supply.synthesises else None

    resuming = hardware.first(state_path.exists())
    if not resuming:
        compression.plan(feed, lambda fit_size: getattr(synthesis_for(fit_size), "work", 0))
    fit_size = compression.fit_size or 0
    planned = {_FIT_SIZE: fit_size, "trial_size": compression.trial_size, "batch_size": size, "augmentations": kinds}
    if is_leader() and not resuming:
        write_json(plan_path, planned)
    synthesis = None if resuming else synthesis_for(fit_size)
    _announce(context, compression, feed, synthesis)

    with _stop_requests() as stop:
        if isinstance(supply, ImageSupply) and supply.synthesises:
            if synthesis:
                compression.fit_size = fit_size = make_images(
                    context,
                    model,
                    fit_size,
                    compression.synthesis_seconds,
                    stop,
                    lambda pixels: _warn_early(context, compression, supply.sample(pixels)),
                )
            if is_leader() and fit_size != planned[_FIT_SIZE]:
                context.report(f"Synthesis is slower than it was timed, so the fit gets {fit_size} images.")
                write_json(plan_path, planned | {_FIT_SIZE: fit_size})
            supply.take(context.splits.train)
            feed = supply.feed()
        trainer = compression.trainer(feed, state_path, context.path(FIT), stop)
        trainer.run(state_path, context.report, stop, compression.clock)
    steps, repeat = trainer.cbp.schedule.steps, _repeat(context, trainer, fit_size)
    if clock:
        context.report(f"Took {steps} steps ({steps * size / feed.count:.3g} epochs); {repeat} repeats it.")
    return {
        "steps": steps,
        "tuning_steps": min(steps, trainer.cbp.schedule.start),
        "discarded_steps": trainer.discarded,
        "batch_size": size,
        "repeat": repeat,
        "fit": fit_size,
        "images": feed.count,
        "synthetic_images": len(context.splits.train) + len(context.splits.val) if supply.synthesises else 0,
        "augmentations": list(kinds),
        "hardware": str(hardware),
        "unreadable": sorted({*supply.unreadable, *trainer.unreadable}),
        "held_out": trainer.held_out,
        "choice": trainer.notes.get("choice", {}),
        "target": _target(context, trainer),
        "histogram_range": HISTOGRAM_RANGE,
        "history": [asdict(point) for point in trainer.history],
    }
