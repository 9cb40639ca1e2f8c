"""How the common one-stage detectors lay out their output. Each function works on an array and on a tensor alike."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Sides = tuple[int, ...]  # of the image: its height and its width

_STRIDES = ((8, 16, 32), (8, 16, 32, 64), (4, 8, 16, 32), (16, 32))
_ANCHORS_A_CELL = 3  # in YOLOv3 to v7
_LARGEST_OFFSET = 30  # a box's numbers are in pixels if they go beyond it
_E = math.e


class Candidates(NamedTuple):
    """items × candidates × numbers."""

    centres: Any  # x and y, in pixels
    sizes: Any
    scores: Any  # for each class


def _cells(sides: Sides, strides: tuple[int, ...]) -> NDArray[np.float32]:
    """A row for each: its column, its row and its stride."""
    grids = ((np.mgrid[: -(-sides[0] // s), : -(-sides[1] // s)][::-1].reshape(2, -1), s) for s in strides)
    return np.concatenate([np.vstack([grid, np.full(grid.shape[1], s)]).T for grid, s in grids]).astype(np.float32)


def _grid(sides: Sides, count: int) -> NDArray[np.float32] | None:
    return next((cells for each in _STRIDES if len(cells := _cells(sides, each)) == count), None)


def _like(y: Any, values: Any) -> Any:
    if isinstance(y, np.ndarray):
        return np.asarray(values, np.float32)
    from cbp_compress.transfers import sent_like  # it needs torch

    return sent_like(y, values)


def _sigmoid(x: Any) -> Any:
    return 1 / (1 + _E ** -x.clip(-30, 30))


def _yolov5(y: Any, sides: Sides) -> Candidates:
    return Candidates(y[..., :2], y[..., 2:4], y[..., 4:5] * y[..., 5:])


def _yolov8(y: Any, sides: Sides) -> Candidates:
    y = y.swapaxes(1, 2)
    return Candidates(y[..., :2], y[..., 2:4], y[..., 4:])


def _yolox(y: Any, sides: Sides) -> Candidates:
    cells = _like(y, _grid(sides, y.shape[1]))
    sizes = _E ** y[..., 2:4].clip(-10, 10) * cells[:, 2:]
    return Candidates((y[..., :2] + cells[:, :2]) * cells[:, 2:], sizes, y[..., 4:5] * y[..., 5:])


def _fastestdet(y: Any, sides: Sides) -> Candidates:
    cells, y = _like(y, _cells(sides, (16,))), y.reshape(*y.shape[:2], -1).swapaxes(1, 2)
    centres = (cells[:, :2] + 2 * _sigmoid(2 * y[..., 1:3]) - 1) * 16
    sizes = _sigmoid(y[..., 3:5]) * _like(y, sides[::-1])
    return Candidates(centres, sizes, y[..., :1].clip(1e-12, 1) ** 0.6 * y[..., 5:].clip(1e-12, 1) ** 0.4)


class Layout(NamedTuple):
    name: str
    candidates: Callable[[Any, Sides], Candidates]
    sure: float  # the score above which its authors' code keeps a box


LAYOUTS = {
    "yolov5 boxes": Layout("YOLOv5", _yolov5, 0.25),
    "yolov8 boxes": Layout("YOLOv8", _yolov8, 0.25),
    "yolox boxes": Layout("YOLOX", _yolox, 0.3),
    "fastestdet boxes": Layout("FastestDet", _fastestdet, 0.65),
}


def _are_shares(x: NDArray[Any]) -> bool:
    return bool(x.size and x.min() >= -1e-6 and x.max() <= 1 + 1e-6)


def layout_of(y: NDArray[Any], sides: Sides) -> str | None:
    """By a batch of its output: the candidates must be as many as a grid has, and the scores lie between 0 and 1."""
    if y.ndim == 4 and y.shape[2:] == (sides[0] // 16, sides[1] // 16):
        is_it = _are_shares(y[:, 0]) and _are_shares(y[:, 5:]) and np.allclose(y[:, 5:].sum(1), 1, atol=1e-2)
        return "fastestdet boxes" if is_it else None
    if y.ndim != 3:
        return None
    if _grid(sides, y.shape[2]) is not None and _are_shares(y[:, 4:]) and y[:, :4].max() > _LARGEST_OFFSET:
        return "yolov8 boxes"
    has_one_a_cell = _grid(sides, y.shape[1]) is not None
    has_anchors = not y.shape[1] % _ANCHORS_A_CELL and _grid(sides, y.shape[1] // _ANCHORS_A_CELL) is not None
    if not ((has_one_a_cell or has_anchors) and y.shape[2] > 5 and _are_shares(y[..., 4:])):
        return None
    if y[..., :4].max() > _LARGEST_OFFSET:
        return "yolov5 boxes"
    return "yolox boxes" if has_one_a_cell and not _are_shares(y[..., :4]) else None
