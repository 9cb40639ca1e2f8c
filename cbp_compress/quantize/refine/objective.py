"""The loss C, from the teacher's outputs (Hinton et al., 2015), the labels, and the outputs y of the teacher's blocks:

C = s KL(teacher || student) + (1 - s) cross-entropy + b Σ share_i |ŷ_i - y_i|² / |y_i|²

In a long run, b falls as `block_share` in recipes.py has it.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.graph.blocks import hooked
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.hardware import Hardware
from cbp_compress.method.recipes import Recipe
from cbp_compress.packing.evaluation import Inputs, tensors_in
from cbp_compress.quantize.refine.anchor import Anchors
from cbp_compress.tasks.losses import Loss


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


class Objective(nn.Module):
    """The student with its loss, as one module for DistributedDataParallel to wrap."""

    def __init__(
        self,
        student: nn.Module,
        teacher: nn.Module | None,
        blocks: list[str],
        loss: Loss,
        recipe: Recipe,
        hardware: Hardware,
    ):
        super().__init__()
        self.student, self.loss, self.recipe, self.hardware = student, loss, recipe, hardware
        self.teachers = [] if teacher is None else [teacher]  # in a list, so that it is no submodule
        self.anchors = None if teacher is None else Anchors(student, teacher)
        self.block_share = torch.ones((), device=hardware.device)  # of b: a tensor, so that a CUDA graph follows it
        self.outputs: list[Tensor] | None = None  # of the blocks, while `run` runs
        self.hooks = ExitStack()  # set once, or torch.compile would start over at every step
        for model in (student, *self.teachers):
            self.hooks.enter_context(hooked(model, blocks, self._keep))

    def _keep(self, name: str, module: nn.Module, inputs: Any, output: Tensor) -> None:
        if self.outputs is not None:
            self.outputs.append(output)

    def run(self, model: nn.Module, inputs: Inputs, anchored: bool = True) -> tuple[Any, list[Tensor]]:
        self.outputs = outputs = list[Tensor]()
        with ExitStack() as stack:
            stack.callback(setattr, self, "outputs", None)
            stack.enter_context(self.hardware.autocast())
            modes = (
                self.anchors if anchored else None,
                FastDepthwise() if torch.is_grad_enabled() and inputs[0].is_cpu else None,
                self.loss.precision(),
            )
            for mode in filter(None, modes):
                stack.enter_context(mode)
            return model(*inputs), outputs

    @torch.no_grad()
    def settle(self, batches: Iterable[Inputs], only_watch: bool = False) -> None:
        """Give the student's BatchNorms the running statistics that go with its weights."""
        if self.anchors and self.anchors.pairs:
            self.anchors.gather(only_watch)
            for inputs in batches:
                for model in (*self.teachers, self.student):
                    self.run(model, inputs)
            self.anchors.settle()

    def forget_the_batch(self) -> None:
        """After a pass that has failed half-way."""
        if self.anchors:
            self.anchors.waiting.clear()

    def adopt_statistics(self, batches: Iterable[Inputs]) -> None:
        """Before the first anchored step. The student's outputs stay as they are."""
        self.settle(batches, only_watch=True)

    def of_outputs(self, output: Any, target: Any, labels: Tensor | None) -> Any:
        share = 1.0 if labels is None else self.recipe.logit_weight if self.teachers else 0.0
        loss: Any = share * self.loss.divergence(output, target, self.recipe.temperature) if share else 0.0
        if labels is not None and share < 1:
            loss = loss + (1 - share) * F.cross_entropy(self.loss.logits(output), labels)
        return loss

    def forward(self, inputs: Inputs, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        """The loss, and the share of the batch that got its label, or without labels the teacher's class."""
        target, targets = None, list[Tensor]()
        for teacher in self.teachers:
            with torch.no_grad():
                target, targets = self.run(teacher, inputs)
        output, outputs = self.run(self.student, inputs)
        loss = self.of_outputs(output, target, labels)
        # Later blocks weigh more: what they get wrong, nothing after them can mend.
        shares = [number**self.recipe.block_power for number in range(1, len(targets) + 1)]
        for share, own, true in zip(shares, outputs, targets, strict=True):
            weight = self.block_share * (self.recipe.block_weight * share / sum(shares))
            loss = loss + weight * _RelativeError.apply(own, true)
        return loss, self._share_right(output, target, labels)

    def for_tuning(self, inputs: Inputs, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `forward`, by the outputs alone. The blocks' squared errors would draw the gains down."""
        with torch.no_grad():
            target = self.run(self.teachers[0], inputs, anchored=False)[0]
        output = self.run(self.student, inputs, anchored=False)[0]
        return self.loss.for_tuning(output, target), self._share_right(output, target, labels)

    def _share_right(self, output: Any, target: Any, labels: Tensor | None) -> Tensor:
        wanted = self.loss.logits(target).argmax(1) if labels is None else labels
        own = self.loss.logits(output).argmax(1)
        return (own == wanted).float().mean() if len(own) else tensors_in(output)[0].new_zeros((), dtype=torch.float32)
