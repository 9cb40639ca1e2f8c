"""The images of a run without data, made batch by batch into synthetic.npz."""

import time
from collections.abc import Callable

import numpy as np
from torch import nn

from cbp_compress.data.preprocessing import Pixels, Preprocessing
from cbp_compress.errors import Interrupted
from cbp_compress.feeds.synthesis import SetStatistics, Synthesis, synthesise
from cbp_compress.pipeline.context import Context
from cbp_compress.progress import Progress
from cbp_compress.quantize.pace import sizes_up_to
from cbp_compress.quantize.refine.network import SAVE_EVERY
from cbp_compress.store import Store

_FILE = "synthetic.npz"


def _plans(fit_size: int, view: Preprocessing) -> dict[int, Synthesis]:
    """For this size and, falling, for the smaller ones whose images are the first of its own."""
    plans = {size: Synthesis.for_fit(size, view) for size in sizes_up_to(fit_size)}
    return {size: plan for size, plan in plans.items() if plan.iterations == plans[fit_size].iterations}


def _saved(store: Store) -> tuple[list[Pixels], SetStatistics]:
    arrays = store.arrays(_FILE) if store.has(_FILE) else {}
    return list(arrays.get("pixels", ())), SetStatistics(int(arrays.get("batches", 0)), arrays.get("moments"))


def make_images(
    context: Context,
    model: nn.Module,
    view: Preprocessing,
    fit_size: int,
    seconds: float,
    stop: Callable[[], bool],
    after_first: Callable[[Pixels], None],
) -> int:
    """Returns the fit's size that the images go with, which is smaller where they would take more than `seconds`.

    Each batch has a seed of its own, so the work is shared among ranks and resumed without a trace.
    """
    hardware, (made, statistics) = context.hardware, _saved(context.store)
    plans, before = _plans(fit_size, view), len(made)
    plan, began = plans[fit_size], time.monotonic()
    ticks, saved_at = len(made) // plan.batch_size * plan.iterations, began

    def tick() -> bool:
        nonlocal ticks
        ticks += hardware.ranks
        total = plan.batches * plan.iterations
        context.report(Progress("Synthesising images", min(ticks, total), total))
        return stop()

    while len(made) < plan.images:
        seed = (context.config.seed, len(made) // plan.batch_size + hardware.rank)
        parts = hardware.gather(
            (*synthesise(model, view, plan, hardware, seed, statistics, tick, context.task.loss()), stop())
        )
        stopping = any(asked for _, _, asked in parts)
        if not stopping:  # else they are half made
            if not made:
                paused = time.monotonic()
                after_first(parts[0][0])
                began += time.monotonic() - paused
            for pixels, moments, _ in parts:
                made, statistics = [*made, *pixels], statistics.with_batch(moments)
            in_time = len(made) + max(0.0, seconds / (time.monotonic() - began) - 1) * (len(made) - before)
            most = max(in_time, plans[min(plans)].images)
            fit_size = hardware.first(max(each for each in plans if plans[each].images <= most))
            plan = plans[fit_size]
            del made[plan.images :]
        if made and (stopping or len(made) == plan.images or time.monotonic() - saved_at > SAVE_EVERY):
            kept = {} if statistics.moments is None else {"batches": statistics.batches, "moments": statistics.moments}
            context.store.write_arrays(_FILE, {"pixels": np.stack(made), "held_out": plan.held_out} | kept)
            saved_at = time.monotonic()
        if stopping:
            raise Interrupted(
                f"Stopped and saved at {len(made)} of {plan.images} images. Run the same command to go on."
            )
    hardware.gather(None)  # the others read what the leader wrote
    return fit_size
