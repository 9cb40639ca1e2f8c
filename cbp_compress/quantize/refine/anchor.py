"""BatchNorm that takes the teacher's statistics of the same batch for its anchor.

Frozen statistics leave each flipped weight's shift of the mean in the loss. Live ones add the batch's own noise, which
the teacher does not have. Here the student's batch is brought to where the teacher's stands against its running
statistics. That has neither fault, so batches can be small, and augmented or synthetic.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cbp_compress.packing.module_state import batch_norms

_FEWEST = 16  # values a channel: with fewer, the anchor would do the student's work


class Anchors(TorchFunctionMode):
    """Under it, the teacher runs on a batch and then the student, both in eval mode."""

    def __init__(self, student: nn.Module, teacher: nn.Module) -> None:
        super().__init__()
        self.pairs: list[tuple[Any, Any]] = [
            (norm, teacher.get_submodule(n)) for n, norm in batch_norms(student).items()
        ]
        self.waiting: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        self.seen: dict[int, list[Tensor]] | None = None  # while statistics are being gathered
        self.only_watches = False
        self.places = {
            id(norm.running_mean): (number, norm is pair[0]) for number, pair in enumerate(self.pairs) for norm in pair
        }

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is F.batch_norm and id(args[1]) in self.places and args[0].numel() >= _FEWEST * args[0].shape[1]:
            number, is_student = self.places[id(args[1])]
            if is_student and not self.only_watches:
                return self._anchored(number, args[0])
            _, mean, inverse = torch.native_batch_norm(
                args[0], args[2], None, None, None, True, 0.0, self.pairs[number][1].eps
            )
            if is_student:
                self._note(number, *self.waiting[number].pop(0), mean, inverse)
            else:
                self.waiting[number].append((mean.float(), inverse.float()))
        return func(*args, **(kwargs or {}))

    def _anchored(self, number: int, x: Tensor) -> Tensor:
        (norm, teacher), (true_mean, true_inverse) = self.pairs[number], self.waiting[number].pop(0)
        gain = (teacher.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
        shift = (true_mean - teacher.running_mean) * gain + (norm.bias if norm.affine else 0)
        y, mean, inverse = torch.native_batch_norm(x, gain / true_inverse, shift, None, None, True, 0.0, norm.eps)
        self._note(number, true_mean, true_inverse, mean, inverse)
        return y

    def _note(self, number: int, true_mean: Tensor, true_inverse: Tensor, mean: Tensor, inverse: Tensor) -> None:
        if self.seen is not None:
            self.seen[number].append(torch.stack([true_mean, true_inverse**-2, mean.float(), inverse.float() ** -2]))

    def gather(self, only_watch: bool = False) -> None:
        """With `only_watch`, the student goes by its running statistics meanwhile."""
        self.seen, self.only_watches = defaultdict(list), only_watch

    def settle(self) -> None:
        """Running statistics under which the student does on average what it did since `gather`.

        After only watching, its γ and β make up for the new statistics. Anchoring then starts from what the fit and
        the tuning had found, where it would otherwise undo their gains and shifts.
        """
        for number, seen in (self.seen or {}).items():
            (norm, teacher), (true_mean, true_variance, mean, variance) = self.pairs[number], torch.stack(seen).mean(0)
            ratio = variance / true_variance
            new_mean = mean - (true_mean - teacher.running_mean) * ratio.sqrt()
            new_variance = (teacher.running_var + norm.eps) * ratio
            if self.only_watches:
                if not norm.affine:
                    continue
                gain = norm.weight * (norm.running_var + norm.eps).rsqrt()
                norm.bias.add_(gain * (new_mean - norm.running_mean))
                norm.weight.copy_(gain * new_variance.sqrt())
            norm.running_mean.copy_(new_mean)
            norm.running_var.copy_(new_variance - norm.eps)
        self.seen, self.only_watches = None, False
