"""The smallest download that loses no more than so many points, from a few quick fits at other sizes.

A few hundred inputs tell a loss of one point only roughly, but they tell the divergence well. So the trials are pooled:

    points lost = k × divergence          by labels
    points lost = k × √divergence         by the answers that changed

and the divergence at a size is the predicted loss there, times what the nearest trial measured over what it predicted.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from cbp_compress.data.scoring import agreement, margin
from cbp_compress.feeds.feed import Sample
from cbp_compress.packing.evaluation import evaluating
from cbp_compress.quantize.allocation.rate import Rate
from cbp_compress.tasks.losses import Loss

TRIALS = 3
_USUAL_K = {True: 22.0, False: 25.0}  # a first guess, with labels and without. It counts as one trial.
_CLOSE_ENOUGH = 0.03  # of the size


@dataclass(frozen=True)
class Measured:
    bytes: int
    lost: float  # points
    margin: float  # half its 95% interval
    divergence: float
    inputs: int
    by_labels: bool


def measure(model: nn.Module, teacher: nn.Module, samples: Iterable[Sample], loss: Loss, size: int) -> Measured:
    answers, divergences, labels = [], [], []
    with evaluating(model):
        for sample in samples:
            outputs = model(*sample.inputs), teacher(*sample.inputs)
            answers.append(torch.stack([loss.logits(x).argmax(1, keepdim=True) for x in outputs]).cpu())
            divergences.append(float(loss.divergence(*outputs)))
            labels += [] if sample.labels is None else sample.labels.tolist()
    (own, true), right = torch.cat(answers, 1).numpy(), np.array(labels) if labels else None
    lost = (
        100 - agreement(own, true)
        if right is None
        else 100 * float(np.mean((true[:, 0] == right) * 1 - (own[:, 0] == right)))
    )
    return Measured(
        size, lost, margin(own, true, right), max(1e-12, float(np.mean(divergences))), len(own), bool(labels)
    )


def _size_for(points: float, rate: Rate, tried: Sequence[Measured], by_labels: bool) -> int:
    power, (sizes, losses) = 1.0 if by_labels else 0.5, rate.size_curve()
    lost, spans = (
        points + sum(x.lost for x in tried),
        points / _USUAL_K[by_labels] + sum(x.divergence**power for x in tried),
    )
    divergence = (points / max(lost / spans, _USUAL_K[by_labels] / 4)) ** (1 / power)  # luck can make `lost` negative
    logarithms = np.log(np.maximum.accumulate(losses) + 1e-30)
    wanted = np.log(divergence)
    if tried:
        nearest = min(tried, key=lambda x: abs(np.log(x.divergence / divergence)))
        wanted += np.interp(-nearest.bytes, -sizes, logarithms) - np.log(nearest.divergence)
    return max(rate.smallest(), int(np.interp(wanted, logarithms, sizes)))


def search(
    points: float, rate: Rate, by_labels: bool, trial: Callable[[int, int], Measured]
) -> tuple[int, list[Measured]]:
    """`trial` gets its number and a size. The run itself has more time than any trial, and so does a little better."""
    tried: list[Measured] = []
    size = _size_for(points, rate, tried, by_labels)
    while len(tried) < TRIALS and not any(abs(x.bytes / size - 1) < _CLOSE_ENOUGH for x in tried):
        tried.append(trial(len(tried), size))
        size = _size_for(points, rate, tried, by_labels)
    return size, tried
