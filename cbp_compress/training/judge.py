"""What a trained model is judged by: its loss on the held-out inputs, and its entropy-coded size."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cbp_compress.data.scoring import LARGE_ERROR, WARN_ABOVE, agreement, margin
from cbp_compress.hardware import Hardware
from cbp_compress.method.descent import Descent
from cbp_compress.packing.entropy import coded_size
from cbp_compress.packing.evaluation import evaluating, tensors_in, try_model
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.tasks.output_loss import OutputLoss
from cbp_compress.training.feeds import Feed, Sample

_LARGE_CHANGE = 25.0  # percent


@dataclass
class Judge:
    teacher: nn.Module
    feed: Feed
    loss: Callable[[Any, Any, Tensor | None], Tensor]  # of the outputs, the teacher's, and the labels
    hardware: Hardware

    @cached_property
    def _cases(self) -> list[tuple[Sample, Any]]:
        with torch.no_grad(), self.hardware.autocast():
            return [(sample, self.teacher(*sample.inputs)) for sample in self.feed.held_out()]

    def loss_of(self, model: nn.Module) -> float:
        cases = self._cases
        with evaluating(model), self.hardware.autocast():
            losses = [float(self.loss(model(*sample.inputs), target, sample.labels)) for sample, target in cases]
        return self.hardware.first(sum(losses) / len(losses))


def coded_bytes(descent: Descent) -> int:
    """Of the layers' weights alone."""
    matrices = [layer.codes().flatten(1).cpu().numpy() for layer in descent.layers]
    matrices += [PackedTensor.int8(weight.detach().cpu().numpy()).symbols() for weight in descent.kept]
    return sum(map(coded_size, matrices))


class Verdict(NamedTuple):
    error: float  # the outputs' squared error, as a share of their variance
    text: str
    is_large: bool


def judge_outputs(model: nn.Module, teacher: nn.Module, samples: Iterable[Sample], classifies: bool) -> Verdict:
    """`model` is on the CPU. Unless the caller knows that it `classifies`, its changed answers alone raise no alarm."""
    errors, missed, varying, answers = [], 0.0, 0.0, []
    for sample in samples:
        own = tensors_in(try_model(model, tuple(x.cpu() for x in sample.inputs)))
        true = [x.cpu() for x in tensors_in(try_model(teacher, sample.inputs))]
        errors.append(float(OutputLoss().divergence(own, true)))
        # A constant that is the same for every input is easy to get right, and must not hide the error.
        x, y = next((x, y) for x, y in zip(own, true, strict=True) if y.is_floating_point())
        missed, varying = missed + float((x - y).square().sum()), varying + float((y - y.mean(0)).square().sum())
        if y.ndim == 2 and y.shape[1] > 1:
            answers.append(torch.stack([x, y]).argmax(2, keepdim=True))
    share = missed / max(varying, 1e-30)
    text, is_large = (
        f"On held-out inputs, the squared error is {share:.1%} of what varies between them.",
        share > LARGE_ERROR,
    )
    if answers:
        own_answers, true_answers = torch.cat(answers, 1).numpy()
        changed, doubt = 100 - agreement(own_answers, true_answers), margin(own_answers, true_answers, None)
        text += f" The largest output is another on {changed:.1f}% ± {doubt:.1f} of {len(own_answers)}."
        is_large |= changed > WARN_ABOVE if classifies else changed - doubt > _LARGE_CHANGE
    return Verdict(sum(errors) / len(errors), text, is_large)
