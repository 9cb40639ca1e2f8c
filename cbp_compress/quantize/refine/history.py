"""Snapshots of a run, for its report."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

POINTS = 40
_ROWS_AT_ONCE = 4096
HISTOGRAM_BINS, HISTOGRAM_RANGE = 105, 1.3125  # every multiple of 1/4 is the centre of a bin


@dataclass(frozen=True)
class Snapshot:
    step: int
    loss: float | None  # like `accuracy`, a mean over the training batches since the last snapshot
    accuracy: float | None
    relative_cfs: float
    window: float  # 1 / g
    histogram: list[float]  # shares of the weights that the CFS is of, in units of their scale


def histogram(latents: Iterable[Tensor]) -> list[float]:
    parts = (part.clamp(-HISTOGRAM_RANGE, HISTOGRAM_RANGE) for x in latents for part in x.split(_ROWS_AT_ONCE))
    counts = [torch.histc(w, HISTOGRAM_BINS, -HISTOGRAM_RANGE, HISTOGRAM_RANGE) for w in parts]
    total = torch.stack(counts).sum(0) if counts else torch.zeros(HISTOGRAM_BINS)
    return [round(share, 6) for share in (total / total.sum().clamp_min(1)).tolist()]


def interval(steps: int) -> int:
    """The steps between snapshots: at most POINTS of them, and not so often that they slow a short run."""
    return max(-(-steps // POINTS), min(10, steps // 4), 1)
