"""Stage 2: settle the budget, synthesise images if there are none, fit, and train."""

import math
import time
from dataclasses import asdict, replace
from functools import cache, partial

from cbp_compress import migrations
from cbp_compress.command_lines import duration
from cbp_compress.data.preprocessing import Pixels
from cbp_compress.errors import InputError
from cbp_compress.feeds.feed import Feed
from cbp_compress.feeds.synthesis import Synthesis
from cbp_compress.memory import release_memory
from cbp_compress.method.recipes import PAPER_NETWORKS, Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import BASES, EARLIER_RECORD
from cbp_compress.pipeline.idle_flags import OWN_GRAPH
from cbp_compress.pipeline.stages.more_time import where_it_ended
from cbp_compress.pipeline.stages.supplies import ImageSupply, supply_for
from cbp_compress.pipeline.stages.synthetic import make_images
from cbp_compress.pipeline.stages.tapped import fit_by_taps
from cbp_compress.pipeline.torch_models import example_for, float_model, job_for
from cbp_compress.pipeline.verdict import discarded_note
from cbp_compress.quantize.allocation.target import measure
from cbp_compress.quantize.budget import Budget, size_for_training
from cbp_compress.quantize.clock import UNLIMITED, Clock
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.pace import SMALLEST
from cbp_compress.quantize.quantization import Quantization, foresee
from cbp_compress.quantize.refine.history import HISTOGRAM_RANGE
from cbp_compress.quantize.refine.network import STATE, Network
from cbp_compress.store import PARTS, Record
from cbp_compress.units import parse_fit, parse_steps

_EPOCHS, _FEWEST_STEPS, _SECONDS, _PAPER_EPOCHS = 10, 200, 1800.0, 1000  # of the default budgets
_LEAST_WATCHED_STEPS = 20  # the summed Lagrangian of fewer is mostly noise, so several epochs then count as one


def _budget(config: Config, recipe: Recipe, feed: Feed, began: float, planned: Record) -> tuple[Recipe, Budget]:
    """Only the paper's recipe by epochs watches where they end."""
    per_epoch, steps, clock = feed.count / feed.size, Schedule(1), None
    if config.steps:
        steps = Schedule(*parse_steps(str(config.steps)))
    elif config.epochs and not config.data:
        raise InputError("Without data there are no epochs to count. Give --time or --steps.")
    elif recipe.is_paper and not config.time:
        epoch = math.ceil(per_epoch)
        recipe = replace(recipe, epoch_steps=epoch * math.ceil(_LEAST_WATCHED_STEPS / epoch))
        steps = Schedule(math.ceil((config.epochs or _PAPER_EPOCHS) * epoch))
    elif config.epochs:
        steps = Schedule(math.ceil(config.epochs * per_epoch))
    else:
        most = UNLIMITED if config.time or not config.data else max(_FEWEST_STEPS, math.ceil(_EPOCHS * per_epoch))
        clock = Clock(config.time or _SECONDS, most, began)
    size, cuts = (None, ()) if config.fit is None else parse_fit(str(config.fit))
    size = size if planned.get("fit") is None else planned["fit"]
    return recipe, Budget(steps, clock, size, cuts, planned.get("trial_size"))


def _announce(context: Context, budget: Budget, feed: Feed, synthesis: Synthesis | None) -> None:
    config, clock = context.config, budget.clock
    may_stop = config.recipe == "paper" and not config.steps
    work = [f"synthesise {synthesis.images} images"] if synthesis else []
    work += ["search for the size"] if config.target_drop else []
    work += [f"fit to {budget.fit_size} {context.source.noun}"] if budget.fit_size else []
    work += [
        f"steps of {feed.size} for up to {duration(clock.seconds)} in all"
        if clock
        else f"{'up to ' * may_stop}{budget.steps.steps} steps of {feed.size}"
    ]
    scheme = "entropy-coded" if config.is_coded else config.scheme + " or wider" * bool(config.max_bytes)
    context.report(f"Plan: {', then '.join(work)}; {scheme}, recipe {config.recipe}, on {context.hardware}.")
    if config.recipe == "paper" and context.loaded["arch"] not in PAPER_NETWORKS:
        context.report("The paper has no hyperparameters for this network: using those of its ResNet-18.")


