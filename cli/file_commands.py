"""The commands that work from an exported file alone."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from cbp_compress.cli.run.context import check_kind, optional_path
from cbp_compress.cli.run.folder import Record
from cbp_compress.data.classes import clean, read_classes
from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.images import Unreadable, data_depth, open_image
from cbp_compress.data.outputs import CLASS_KINDS, SCORE, VALUES, as_logits, as_probabilities, class_count
from cbp_compress.data.readers import Arrays, ImageReader, TextReader
from cbp_compress.data.scoring import run_models, telling
from cbp_compress.data.texts import TOKEN_INPUTS, TOKENIZER, Tokenizer
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.contents import read_contents
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.progress import Report
from cbp_compress.tasks.heads import head_for


def _opened(path: Path, engine: str) -> tuple[Predictor, ImageReader | TextReader, int]:
    """With its number of classes: 0 for an embedding, and 1 for a score."""
    predictor = Predictor(path, engine)
    if predictor.output == VALUES:
        raise InputError(
            f"{path} is no classifier, so it is scored against the float model: give validate its run folder. "
            "To run it, use onnxruntime, or Predictor from Python."
        )
    about, reader = predictor.metadata, _reader(path, predictor.metadata)
    if about.output not in CLASS_KINDS:
        return predictor, reader, int(about.output == SCORE)
    logits = predictor(*(reader.example() if isinstance(reader, TextReader) else [np.zeros((1, *reader.view.shape))]))
    is_a_batch = isinstance(logits, np.ndarray) and logits.ndim == 2
    if not is_a_batch or len(predictor.classes) not in (0, logits.shape[1], class_count(logits.shape[1])):
        raise InputError(f"{path} does not give one logit for each class. Run it with Predictor from Python.")
    return predictor, reader, class_count(logits.shape[1])


def _reader(path: Path, about: Metadata) -> ImageReader | TextReader:
    if about.text and set(about.inputs) <= set(TOKEN_INPUTS):
        return TextReader(Tokenizer(path.with_name(TOKENIZER), about.text, about.inputs))
    if about.preprocessing is None:
        raise InputError(
            f"{path} does not say how to prepare images. Pack it with `preprocessing`, "
            "give validate its run folder, or use Predictor."
        )
    return ImageReader(about.preprocessing)


def validate_file(
    path: Path,
    report: Report,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    predictor, reader, outputs = _opened(path, engine)
    if data is None:
        raise InputError(f"A file holds no {reader.noun} to measure it on. Give --data DIR.")
    known = read_classes(Path(classes), outputs) if classes else predictor.classes
    check_kind(
        reader, found := find_data(Path(data), optional_path(labels), report, training=False, column=label_column)
    )
    items, head = found.for_validation(outputs, known), head_for(predictor.output)
    if outputs < 2 and getattr(items, "scores", None) is None:
        raise InputError(
            f"{data} has no scored pairs, and the cosine needs the float model, which a file does not hold. "
            "Give its run folder."
        )
    if outputs > 1 and items.labels is None:
        way_out = (
            "Put them in class folders, or give --labels FILE." if isinstance(reader, ImageReader) else "Add a column."
        )
        raise InputError(f"The {reader.noun} in {data} have no labels. {way_out}")
    kept = run_models(
        {"exported": predictor.logits}, reader, items, head.keep, head.unread, telling(report, "Validating")
    )
    about = {"file": str(path), "bytes": path.stat().st_size, "engine": engine, "noun": reader.noun}
    return about | head.figures(kept["exported"], items)


def inspect_file(path: Path) -> Record:
    contents = read_contents(path)
    return (
        {"file": str(path)}
        | asdict(contents)
        | {"preprocessing": contents.preprocessing and contents.preprocessing.to_json()}
    )


def _each_input(
    reader: ImageReader | TextReader, given: Sequence[str], report: Report
) -> Iterator[tuple[Record, Arrays]]:
    if isinstance(reader, TextReader):
        for text, tokens in zip(given, reader.tokenizer([tuple(clean(x).split("\t", 1)) for x in given]), strict=True):
            yield {"text": text}, tuple(x[None] for x in tokens)
        return
    view, depth = reader.view, data_depth(len(given), lambda index: Path(given[index]), report)
    for path in map(Path, given):
        try:
            yield {"image": str(path)}, (view.normalise(view.crop(open_image(path, view.channels, depth))[None]),)
        except Unreadable as error:
            raise InputError(f"{error} Check the file.") from error


def _answer(predictor: Predictor, inputs: Arrays, top: int) -> Record:
    if predictor.output not in CLASS_KINDS:
        values = predictor.logits(*inputs)[0].tolist()
        return {"score": values[0]} if predictor.output == SCORE else {"embedding": values}
    outputs = predictor(*inputs).astype(np.float64)
    shares = as_probabilities(outputs, predictor.output)[0]
    names = predictor.classes if len(predictor.classes) == len(shares) else list(map(str, range(len(shares))))
    best = np.argsort(-as_logits(outputs, predictor.output)[0], kind="stable")[:top].tolist()
    return {"classes": [{"index": i, "name": names[i], "probability": shares[i]} for i in best]}


def predict(path: Path, given: Sequence[str], report: Report, top: int = 5, engine: str = "onnxruntime") -> Record:
    predictor, reader, _ = _opened(path, engine)
    predictions = [about | _answer(predictor, inputs, top) for about, inputs in _each_input(reader, given, report)]
    return {"file": str(path), "predictions": predictions}
