"""The images of a run without data, made batch by batch into synthetic.npz."""

import time
from collections.abc import Callable

import numpy as np
from torch import nn

from cbp_compress.budget.costs import FEWEST_FITTED, lower_effort
from cbp_compress.cli.run.context import Context
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import Interrupted
from cbp_compress.files import write_arrays
from cbp_compress.progress import Progress
from cbp_compress.ranks import is_leader
from cbp_compress.training.synthesis import Synthesis, synthesise
from cbp_compress.training.trainer import SAVE_EVERY


def _plans(effort: int, view: Preprocessing) -> dict[int, Synthesis]:
    """For this effort and, falling, for the lower ones whose images are the first of its own."""
    plans = {effort: Synthesis.for_effort(effort, view)}
    while effort > FEWEST_FITTED:
        plan = Synthesis.for_effort(effort := lower_effort(effort), view)
        if plan.iterations == plans[max(plans)].iterations:
            plans[effort] = plan
    return plans


def make_images(context: Context, model: nn.Module, effort: int, seconds: float, stop: Callable[[], bool]) -> int:
    """Returns the effort that the images go with, which is lower where they would take more than `seconds`.

    Each batch has a seed of its own, so the work is shared among ranks and resumed without a trace.
    """
    hardware, path, began = context.hardware, context.path("synthetic.npz"), time.monotonic()
    made = list(context.arrays(path.name)["pixels"]) if path.exists() else []
    plans, before, saved_at = _plans(effort, context.preprocessing), len(made), began
    plan = plans[effort]
    ticks = len(made) // plan.batch_size * plan.iterations

    def tick() -> bool:
        nonlocal ticks
        ticks += hardware.ranks
        total = plan.batches * plan.iterations
        context.report(Progress("Synthesising images", min(ticks, total), total))
        return stop()

    while len(made) < plan.images:
        seed = (context.run.settings.seed, len(made) // plan.batch_size + hardware.rank)
        parts = hardware.gather(
            (synthesise(model, context.preprocessing, plan, hardware, seed, tick, context.output), stop())
        )
        stopping = any(asked for _, asked in parts)
        if not stopping:  # else they are half made
            made += [image for pixels, _ in parts for image in pixels]
            in_time = len(made) + max(0.0, seconds / (time.monotonic() - began) - 1) * (len(made) - before)
            most = max(in_time, plans[min(plans)].images)
            effort = hardware.gather(max(each for each in plans if plans[each].images <= most))[0]
            plan = plans[effort]
            del made[plan.images :]
        if is_leader() and made and (stopping or len(made) == plan.images or time.monotonic() - saved_at > SAVE_EVERY):
            write_arrays(path, pixels=np.stack(made), held_out=plan.held_out)
            saved_at = time.monotonic()
        if stopping:
            raise Interrupted(
                f"Stopped and saved at {len(made)} of {plan.images} images. Run the same command to go on."
            )
    hardware.gather(None)  # the others read what the leader wrote
    return effort
