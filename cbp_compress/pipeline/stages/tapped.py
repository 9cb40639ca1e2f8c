"""The train stage of a model that onnxruntime alone runs."""

import time
from dataclasses import replace

import numpy as np
import torch

from cbp_compress.command_lines import duration
from cbp_compress.data.sources.source import Items
from cbp_compress.errors import InputError
from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.torch_models import float_model, job_for, single_items
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.tapped.fitting import TappedFit, size_for, steps_for
from cbp_compress.store import Record
from cbp_compress.units import parse_fit, parse_steps

_MOST_ITEMS, _MOST_BYTES = 4096, 1 << 30  # they are held in memory
_LONGEST_RUN = 256  # calls of one stream: more streams tell more than longer ones
_SEEN_AN_UNSEEN, _TIMED_ITEMS, _ITEMS_TO_WEIGH = 8, 3, 8


def _in_memory(context: Context, model: OwnGraph, items: Items, count: int) -> list[Inputs]:
    kept, size = list[Inputs](), 0
    for item in single_items(context.source, items, count):
        kept.append(item[: _LONGEST_RUN * len(model.form.inputs)])
        if (size := size + sum(x.nbytes for x in kept[-1])) > _MOST_BYTES:
            break
    return kept


def fit_by_taps(context: Context, clock: Clock) -> Record:
    config, store, model, train = context.config, context.store, float_model(context), context.splits.train
    assert isinstance(model, OwnGraph)
    # The last ones are held out, since neighbours are alike. A single item has to serve for both.
    first_held = len(train) - max(1, len(train) // (1 + _SEEN_AN_UNSEEN))
    rest, held = train.subset(np.arange(max(1, first_held))), train.subset(np.arange(first_held, len(train)))
    timed, began = _in_memory(context, model, rest, _TIMED_ITEMS), time.monotonic()
    for item in timed:
        model(*item)
    an_input = (time.monotonic() - began) / len(timed)
    most, layers = min(_MOST_ITEMS, len(rest)), len(model.metadata.layers)
    wanted, cuts = (None, ()) if config.fit is None else parse_fit(str(config.fit))
    if cuts:
        raise InputError("This model's fit has one size throughout. Give --fit a plain number.")
    if store.has("plan.json"):
        size, steps = (store.json("plan.json")[key] for key in ("fit", "steps"))
    else:
        size = size_for(clock.left, an_input, layers, most) if wanted is None else wanted
        size = min(size, most)
        steps = config.steps or steps_for(clock.left, an_input, layers, size)
        store.write_json("plan.json", {"fit": size, "steps": steps})
    seen = _in_memory(context, model, rest, size or _ITEMS_TO_WEIGH)
    unseen = _in_memory(context, model, held, max(2, len(seen) // _SEEN_AN_UNSEEN))
    within = f"{config.steps} steps" if config.steps else f"up to {duration(clock.seconds)}"
    context.report(
        f"Plan: fit to {min(size, len(seen))} {context.source.noun} in {within}, through onnxruntime on the CPU."
    )
    hardware = Hardware(torch.device("cpu"), context.hardware.bfloat16 and context.hardware.device.type == "cpu")
    with context.caller.stop_requests() as stop:
        job, schedule = replace(job_for(context, model, hardware), stop=stop), Schedule(*parse_steps(str(steps)))
        fit = TappedFit(model, job, seen, unseen, size, schedule, None if config.steps else clock, an_input, store)
        found = fit.run()
    repeat = f"--steps {fit.steps} --fit {size}"
    if not config.steps:
        context.report(f"Took {found['steps']} steps; {repeat} repeats it.")
    return found | {
        "tuning_steps": 0,
        "discarded_steps": None,
        "batch_size": 1,
        "repeat": repeat,
        "arguments": {"steps": fit.steps.argument, "fit": size},
        "fit": size,
        "images": len(train),
        "hardware": str(hardware),
        "target": None,
        "synthetic_images": 0,
        **{key: [] for key in ("passes", "history", "augmentations", "unreadable")},
    }
