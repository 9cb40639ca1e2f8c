"""The list of tasks."""

from typing import Any

from cbp_compress.errors import InputError
from cbp_compress.tasks.audio import Audio
from cbp_compress.tasks.boxes import Boxes
from cbp_compress.tasks.classes import Classes
from cbp_compress.tasks.ctc import Ctc
from cbp_compress.tasks.embeddings import Embeddings
from cbp_compress.tasks.language import Language
from cbp_compress.tasks.scores import Scores
from cbp_compress.tasks.spans import Spans
from cbp_compress.tasks.speech import Speech
from cbp_compress.tasks.task import Figures, Signs, Task
from cbp_compress.tasks.text_to_text import TextToText
from cbp_compress.tasks.tokens import Tokens
from cbp_compress.tasks.values import Values

# The first that detects a model has it.
TASKS: tuple[type[Task], ...] = (
    Speech,
    Ctc,
    Language,
    TextToText,
    Spans,
    Embeddings,
    Tokens,
    Scores,
    Classes,
    Boxes,
    Audio,
    Values,
)
HEADS = tuple(head for task in TASKS for head in task.heads)
FIGURES = {key: form for task in reversed(TASKS) for key, form in task.formats.items()}


def detect(signs: Signs) -> tuple[str, str]:
    return next(found for task in TASKS if (found := task.detect(signs)))


def task_for(kind: str, **about: Any) -> Task:
    if not (task := next((each for each in TASKS if kind in each.kinds), None)):
        raise InputError(f"The model gives '{kind}', which this release does not know. Upgrade cbp-compress.")
    return task(kind, **about)


def in_words(figures: Figures) -> str:
    measured = ((figures.get(key), *form) for key, form in FIGURES.items())
    return ", ".join(f"{form.format(value)} {title}" for value, title, form in measured if value is not None)
