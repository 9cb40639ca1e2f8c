"""What every task has. A task knows what a network's outputs mean: how they are learnt, judged and shown."""

import base64
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.scoring import Predict
from cbp_compress.data.sources.source import Source
from cbp_compress.errors import InputError
from cbp_compress.tasks.quantities import Quantity

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

Figures = dict[str, Any]
Kept = NDArray[Any]  # items × numbers
Outputs = Callable[..., Sequence[NDArray[Any]]]  # a model: from a batch of each input to all its outputs

Example = dict[str, str]  # by caption, a sound or a picture as a data URI, or "text:" and a text

WARN_ABOVE = 3.0  # points of a figure that is measured against labels, or of answers that changed
_SHOWN, _SHOWN_SIGNS = 5, 1000  # texts that stand side by side in the report, and how much of each


def data_uri(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def side_by_side(given: Sequence[str], true: Sequence[str], own: Sequence[str]) -> list[Example]:
    """The first few, whatever they show."""
    titles, rows = ("Given", "The float model", "The exported one"), list(zip(given, true, own, strict=True))[:_SHOWN]
    return [{title: f"text:{text[:_SHOWN_SIGNS]}" for title, text in zip(titles, row, strict=True)} for row in rows]


class Asked(NamedTuple):
    """The flags of `predict`."""

    top: int = 5
    language: str | None = None
    chat: bool = False
    max_tokens: int | None = None


@dataclass(frozen=True)
class Verdict:
    """Each task has one main figure, on a scale of 100. It is measured against labels where there are any, and
    otherwise against the float model."""

    figure: str  # its name
    drop: float | None  # the points that it fell by, which --max-drop gates; None if the inputs are too few to tell
    headline: str
    text: str
    warning: bool
    lost: float | None = None  # the drop, if it was measured against labels
    margin: float | None = None  # half its 95% interval

    def adding(self, sentence: str, warns: bool = False) -> "Verdict":
        """It can raise the alarm, and leaves the main figure alone."""
        return replace(self, text=f"{self.text} {sentence}", warning=self.warning or warns)


class Baseline(NamedTuple):
    """The float model's figure against the labels."""

    figure: str
    value: float
    chance: float


class Signs(NamedTuple):
    """What the load stage has found out about a model."""

    purpose: str  # as its library names it, such as "text embedding"
    shapes: Sequence[tuple[int, ...]]  # of its outputs, without the batch axis
    class_kind: str | None  # one of CLASS_KINDS, if it gives one vector of class scores
    values: Sequence[NDArray[Any]] = ()  # its outputs for an example, unless the user has said how they are scored
    image: tuple[int, ...] = ()  # the sides of its input, if that may be an image
    is_a_stream: bool = False  # an item's outputs are then those of many calls, along their first axis


@dataclass(frozen=True)
class Task(ABC):
    """Its methods need no torch, but for `loss`."""

    kind: str = ""  # of its outputs, as the files name it
    classes: Sequence[str] = ()
    quantities: Sequence[Quantity] = ()
    source: Source | None = None  # of its inputs
    rate: int = 0  # of its sound, in samples a second, if that is known

    kinds: ClassVar[tuple[str, ...]]  # that it is for
    heads: ClassVar[tuple[str, ...]] = ()  # transformers' names for it, beside the classifiers' and the bare models'
    formats: ClassVar[Mapping[str, tuple[str, str]]] = {}  # each figure's title, and how it is written
    truth: ClassVar[str] = ""  # the attribute of the items that it is measured against, if they have it
    label_count: ClassVar[int | None] = 0  # that the data is read for: 0 for none, 1 for a score, None for its classes
    outputs_used: ClassVar[int | None] = 1  # the first so many, or None for all
    examples_shown: ClassVar[int] = 0  # in the report
    unread: ClassVar[float] = -np.inf  # fills the row of an item that could not be read, and the end of a short row

    def __post_init__(self) -> None:  # noqa: B027
        """A task may put its fields in order."""

    @classmethod
    @abstractmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        """If such a model is this task's: the kind of its output, and that in words."""

    def loss(self) -> "Loss":
        """By default, the first output's relative squared error."""
        from cbp_compress.tasks.losses import RelativeLoss

        return RelativeLoss([Quantity(0)])

    def output_names(self, count: int) -> tuple[str, ...]:
        """For the files, where the model has none for its `count` outputs. Without any, they are numbered."""
        return ("logits",) * (self.source is not None and self.source.takes == "text")

    def has_truth(self, items: object) -> bool:
        return getattr(items, self.truth, None) is not None

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        """The outputs of a batch of `count` items, with the items along the first axis."""
        return outputs[0]

    def predictor(self, outputs: Outputs) -> Predict:
        return lambda *inputs: self.numbers(outputs(*inputs), len(inputs[0]))

    def keep(self, numbers: Floats) -> Kept:
        """What the figures need of those, as a row for each item. Rows may differ in length from batch to batch."""
        return numbers

    @abstractmethod
    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        """`items` may have `labels` or `scores`, and `reference` is what was kept of the float model's outputs."""

    @abstractmethod
    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        """From the float model's figures and the new one's. `inputs` says what they are of, such as "200 images"."""

    def is_ruined(self, verdict: Verdict) -> bool:
        """Whether a verdict on made-up inputs, where the float model itself may be unsure, deserves a warning."""
        return verdict.warning

    def beyond_the_data(self, before: Figures, after: Figures, inputs: str) -> tuple[str, bool]:
        """How it did on such made-up inputs, in a few words, and whether that deserves a warning."""
        verdict = self.verdict(before, after, inputs)
        return verdict.headline, self.is_ruined(verdict)

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        return None

    def answer(self, model: Outputs, item: Any, inputs: Any, asked: Asked) -> dict[str, Any]:
        """For one of the items that the source has parsed."""
        return self.present(model(*inputs), item, asked.top) if inputs else {}

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        """One item's outputs, as `predict --json` gives them."""
        raise InputError("This model's outputs have no form to show. Run it in onnxruntime, or with Predictor.")

    def example(
        self, inputs: Sequence[NDArray[Any]], true: Sequence[NDArray[Any]], own: Sequence[NDArray[Any]]
    ) -> Example:
        """One item with the float model's outputs and the new one's, for the report."""
        return {}

    def examples_in(self, true: Kept, own: Kept, items: Any) -> list[Example]:
        """The same from what was kept of all the items, for outputs that are text."""
        return []

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        """What `present` gave, for a terminal. Another task's prediction gives none."""
        return []

    def _counts(self, kept: Kept) -> tuple[NDArray[np.bool_], Figures]:
        """Which items were read, and the figures that every task has."""
        read = kept[:, 0] != self.unread
        if not read.any():
            raise InputError("None of the validation images could be read. Check the data folder.")
        unmeasured = dict.fromkeys(("top1", "top5", "margin", "agreement_with_float"))
        return read, unmeasured | {"images": int(read.sum()), "unreadable": int((~read).sum())}
