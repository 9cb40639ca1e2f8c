"""Boxes in Ultralytics' layout: images/.../NAME.jpg has its labels in labels/.../NAME.txt."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import InputError
from cbp_compress.files import read_text

_BEYOND = 1.05  # of an image's side: a box may stick out a little


def _boxes_in(path: Path) -> NDArray[np.float64]:
    rows = []
    for number, line in enumerate(read_text(path).splitlines() if path.is_file() else (), 1):
        try:
            values = np.array(line.replace(",", " ").split(), np.float64)
        except ValueError:
            values = np.array([np.nan])
        if not len(values):
            continue
        if len(values) < 5 or len(values) % 2 == 0 or not (values[0] >= 0 and np.abs(values[1:]).max() <= _BEYOND):
            raise InputError(
                f"Line {number} of {path} is no box. Write its class from 0, and then its centre, width and height as "
                "shares of the image's sides."
            )
        points = values[1:].reshape(-1, 2)  # of an outline, if they are more than two
        corners = points[0] + np.outer([-0.5, 0.5], points[1]) if len(points) == 2 else [points.min(0), points.max(0)]
        rows.append([*np.ravel(corners), values[0]])
    return np.array(rows, np.float64).reshape(-1, 5)


def read_boxes(root: Path, images: Iterable[Path]) -> list[NDArray[np.float64]] | None:
    """For each image, rows of two corners and a class. An image without a file shows nothing. None if there are no
    labels at all."""
    folder = next((x for x in (root, *root.parents[:1]) if x.name == "images"), None)
    if not (folder and (labels := folder.with_name("labels")).is_dir()):
        return None
    boxes = [_boxes_in((labels / image.relative_to(folder)).with_suffix(".txt")) for image in images]
    return boxes if any(map(len, boxes)) else None
