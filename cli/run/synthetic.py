"""The images of a run without data, made batch by batch into synthetic.npz."""

import time
from collections.abc import Callable

import numpy as np
from torch import nn

from cbp_compress.cli.run.context import Context
from cbp_compress.errors import Interrupted
from cbp_compress.files import write_arrays
from cbp_compress.progress import Progress
from cbp_compress.ranks import is_leader
from cbp_compress.training.synthesis import Synthesis, synthesise
from cbp_compress.training.trainer import SAVE_EVERY


def make_images(context: Context, model: nn.Module, plan: Synthesis, stop: Callable[[], bool]) -> None:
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
        parts = hardware.gather(
            (synthesise(model, context.preprocessing, plan, hardware, seed, tick, context.output), stop())
        )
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
