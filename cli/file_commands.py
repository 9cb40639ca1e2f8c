"""The commands that work from an exported file alone."""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cbp_compress.cli.outcome.gates import least_baseline
from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.outputs import AUDIO, VALUES, class_count
from cbp_compress.data.scoring import run_models, telling
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Source
from cbp_compress.data.sources.tokenized import tokenized_source
from cbp_compress.data.texts import TOKEN_INPUTS, TOKENIZER, read_tokenizer
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.contents import read_contents
from cbp_compress.pipeline.idle_flags import refuse_for_model
from cbp_compress.progress import Report
from cbp_compress.store import Record
from cbp_compress.tasks.kinds import task_for
from cbp_compress.tasks.task import Asked, Task


def _opened(path: Path, engine: str, given: Collection[str]) -> tuple[Predictor, Source, Task, int]:
    """With the task's `label_count`."""
    predictor = Predictor(path, engine)
    if predictor.output in (VALUES, AUDIO):
        raise InputError(
            f"{path} is no classifier, so it is scored against the float model: give validate its run folder. "
            "To run it, use onnxruntime, or Predictor from Python."
        )
    source = _source(path, predictor)
    task = task_for(predictor.output, classes=predictor.classes, source=source)
    refuse_for_model(given, source.takes, task.kind)
    if task.label_count is not None:
        return predictor, source, task, task.label_count
    logits = predictor(*source.example())
    is_a_batch = isinstance(logits, np.ndarray) and logits.ndim == 2
    if not is_a_batch or len(predictor.classes) not in (0, logits.shape[1], class_count(logits.shape[1])):
        raise InputError(f"{path} does not give one logit for each class. Run it with Predictor from Python.")
    return predictor, source, task, class_count(logits.shape[1])


def _source(path: Path, predictor: Predictor) -> Source:
    about = predictor.metadata
    if about.is_a_folder or (about.text and set(about.inputs) <= set(TOKEN_INPUTS)):
        tokenizer = predictor.tokenizer or read_tokenizer(path.with_name(TOKENIZER), about.tokenizer_crc32)
        return tokenized_source(tokenizer, about.text, about.inputs, about.generation, about.sound)
    if about.preprocessing is None:
        raise InputError(
            f"{path} does not say how to prepare images. Pack it with `preprocessing`, "
            "give validate its run folder, or use Predictor."
        )
    return ImageSource(about.preprocessing)


def validate_file(
    path: Path,
    report: Report,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    flags = {"labels": labels, "classes": classes, "label_column": label_column}
    predictor, source, task, outputs = _opened(path, engine, [name for name, value in flags.items() if value])
    if not task.truth:
        raise InputError(
            "This model is judged against the float model, which a file does not hold. Give its run folder."
        )
    if data is None:
        raise InputError(f"A file holds no {source.noun} to measure it on. Give --data DIR.")
    known = read_classes(Path(classes), outputs) if classes else predictor.classes
    found = source.taken(find_data(data, labels, report, training=False, column=label_column))
    if not task.has_truth(items := found.for_validation(outputs, known)):
        raise InputError(
            f"The {source.noun} in {data} have no {task.truth}, and any other figure needs the float model, which "
            f"a file does not hold. {source.how_to_label}, or give its run folder."
        )
    how = len(items), task.keep, task.unread, telling(report, "Validating", len(items))
    kept = run_models({"exported": task.predictor(predictor.outputs)}, source.batches(items, range(len(items))), *how)
    about = {"file": str(path), "bytes": path.stat().st_size, "engine": engine, "noun": source.noun}
    figures, warnings = task.figures(kept["exported"], items), []
    if (score := task.baseline(figures, outputs)) and score.value < least_baseline(score.chance):
        warnings.append(
            "That is near chance. Either the labels do not fit this model, or the file has lost all: "
            "validate on its run folder tells which."
        )
    return about | figures | {"warnings": warnings + source.notes_on(items)}


def inspect_file(path: Path) -> Record:
    contents = read_contents(path)
    return (
        {"file": str(path)}
        | asdict(contents)
        | {"preprocessing": contents.preprocessing and contents.preprocessing.to_json()}
    )


def predict(path: Path, given: Sequence[str], report: Report, engine: str = "onnxruntime", **asked: Any) -> Record:
    predictor, source, task, _ = _opened(path, engine, asked)
    predictions = [
        about | task.answer(predictor.outputs, item, inputs, Asked(**asked))
        for about, item, inputs in source.parse(given, report)
    ]
    return {"file": str(path), "predictions": predictions}