def _record(context: Context, network: Network, fit_size: int, before: Record) -> Record:
    """`before` is the record of the finished run that this one went on from, if it did."""
    config, schedule, log, feed = context.config, network.descent.schedule, network.log, network.feed
    fit, target = Schedule(fit_size, log.notes["cuts"]).argument, None
    usual = 0 if network.job.recipe.is_paper else size_for_training(schedule.planned * feed.size)
    repeat = f"--steps {schedule}" + f" --fit {fit}" * (fit != usual)
    is_widened = bool(network.clock) and context.hardware.device.type != "cpu"
    repeat += f" --batch-size {feed.size}" * is_widened
    if config.target_drop and network.teacher:  # what it lost on the train inputs that were set apart
        measured = measure(network.model, network.teacher, feed.reserved(), network.job.loss, log.notes["download"])
        repeat, target = f"--max-download {measured.bytes} {repeat}", asdict(measured) | {"trials": log.notes["trials"]}
    epochs = schedule.steps * feed.size / feed.count
    if network.job.recipe.epoch_steps:  # --steps would not watch the epochs
        repeat = f"--epochs {config.epochs or _PAPER_EPOCHS:g}"
        if schedule.steps < schedule.planned:
            context.report(f"Converged after {schedule.steps} steps ({epochs:.3g} epochs), and stopped there.")
    if before:  # no flags repeat it
        context.report(f"Took {schedule.steps} more steps ({epochs:.3g} epochs).")
    elif network.clock:
        does = "comes near to" if context.loaded.get("generation") else "repeats"  # the clock chose its lessons too
        context.report(f"Took {schedule.steps} steps ({epochs:.3g} epochs); {repeat} {does} it.")
    return {
        "steps": schedule.steps,
        "tuning_steps": min(schedule.steps, schedule.start),
        "discarded_steps": log.discarded,
        "batch_size": feed.size,
        "repeat": None if before else repeat,
        "arguments": {"steps": schedule.argument, "fit": fit} | ({"batch_size": feed.size} if is_widened else {}),
        "fit": before.get("fit", fit_size),
        "can_go_on": bool(fit_size or before) and not config.target_drop,  # without a fit, a new run does far better
        "earlier_seconds": before.get("seconds", 0),
        "seen_inputs": log.notes["fit_inputs"] + schedule.steps * feed.size,
        "images": feed.count,
        "hardware": str(context.hardware),
        "held_out": log.held_out,
        "passes": log.notes["passes"],
        "choice": log.notes["choice"],
        "target": target,
        "histogram_range": HISTOGRAM_RANGE,
        "history": log.history,
    }


def perform(context: Context) -> Record:
    began, config, store, hardware = time.monotonic(), context.config, context.store, context.hardware
    if context.loaded["arch"] == OWN_GRAPH:
        return fit_by_taps(context, Clock(config.time or _SECONDS, UNLIMITED, began))
    model = hardware.place(float_model(context), example_for(context.source)).requires_grad_()
    resuming, has_begun = hardware.first(
        (store.has(STATE), store.has("plan.json") and (context.run.has_training or store.has(PARTS)))
    )
    plan = migrations.training_plan(store.json("plan.json"), config.recipe, context.loaded) if has_begun else {}
    if before := store.json(EARLIER_RECORD) if store.has(EARLIER_RECORD) else {}:
        context.report(f"Going on from the weights of the first {duration(before['seconds'])}.")
        config, plan = replace(config, time=(config.time or 0) - before["seconds"]), plan | {"fit": 0}
    job = job_for(context, model, hardware, migrations.training_state(store.state(STATE, "meta")) if resuming else None)
    supply = supply_for(context, model, job.recipe, config.time or _SECONDS, plan)
    supply.settle_augmentations(model)
    feed, images = supply.feed(), supply if isinstance(supply, ImageSupply) else None
    per_class = feed.count / context.loaded["outputs"] if images and job.loss.has_one_answer else 0
    recipe, budget = _budget(config, job.recipe.for_data(per_class), feed, began, plan)
    job = replace(job, recipe=recipe)
    layout = cache(lambda: Layout(model, job, feed, feed.calibration(SMALLEST)))

    def warn_early(inputs: Feed) -> None:
        if context.caller.early_warning and not recipe.is_paper and (size := foresee(model, job, layout(), inputs)):
            context.report(context.caller.early_warning(context.run, size))

    def synthesis_for(fit_size: int) -> Synthesis | None:
        is_due = not (resuming or before)
        return Synthesis.for_fit(fit_size, images.view) if images and images.synthesises and is_due else None

    def write_plan() -> None:
        planned = {"fit": budget.fit_size, "trial_size": budget.trial_size}
        store.write_json("plan.json", planned | {"batch_size": feed.size, "augmentations": supply.kinds})

    release_memory(context.loaded["bytes"])
    if not (supply.synthesises or plan):
        warn_early(feed)
    if not resuming:
        budget.plan(model, job, feed, layout, lambda fit_size: getattr(synthesis_for(fit_size), "work", 0))
        write_plan()
    _announce(context, budget, feed, synthesis_for(planned := budget.fit_size or 0))
    with context.caller.stop_requests() as stop, hardware.without_tf32():
        if images and synthesis_for(planned):

            def look_at(pixels: Pixels) -> None:
                warn_early(images.feed_of(pixels))

            budget.fit_size = make_images(context, model, images.view, planned, budget.synthesis_seconds, stop, look_at)
            if budget.fit_size != planned:
                context.report(f"Synthesis is slower than it was timed, so the fit gets {budget.fit_size} images.")
                write_plan()
        if images and images.synthesises:
            images.take(context.splits.train)
        quantization = Quantization(model, replace(job, stop=stop), supply.feed(), budget, store)
        network = quantization.run(partial(where_it_ended, context, before, job.plan) if before else None)
    if not config.is_coded and (rebased := network.log.notes["rebased"]):
        store.write_state(BASES, rebased)
    if note := discarded_note(config, record := _record(context, network, budget.fit_size or 0, before)):
        context.report(note)
    return record | {
        "synthetic_images": len(context.splits.train) + len(context.splits.val) if supply.synthesises else 0,
        "augmentations": list(supply.kinds),
        "unreadable": sorted({*supply.unreadable, *network.log.unreadable}),
    }
