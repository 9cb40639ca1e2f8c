"""How a model's outputs are held against the float model's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cbp_compress.data.outputs import ALMOST_ONE, CLASS_KINDS, TINY
from cbp_compress.errors import InputError
from cbp_compress.models.output import squashing_of, with_gradients
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model

_SQUASHING = (F.softmax, torch.softmax, Tensor.softmax, torch.sigmoid, Tensor.sigmoid)
_LEAST_PROBABILITY, _MOST_PROBABILITY = 1e-20, 1 - 1e-6  # between them, the roots have finite gradients
_PROBE_TEMPERATURE = 2.0  # a model is too sure of the images that it was trained on


class ExactProbabilities(TorchFunctionMode):
    """Under autocast, a last softmax or sigmoid would round what the loss needs to 0 or 1."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in _SQUASHING and args and args[0].ndim <= 2:
            args = (args[0].float(), *args[1:])
        return func(*args, **(kwargs or {}))


def distillation_loss(logits: Tensor, teacher_logits: Tensor, temperature: float) -> Tensor:
    """T² KL(teacher || student), with both softened by T."""
    student, teacher = (F.log_softmax(each / temperature, dim=-1) for each in (logits, teacher_logits))
    return temperature**2 * F.kl_div(student, teacher, reduction="batchmean", log_target=True)


def _floats(output: Any) -> list[Tensor]:
    if not (found := [x.float() for x in tensors_in(output) if x.is_floating_point()]):
        raise InputError(
            "The model returns no floating-point tensor to learn from. Return the scores, not their argmax."
        )
    return found


@dataclass(frozen=True)
class OutputLoss:
    """A classifier's `kind` of output gives the KL divergence. None gives any outputs' relative squared error."""

    kind: str | None = None
    first_only: bool = False  # of several outputs
    squashings: tuple[str, ...] = ()  # for each float output: "Softmax", "Sigmoid" or nothing

    @classmethod
    def for_output(cls, kind: str) -> "OutputLoss":
        return cls(kind) if kind in CLASS_KINDS else cls(None, True)

    @classmethod
    def for_values(cls, model: nn.Module, example: Inputs) -> "OutputLoss":
        return cls(squashings=tuple(map(squashing_of, _floats(try_model(model, with_gradients(example), True)))))

    def _counted(self, output: Any) -> list[Tensor]:
        """Probabilities go where their squared error is their divergence, to second order (Hellinger; Fisher)."""
        found = _floats(output)[: 1 if self.first_only else None]
        for n, squashing in enumerate(self.squashings):
            if squashing:
                root = found[n].clamp(_LEAST_PROBABILITY, _MOST_PROBABILITY if squashing == "Sigmoid" else None).sqrt()
                found[n] = root.asin() if squashing == "Sigmoid" else root
        return found

    def logits(self, output: Any) -> Tensor:
        """As data.outputs.as_logits."""
        values = _floats(output)[0]
        if self.kind == "probabilities":
            values = values.clamp_min(TINY).log()
        elif self.kind == "sigmoids":
            values = values.clamp_min(TINY).log() - (-values.clamp_max(ALMOST_ONE)).log1p()
        return F.pad(values, (1, 0)) if values.shape[1] == 1 else values

    def _choices(self, output: Any) -> Tensor:
        """Logits, with each of several sigmoids as a choice of its own."""
        logits = self.logits(output)
        return (
            F.pad(logits[..., None], (1, 0)) if self.kind == "sigmoids" and _floats(output)[0].shape[1] > 1 else logits
        )

    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor:
        if self.kind:
            return distillation_loss(self._choices(output), self._choices(target), temperature)
        pairs = zip(self._counted(output), self._counted(target), strict=True)
        return torch.stack([(x - y).square().mean() / _spread(y) for x, y in pairs]).mean()

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        """A random projection. For a small change of the output, its change's mean square is the divergence."""

        def noise(x: Tensor) -> Tensor:
            return torch.randn(x.shape, generator=generator).to(x.device)

        if not self.kind:
            floats = self._counted(output)
            return torch.stack(
                [(x * noise(x)).sum() / (_spread(x.detach()) * x.numel() * len(floats)).sqrt() for x in floats]
            ).sum()
        logits = self._choices(output)
        p = (logits.detach() / _PROBE_TEMPERATURE).softmax(-1)
        z = noise(p) * p.sqrt()
        return (logits * (z - p * z.sum(-1, keepdim=True))).sum() / math.sqrt(2 * len(p))


def _spread(x: Tensor) -> Tensor:
    return x.var(correction=0) + 1e-3 * x.square().mean() + 1e-20
