"""How an image becomes the network's input."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cbp_compress.errors import InputError

Pixels = NDArray[np.uint8]
Floats = NDArray[np.float32]

FILTERS = {"bilinear": Image.Resampling.BILINEAR, "bicubic": Image.Resampling.BICUBIC}


@dataclass(frozen=True)
class Preprocessing:
    """Resize the shorter side to `resize`, crop the centre to `size`, then (pixel / 255 - mean) / std."""

    size: int = 224
    resize: int = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", tuple(self.mean))
        object.__setattr__(self, "std", tuple(self.std))
        if not 0 < self.size <= self.resize <= 16384:
            raise InputError(
                f"Cannot crop {self.size} pixels from an image resized to {self.resize}. "
                "Give a resize of at least the size, and at most 16384."
            )
        if len(self.mean) not in (1, 3) or len(self.std) != len(self.mean):
            raise InputError("Mean and std each need one value a channel: 1 for grey images, 3 for RGB.")
        if not all(map(math.isfinite, self.mean + self.std)) or min(self.std) <= 0:
            raise InputError("Mean and std must be finite, and std above 0.")
        if self.interpolation not in FILTERS:
            raise InputError(f"'{self.interpolation}' is no interpolation. Use {' or '.join(FILTERS)}.")

    @property
    def channels(self) -> int:
        return len(self.mean)

    def __str__(self) -> str:
        mean, std = (" ".join(f"{value:g}" for value in values) for values in (self.mean, self.std))
        return f"size {self.size}, resize {self.resize} ({self.interpolation}), mean {mean}, std {std}"

    def shrink(self, image: Image.Image) -> Image.Image:
        """Rounds as torchvision's Resize does."""
        short = min(image.size)
        width, height = (int(self.resize * side / short) for side in image.size)
        return image.resize((width, height), FILTERS[self.interpolation])

    def crop(self, image: Image.Image) -> Pixels:
        """The evaluation view of an image, as height × width × channels."""
        image = self.shrink(image)
        left, top = (round((side - self.size) / 2) for side in image.size)
        view = image.crop((left, top, left + self.size, top + self.size))
        return np.asarray(view).reshape(self.size, self.size, self.channels)

    def normalise(self, pixels: NDArray[Any]) -> Floats:
        """NHWC pixels to NCHW inputs. The result is a view in channels-last order."""
        # Whole rows at a time: numpy is slow to broadcast along an axis of 3.
        mean, std = (np.tile(np.array(v, np.float32), (pixels.shape[2], 1)) for v in (self.mean, self.std))
        scaled = (pixels.astype(np.float32) / np.float32(255) - mean) / std
        return scaled.astype(np.float32, copy=False).transpose(0, 3, 1, 2)
