"""The one loop of gradient steps, and the one rule for what is kept of a change."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule

E = TypeVar("E")

UPDATE = 1500  # multiply-adds that take as long as one weight's gradient, update and new level do
FORWARDS_A_STEP = 3.6  # the teacher's pass, the student's, and the way back


@dataclass(frozen=True)
class Outcome:
    errors: Mapping[Any, float]  # on the held-out inputs, for each option. The first is to change nothing.
    best: Any

    @property
    def before(self) -> float:
        return next(iter(self.errors.values()))

    @property
    def after(self) -> float:
        return self.errors[self.best]

    @property
    def kept(self) -> bool:
        """Whether any of the change is."""
        return bool(self.best != next(iter(self.errors)))


def best_of(errors: Mapping[Any, float], hardware: Hardware) -> Outcome:
    """A change must lower the error, and a NaN never does. All ranks go by the first one's errors."""
    errors = hardware.first({option: math.inf if math.isnan(error) else error for option, error in errors.items()})
    return Outcome(errors, min(errors, key=errors.__getitem__))


class Parameters(Protocol):
    """What the steps change."""

    @property
    def strengths(self) -> Sequence[Any]:
        """How much of their change may count. The first is none of it."""

    def step(self, schedule: Schedule, done: int, loss: Tensor | None) -> None:
        """After a backward pass."""

    def take(self, strength: Any) -> None:
        """After the last step."""


class Trained(Protocol[E]):
    """The part of the network that the steps are on, with its inputs and its loss."""

    def examples(self) -> Iterator[tuple[Schedule, int, E]]:
        """One for each step, with how far the steps have come."""

    def backward(self, example: E) -> Tensor | None:
        """Leaves the gradients, and may return the loss."""

    def error(self) -> float:
        """On the held-out inputs. It is infinite if the weights would outgrow the file."""


@torch.no_grad()
def refine(trained: Trained[E], parameters: Parameters, hardware: Hardware) -> Outcome:
    """Takes the steps, and keeps as much of their change as is best on the held-out inputs."""
    for schedule, done, example in trained.examples():
        with torch.enable_grad():
            loss = trained.backward(example)
        parameters.step(schedule, done, loss)
    errors = {}
    for strength in parameters.strengths:
        parameters.take(strength)
        errors[strength] = trained.error()
    parameters.take((outcome := best_of(errors, hardware)).best)
    return outcome
