"""The losses by which a task holds a model's outputs against the float model's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cbp_compress.data.outputs import ALMOST_ONE, MULTI_LABEL, TINY
from cbp_compress.errors import InputError
from cbp_compress.models.output import squashed_values, with_gradients
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model
from cbp_compress.tasks.quantities import Quantity, quantities_in
from cbp_compress.tasks.spectra import WAVEFORM, spectra
from cbp_compress.transfers import sent

_SQUASHING = (F.softmax, torch.softmax, Tensor.softmax, torch.sigmoid, Tensor.sigmoid)
_LEAST_PROBABILITY, _MOST_PROBABILITY = 1e-20, 1 - 1e-6  # between them, the roots have finite gradients
# A model is too sure of the inputs that it was trained on. This also tells of the classes that an input is not of.
_SOFT_TEMPERATURE = 2.0
SAMPLED_ITEMS, _MOST_SAMPLED_VALUES = 32, 1 << 24  # that tell an output's quantities: their sizes need only be rough


class _ExactProbabilities(TorchFunctionMode):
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


Counted = list[tuple[Tensor, float]]


def _floats(output: Any) -> list[Tensor]:
    if not (found := [x.float() for x in tensors_in(output) if x.is_floating_point()]):
        raise InputError(
            "The model returns no floating-point tensor to learn from. Return the scores, not their argmax."
        )
    return found


def find_quantities(model: nn.Module, items: Iterable[Inputs]) -> tuple[Quantity, ...]:
    """From the float model's outputs. Each of the `items` is a batch of one."""
    samples, squashed = list[list[Tensor]](), list[Any]()
    for inputs in items:
        outputs = _floats(try_model(model, with_gradients(inputs), gradients=not samples))
        squashed = squashed if samples else list(map(squashed_values, outputs))
        samples.append([x.detach().cpu() for x in outputs])
        if len(samples) >= max(2, min(SAMPLED_ITEMS, _MOST_SAMPLED_VALUES // sum(x.numel() for x in outputs))):
            break
    return tuple(
        quantity
        for number, (marks, *each) in enumerate(zip(squashed, *samples, strict=True))
        for quantity in quantities_in(number, [x.numpy() for x in each], {k: x.cpu().numpy() for k, x in marks.items()})
    )


def _evened(x: Tensor, squashing: str) -> Tensor:
    """Probabilities go where their squared error is their divergence, to second order (Hellinger; Fisher)."""
    if squashing == WAVEFORM:
        return spectra(x.flatten(1))
    if squashing == "Sigmoid":
        return x.clamp(_LEAST_PROBABILITY, _MOST_PROBABILITY).sqrt().asin()
    return x.clamp_min(_LEAST_PROBABILITY).sqrt() if squashing else x


def _noise(x: Tensor, generator: torch.Generator) -> Tensor:
    return sent(torch.randn(x.shape, generator=generator), x.device)


def _probe_of_choices(logits: Tensor, temperature: float, generator: torch.Generator) -> Tensor:
    p = (logits.detach() / temperature).softmax(-1)
    z = _noise(p, generator) * p.sqrt()
    return (logits * (z - p * z.sum(-1, keepdim=True))).sum() / math.sqrt(2 * len(p))


class Loss(ABC):
    @abstractmethod
    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor: ...

    @abstractmethod
    def overall(self, outputs: Sequence[Any], targets: Sequence[Any]) -> float:
        """The divergence of several batches as one. A small batch would have too little spread to be measured by."""

    @abstractmethod
    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        """A random projection. For a small change of the output, its change's mean square is the divergence."""

    def for_tuning(self, output: Any, target: Any) -> Tensor:
        """What scales and biases learn from."""
        return self.divergence(output, target)

    def logits(self, output: Any) -> Tensor:
        """A row for each answer, with a column for each class. Outputs that are no classes have none."""
        return torch.zeros(0, 1)

    @property
    def has_one_answer(self) -> bool:
        """Whether each input has just one of several classes."""
        return False

    def precision(self) -> AbstractContextManager[Any]:
        """What the model must run under, within autocast, for this loss to have the digits that it needs."""
        return nullcontext()


@dataclass(frozen=True)
class ClassLoss(Loss):
    """The KL divergence of the classes' probabilities."""

    kind: str = "logits"  # one of CLASS_KINDS
    by_position: bool = False  # each position of an input has its own answer

    @property
    def has_one_answer(self) -> bool:
        return self.kind in ("logits", "probabilities") and not self.by_position

    def precision(self) -> AbstractContextManager[Any]:
        return _ExactProbabilities() if self.kind in ("probabilities", "sigmoids") else nullcontext()

    def logits(self, output: Any) -> Tensor:
        """As data.outputs.as_logits."""
        values = _floats(output)[0].flatten(0, -2) if self.by_position else _floats(output)[0]
        if self.kind == "probabilities":
            values = values.clamp_min(TINY).log()
        elif self.kind == "sigmoids":
            values = values.clamp_min(TINY).log() - (-values.clamp_max(ALMOST_ONE)).log1p()
        return F.pad(values, (1, 0)) if values.shape[1] == 1 else values

    def _choices(self, output: Any) -> Tensor:
        """Logits, with each of several sigmoids as a choice of its own."""
        logits = self.logits(output)
        are_several = self.kind in ("sigmoids", MULTI_LABEL) and _floats(output)[0].shape[1] > 1
        return F.pad(logits[..., None], (1, 0)) if are_several else logits

    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor:
        return distillation_loss(self._choices(output), self._choices(target), temperature)

    def overall(self, outputs: Sequence[Any], targets: Sequence[Any]) -> float:
        own, true = (torch.cat(list(map(self._choices, x))) for x in (outputs, targets))
        return float(distillation_loss(own, true, 1.0))

    def for_tuning(self, output: Any, target: Any) -> Tensor:
        return self.divergence(output, target) + self.divergence(output, target, _SOFT_TEMPERATURE)

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        return _probe_of_choices(self._choices(output), _SOFT_TEMPERATURE, generator)


@dataclass(frozen=True)
class PositionLoss(Loss):
    """The mean KL divergence of many choices: of a token at each position, or of a position in each output."""

    softening: float  # the temperature at which the curvature is taken

    def logits(self, output: Any) -> Tensor:
        first, *more = (x.flatten(0, -2) for x in _floats(output))
        return torch.cat([first, *more]) if more else first

    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor:
        return distillation_loss(self.logits(output), self.logits(target), min(temperature, self.softening))

    def overall(self, outputs: Sequence[Any], targets: Sequence[Any]) -> float:
        counts = [len(self.logits(x)) for x in targets]
        return sum(n * float(self.divergence(*x)) for n, *x in zip(counts, outputs, targets, strict=True)) / sum(counts)

    def for_tuning(self, output: Any, target: Any) -> Tensor:
        softened = self.divergence(output, target, self.softening) if self.softening >= _SOFT_TEMPERATURE else 0
        return self.divergence(output, target) + softened

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        return _probe_of_choices(self.logits(output), self.softening, generator)


@dataclass(frozen=True)
class RelativeLoss(Loss):
    """Each quantity's squared error, as a share of its variance."""

    quantities: Sequence[Quantity] = ()  # without any, each output is one

    def _counted(self, output: Any) -> Counted:
        """Each quantity with its weight. The outputs count alike. Within one, a quantity counts by the root of its
        channels: four coordinates matter beside eighty scores, and one loud channel of an embedding does not."""
        floats = _floats(output)
        quantities, totals = self.quantities or list(map(Quantity, range(len(floats)))), dict[int, float]()
        shares = [math.sqrt(len(each.channels) or 1) for each in quantities]
        for each, share in zip(quantities, shares, strict=True):
            totals[each.output] = totals.get(each.output, 0) + share
        return [
            (_evened(each.of(floats), each.squashing), share / totals[each.output] / len(totals) / each.varying)
            for each, share in zip(quantities, shares, strict=True)
        ]

    def divergence(self, output: Any, target: Any, temperature: float = 1.0) -> Tensor:
        return _relative_error(self._counted(output), self._counted(target))

    def overall(self, outputs: Sequence[Any], targets: Sequence[Any]) -> float:
        return float(_relative_error(*(_joined(list(map(self._counted, x))) for x in (outputs, targets))))

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        return torch.stack(
            [
                (x * _noise(x, generator)).sum() * (weight / (_spread(x.detach()) * x.numel())).sqrt()
                for x, weight in self._counted(output)
            ]
        ).sum()


def _joined(batches: Sequence[Counted]) -> Counted:
    return [(torch.cat([x.flatten() for x, _ in parts]), parts[0][1]) for parts in zip(*batches, strict=True)]


def _relative_error(own: Counted, true: Counted) -> Tensor:
    pairs = zip(own, true, strict=True)
    return torch.stack([weight * (_like(y, x) - y).square().mean() / _spread(y) for (x, weight), (y, _) in pairs]).sum()


def _like(y: Tensor, x: Tensor) -> Tensor:
    """x, cut or filled up. A loop may have taken another number of turns."""
    return x if x.shape == y.shape else F.pad(x.flatten(), (0, y.numel() - x.numel())).view_as(y)


def _spread(x: Tensor) -> Tensor:
    return x.var(correction=0) + 1e-3 * x.square().mean() + 1e-20
