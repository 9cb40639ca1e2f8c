"""The inputs of a model that generates, which its float model writes. They are kept, so that a rerun has the same."""

import math
import time
from collections import defaultdict

import numpy as np

from cbp_compress.data.sources.source import Arrays
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.pipeline.context import Context
from cbp_compress.progress import Progress
from cbp_compress.quantize.pace import SMALLEST
from cbp_compress.units import parse_fit, parse_steps

LESSONS, BEYOND = "lessons.npz", "absent-tokens.npz"
_TIME_SHARE = 0.2  # the fit takes some three times as long for a lesson as the float model took to write it


def _wanted(context: Context, source: WritingSource, batch_size: int) -> int:
    """With a number of steps there is no clock, and they get a new batch each."""
    config = context.config
    if not config.steps:
        return source.most_lessons
    trained = parse_steps(str(config.steps))[0] * batch_size
    return min(source.most_lessons, trained + max(SMALLEST, parse_fit(str(config.fit))[0] if config.fit else trained))


def _write(context: Context, source: WritingSource, batch_size: int, seconds: float) -> None:
    began, wanted = time.monotonic(), _wanted(context, source, batch_size)
    beyond = source.beyond_the_data(context.splits.val).items()
    context.store.write_batches(BEYOND, {k: [tuple(x[None] for x in lesson) for lesson in each] for k, each in beyond})
    groups, count = defaultdict[object, list[Arrays]](list), 0
    for some in source.lessons(context.splits.train, np.random.default_rng([context.config.seed, 7])):
        for lesson in some:
            groups[tuple(x.shape for x in lesson)].append(lesson)
        count, share = count + len(some), (time.monotonic() - began) / (_TIME_SHARE * seconds)
        foreseen = max(count, min(wanted, int(count / share) if share else wanted))
        context.report(Progress("The float model writes", count, foreseen))
        if count >= wanted or (share >= 1 and count >= SMALLEST):
            break
    context.store.write_batches(LESSONS, {"": (tuple(map(np.stack, zip(*x, strict=True))) for x in groups.values())})


def lessons_for(context: Context, source: WritingSource, batch_size: int, seconds: float) -> list[Arrays]:
    """`seconds` are those of the whole stage, unless it has a number of steps."""
    if context.store.is_writer and not context.store.has(LESSONS):
        _write(context, source, batch_size, math.inf if context.config.steps else seconds)
        context.close_float_file()
    context.gather(None)
    return [lesson for batch in context.store.batches(LESSONS)[""] for lesson in zip(*batch, strict=True)]
