"""A batch's gradients, in as many parts as the device's memory needs. The parts add up to the same gradients."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from cbp_compress.errors import is_out_of_memory
from cbp_compress.feeds.feed import Sample
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.refine.replay import Replay

StepLoss = Callable[[Inputs, Tensor | None], tuple[Tensor, Tensor]]  # gives the share of right answers too


@dataclass
class BatchParts:
    job: Job
    size: int  # of a part, which is halved for good whenever the memory runs out
    replay: Replay | None = None  # for as long as the batches go whole

    def backward(self, sample: Sample, loss: StepLoss, undo: Callable[[], None]) -> Tensor:
        """Returns the two figures of `loss`. `undo` drops what a pass has left that failed half-way."""
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):
                    work = partial(self._in_parts, loss=loss)
                    return self.replay(work, sample) if self.replay else work(sample)
            except Exception as error:
                self.size, self.replay = min(self.size, len(sample.inputs[0])) // 2, None
                if not (is_out_of_memory(error) and self.job.hardware.can_retry and self.size >= 2):
                    raise
            self.job.report(f"The device's memory ran out, so each batch now goes in parts of {self.size}.")
            undo()

    def _in_parts(self, sample: Sample, loss: StepLoss) -> Tensor:
        count, figures = len(sample.inputs[0]), []
        for part in (slice(start, start + self.size) for start in range(0, count, self.size)):
            inputs = tuple(x[part] for x in sample.inputs)
            own, right = loss(inputs, None if sample.labels is None else sample.labels[part])
            (own * (share := len(inputs[0]) / count)).backward()
            figures.append(torch.stack([own.detach().float(), right]) * share)
        return torch.stack(figures).sum(0)
