"""How an image becomes the network's input."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cbp_compress.errors import InputError

Pixels = NDArray[np.uint8]
Floats = NDArray[np.float32]

FILTERS = {"bilinear": Image.Resampling.BILINEAR, "bicubic": Image.Resampling.BICUBIC}
_MOST_OVERHANG = 16  # times the input's side: of a longer image only the middle is resized


@dataclass(frozen=True)
class Preprocessing:
    """Resize the shorter side to `resize`, crop the centre to `size`, then (pixel / 255 - mean) / std.

    With a `width`, `size` is the height. `squash` resizes the whole image to the input, whatever its shape.
    `stretch` resizes it so to the input enlarged by resize / size, and then crops the centre.
    With `bgr` the channels are reversed, and `mean` and `std` are in that order too.
    """

    size: int = 224
    resize: int = 256
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    width: int = 0
    squash: bool = False
    bgr: bool = False
    stretch: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", tuple(self.mean))
        object.__setattr__(self, "std", tuple(self.std))
        object.__setattr__(self, "width", 0 if self.width == self.size else self.width)
        if not 0 <= self.width <= 16384:
            raise InputError(f"The width {self.width} will not do. Give one from 1 to 16384.")
        if self.squash and self.stretch:
            raise InputError("squash takes the whole image, and stretch crops it. Choose one.")
        if self.bgr and len(self.mean) != 3:
            raise InputError("BGR needs three channels, and this input is grey. Leave it out.")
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

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one input: channels, height, width."""
        return self.channels, self.size, self.width or self.size

    def grey(self) -> "Preprocessing":
        mean, std = (round(sum(v) / 3, 3) if len(set(v)) > 1 else v[0] for v in (self.mean, self.std))
        return replace(self, mean=(mean,), std=(std,), bgr=False)

    def to_json(self) -> dict[str, Any]:
        """Without the keys that format version 1 lacks, unless they are set."""
        return {key: value for key, value in asdict(self).items() if value}

    def __str__(self) -> str:
        mean, std = (" ".join(f"{value:g}" for value in values) for values in (self.mean, self.std))
        size = f"{self.size}x{self.width}" if self.width else self.size
        resize = "no crop" if self.squash else f"{'stretch' if self.stretch else 'resize'} {self.resize}"
        return f"size {size}, {resize} ({self.interpolation}), {'BGR, ' * self.bgr}mean {mean}, std {std}"

    def shrink(self, image: Image.Image) -> Image.Image:
        """To cover the input, enlarged by resize / size. Rounds as torchvision's Resize does."""
        (_, height, width), (across, down), kind = self.shape, image.size, FILTERS[self.interpolation]
        if self.squash:
            return image.resize((width, height), kind)
        if self.stretch:
            return image.resize((self.resize * width // height, self.resize), kind)
        is_wide = across * height >= down * width
        new, old = (self.resize, down) if is_wide else (self.resize * width // height, across)
        wide, high = max(width, int(new * across / old)), max(height, int(new * down / old))
        # Whole multiples of 4 pixels are left out, so that the centre's place rounds as it would have.
        left, top = (max(0, size - _MOST_OVERHANG * side) // 4 * 2 for size, side in ((wide, width), (high, height)))
        x, y = left * across / wide, top * down / high
        return image.resize((wide - 2 * left, high - 2 * top), kind, (x, y, across - x, down - y))

    def crop(self, image: Image.Image) -> Pixels:
        """The evaluation view of an image, as height × width × channels."""
        image, (channels, height, width) = self.shrink(image), self.shape
        left, top = round((image.width - width) / 2), round((image.height - height) / 2)
        return np.asarray(image.crop((left, top, left + width, top + height))).reshape(height, width, channels)

    def normalise(self, pixels: NDArray[Any]) -> Floats:
        """NHWC pixels in RGB to NCHW inputs. The result is a view in channels-last order."""
        pixels = np.ascontiguousarray(pixels[..., ::-1]) if self.bgr else pixels
        # Whole rows at a time: numpy is slow to broadcast along an axis of 3.
        mean, std = (np.tile(np.array(v, np.float32), (pixels.shape[2], 1)) for v in (self.mean, self.std))
        scaled = (pixels.astype(np.float32) / np.float32(255) - mean) / std
        return scaled.astype(np.float32, copy=False).transpose(0, 3, 1, 2)
