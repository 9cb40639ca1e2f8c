"""The loss C: labels, the teacher's logits, and the teacher's block outputs."""

from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.method.recipes import Recipe
from cbp_compress.training.blocks import find_blocks, hooked
from cbp_compress.training.hardware import Hardware, logits_of


class _RelativeError(torch.autograd.Function):
    """|x - target|² / |target|², whose gradient is 2 (x - target) / |target|².

    Written out, it takes a third of autograd's passes over activations, which are large.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, target: Tensor) -> Tensor:
        difference = x - target
        energy: Tensor = torch.linalg.vector_norm(target).float().square().clamp_min(1e-12 * target.numel())
        ctx.save_for_backward(difference, energy)
        error: Tensor = torch.linalg.vector_norm(difference).float().square()
        return error / energy

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        difference, energy = ctx.saved_tensors
        return difference * (gradients[0] * 2 / energy), None


def distillation_loss(logits: Tensor, teacher_logits: Tensor, temperature: float) -> Tensor:
    """T² KL(teacher || student), with both softened by T."""
    student, teacher = (F.log_softmax(each / temperature, dim=1) for each in (logits, teacher_logits))
    return temperature**2 * F.kl_div(student, teacher, reduction="batchmean", log_target=True)


class Objective(nn.Module):
    """The student with its loss, as one module for DistributedDataParallel and torch.compile to wrap."""

    def __init__(
        self, student: nn.Module, teacher: nn.Module | None, recipe: Recipe, example: Tensor, hardware: Hardware
    ):
        super().__init__()
        self.student, self.recipe, self.hardware = student, recipe, hardware
        self.teachers = [] if teacher is None else [teacher]  # in a list, so that it is no submodule
        self.outputs: list[Tensor] = []
        self.hooks = ExitStack()
        if teacher is not None and recipe.block_weight:
            blocks = find_blocks(student, example)
            for model in (student, teacher):
                self.hooks.enter_context(hooked(model, blocks, self._keep))

    def _keep(self, name: str, module: nn.Module, inputs: Any, output: Tensor) -> None:
        self.outputs.append(output)

    def _run(self, model: nn.Module, inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
        with self.hardware.autocast():
            logits = logits_of(model(inputs))
        outputs, self.outputs = self.outputs, []
        return logits, outputs

    def forward(self, inputs: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        """The loss, and the share of the batch that got its label, or without labels the teacher's class."""
        logits, outputs = self._run(self.student, inputs)
        loss = logits.new_zeros(())
        share = 1.0 if labels is None else self.recipe.logit_weight
        if labels is not None:
            loss = (1 - share) * F.cross_entropy(logits, labels)
        for teacher in self.teachers:
            with torch.no_grad():
                teacher_logits, targets = self._run(teacher, inputs)
            loss = loss + share * distillation_loss(logits, teacher_logits, self.recipe.temperature)
            for output, target in zip(outputs, targets, strict=True):
                loss = loss + self.recipe.block_weight / len(outputs) * _RelativeError.apply(output, target)
            labels = teacher_logits.argmax(1) if labels is None else labels
        assert labels is not None
        return loss, (logits.argmax(1) == labels).float().mean()
