"""A library's image transform as a Preprocessing, found by running it on test pictures and checked against it."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cbp_compress.data.preprocessing import FILTERS, Floats, Preprocessing
from cbp_compress.progress import Report

Transform = Callable[[Image.Image], Floats]  # to channels × height × width

_ACROSS, _DOWN = 640, 480
_RESIZE_DOUBT = 2  # pixels: a ramp in 8 bits tells the resize no better
_TOLERANCE = 0.05  # of the inputs' spread: libraries' resizes differ by less, and a shift of one pixel by more


def _picture(values: NDArray[Any], channels: int) -> Image.Image:
    image = Image.fromarray(np.broadcast_to(values, (_DOWN, _ACROSS, 3)).round().astype(np.uint8))
    return image.convert("L") if channels == 1 else image


def _short(values: NDArray[Any]) -> tuple[float, ...]:
    """Without float32's rounding errors."""
    return tuple(float(f"{round(float(x), 6) + 0.0:.5g}") if abs(x) < 1e-5 else float(f"{x:.5g}") for x in values)


def _colours(transform: Transform, channels: int) -> Preprocessing:
    """The size, mean, std and channel order."""
    black, white, red = (transform(_picture(np.array(rgb), channels)) for rgb in (0, 255, (255, 0, 0)))
    _, height, width = black.shape
    low, high, reddened = (x[:, height // 2, width // 2].astype(np.float64) for x in (black, white, red))
    std = 1 / (high - low)
    bgr = len(std) == 3 and int(((reddened - low) * std).argmax()) == 2
    return Preprocessing(height, height, _short(-low * std), _short(std), width=width, bgr=bgr)


def _resize(transform: Transform, view: Preprocessing, channels: int) -> int:
    """From how much of a ramp, dark at the top and bright at the bottom, is left after the crop."""
    ramp = transform(_picture(np.linspace(0, 255, _DOWN)[:, None, None], channels))[0].mean(1) * view.std[0]
    rise_a_row = np.polyfit(np.arange(len(ramp)), ramp, 1)[0]
    return max(view.size, round(1 / rise_a_row))


def measure_preprocessing(transform: Transform, channels: int, report: Report) -> Preprocessing:
    """The nearest that the files can hold. Says so if that is not near enough."""
    view = _colours(transform, channels)
    resize = _resize(transform, view, channels)
    blots = np.random.default_rng(0).integers(256, size=(_DOWN // 12, _ACROSS // 12, 3), dtype=np.uint8)
    picture = _picture(np.asarray(Image.fromarray(blots).resize((_ACROSS, _DOWN), FILTERS["bicubic"])), channels)
    wanted, picture = transform(picture), picture.convert("L" if view.channels == 1 else "RGB")

    def error(candidate: Preprocessing) -> float:
        return float(np.abs(candidate.normalise(candidate.crop(picture)[None])[0] - wanted).mean() / wanted.std())

    resizes = range(max(view.size, resize - _RESIZE_DOUBT), resize + _RESIZE_DOUBT + 1)
    best = min(
        (
            replace(
                view, resize=n, interpolation=kind, squash=whole and n == view.size, stretch=whole and n > view.size
            )
            for n, kind, whole in itertools.product(resizes, FILTERS, (False, True))
        ),
        key=error,
    )
    if error(best) > _TOLERANCE:
        report(
            "The model's library prepares images in a way that the exported files cannot. The nearest way is used, "
            f"whose inputs differ by {error(best):.0%} of their spread: check the float accuracy."
        )
    return best
