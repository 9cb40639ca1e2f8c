"""Sets of images, in files or in memory, and their decoding."""

import hashlib
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from cbp_compress.cpus import usable_cpus
from cbp_compress.data.ahead import map_ahead
from cbp_compress.data.preprocessing import Pixels
from cbp_compress.errors import InputError, first_line

Indices = NDArray[np.int64]
T = TypeVar("T")

# Pillow warns of odd EXIF data and of large pictures, neither of which stops a decode.
warnings.filterwarnings("ignore", module=r"PIL\.")


class Unreadable(InputError):
    """One image could not be decoded."""


def _convert(image: Image.Image, channels: int) -> Image.Image:
    if image.mode.startswith("I"):  # convert() would clip 16 bits at 255
        image = Image.fromarray(np.rint(np.asarray(image).clip(0, 65535) / 257).astype(np.uint8))
    elif image.mode == "F":
        raise ValueError("floating-point pixels have no known range")
    elif image.mode == "P":
        image = image.convert("RGBA")
    return image.convert("L" if channels == 1 else "RGB")


def open_image(path: Path, channels: int) -> Image.Image:
    """Upright, in 8 bits and without alpha, whatever the file's name claims it is."""
    try:
        with Image.open(path) as image:
            ImageOps.exif_transpose(image, in_place=True)
            return _convert(image, channels)
    except Exception as error:  # Pillow's decoders raise many kinds
        cause = "it is no image" if isinstance(error, UnidentifiedImageError) else first_line(error)
        raise Unreadable(f"{path} cannot be read ({cause}).") from error


@dataclass(frozen=True, eq=False)
class Images(ABC):
    items: NDArray[Any]
    labels: Indices | None

    def __len__(self) -> int:
        return len(self.items)

    def subset(self, indices: Indices) -> Self:
        return replace(self, items=self.items[indices], labels=None if self.labels is None else self.labels[indices])

    @abstractmethod
    def open(self, index: int, channels: int) -> Image.Image: ...

    def fingerprint(self) -> str:
        digest = hashlib.sha256(np.ascontiguousarray(self.items).data)
        digest.update(b"" if self.labels is None else self.labels.tobytes())
        return digest.hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class ArrayImages(Images):
    """`items` are pixels: count × height × width × channels."""

    def open(self, index: int, channels: int) -> Image.Image:
        pixels: Pixels = self.items[index]
        return _convert(Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels), channels)


@dataclass(frozen=True, eq=False)
class FileImages(Images):
    """`items` are relative paths in one byte array, which forked loaders share and do not copy."""

    root: Path

    def path(self, index: int) -> Path:
        return self.root / os.fsdecode(self.items[index])

    def open(self, index: int, channels: int) -> Image.Image:
        return open_image(self.path(index), channels)

    def fingerprint(self) -> str:
        """All names and labels, and the sizes of a sample of the files."""
        sample = map(self.path, range(0, len(self), len(self) // 64 + 1))
        sizes = [path.stat().st_size if path.exists() else -1 for path in sample]
        return hashlib.sha256(f"{super().fingerprint()}{sizes}".encode()).hexdigest()[:16]


def decode(
    images: Images, indices: Iterable[int], channels: int, view: Callable[[Image.Image], T], chunk: int
) -> Iterator[tuple[dict[int, T], list[str]]]:
    """Chunks of decoded images by index, each with what was unreadable. Threads work a little ahead."""

    def read(part: list[int]) -> tuple[dict[int, T], list[str]]:
        views, unreadable = {}, []
        for index in part:
            try:
                views[index] = view(images.open(index, channels))
            except Unreadable as error:
                unreadable.append(str(error))
        return views, unreadable

    wanted = list(indices)
    # Tiny images decode faster than threads can hand over the interpreter lock.
    threads = 1 if chunk > 64 else min(8, usable_cpus())
    return map_ahead(read, (wanted[start : start + chunk] for start in range(0, len(wanted), chunk)), threads)


def chunk_size(size: int) -> int:
    """How many images of this size go through a network at once, outside training."""
    return 100 if size <= 64 else 16
