"""The commands that work from an exported file alone."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from cbp_compress.cli.run.context import optional_path
from cbp_compress.cli.run.folder import Record
from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.splits import Data
from cbp_compress.data.images import Unreadable, data_depth, open_image
from cbp_compress.data.outputs import as_logits, as_probabilities, class_count
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import rank_classes, score
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.contents import read_contents
from cbp_compress.progress import Report


def _classifier(path: Path, engine: str) -> tuple[Predictor, Preprocessing, int]:
    """With its number of outputs."""
    predictor = Predictor(path, engine)
    if (view := predictor.preprocessing) is None:
        raise InputError(f"{path} does not say how to prepare images. Pack it with `preprocessing`, or use Predictor.")
    logits = predictor(np.zeros((1, *view.shape)))
    if (
        not isinstance(logits, np.ndarray)
        or logits.ndim != 2
        or len(predictor.classes) not in (0, logits.shape[1], class_count(logits.shape[1]))
    ):
        raise InputError(f"{path} does not give one logit for each class. Run it with Predictor from Python.")
    return predictor, view, class_count(logits.shape[1])


def validate_file(
    path: Path,
    report: Report,
    data: str | None = None,
    labels: str | None = None,
    classes: str | None = None,
    engine: str = "onnxruntime",
    label_column: str | None = None,
) -> Record:
    predictor, view, outputs = _classifier(path, engine)
    if data is None:
        raise InputError("A file holds no images to measure it on. Give --data DIR.")
    known = read_classes(Path(classes), outputs) if classes else predictor.classes
    images = Data.find(Path(data), optional_path(labels), report, training=False, column=label_column).for_validation(
        outputs, known
    )
    if images.labels is None:
        raise InputError(f"The images in {data} have no labels. Put them in class folders, or give --labels FILE.")
    best = rank_classes({"exported": predictor.logits}, images, view, report, "Validating")["exported"]
    return {"file": str(path), "bytes": path.stat().st_size, "engine": engine} | asdict(score(best, images.labels))


def inspect_file(path: Path) -> Record:
    contents = read_contents(path)
    return (
        {"file": str(path)}
        | asdict(contents)
        | {"preprocessing": contents.preprocessing and contents.preprocessing.to_json()}
    )


def predict(path: Path, images: Sequence[Path], report: Report, top: int = 5, engine: str = "onnxruntime") -> Record:
    predictor, view, _ = _classifier(path, engine)
    predictions, depth = [], data_depth(len(images), images.__getitem__, report)
    for image in images:
        try:
            pixels = view.crop(open_image(image, view.channels, depth))
        except Unreadable as error:
            raise InputError(f"{error} Check the file.") from error
        outputs = predictor(view.normalise(pixels[None])).astype(np.float64)
        shares = as_probabilities(outputs, predictor.output)[0]
        classes = [
            {
                "index": i,
                "name": predictor.classes[i] if len(predictor.classes) == len(shares) else str(i),
                "probability": shares[i],
            }
            for i in np.argsort(-as_logits(outputs, predictor.output)[0], kind="stable")[:top].tolist()
        ]
        predictions.append({"image": str(image), "classes": classes})
    return {"file": str(path), "predictions": predictions}
