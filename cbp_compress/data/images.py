"""Sets of images, in files or in memory, and their decoding."""

import hashlib
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from cbp_compress.cpus import usable_cpus
from cbp_compress.data.ahead import map_ahead
from cbp_compress.data.box_labels import read_boxes
from cbp_compress.data.preprocessing import Pixels
from cbp_compress.errors import InputError, first_line
from cbp_compress.progress import Report

Indices = NDArray[np.int64]
T = TypeVar("T")

HEIC, NEEDS_HEIC = (".heic", ".heif"), "HEIC needs this package's extra 'data': pip install pillow-heif"
FULL_DEPTH, _DEPTHS = 16, (8, 10, 12, 14)  # bits
_SAMPLE_FOR_KIND, _SAMPLE_FOR_DEPTH = 16, 2000  # images: the first sample is all that 8-bit data costs

# Pillow warns of odd EXIF data and of large pictures, neither of which stops a decode.
warnings.filterwarnings("ignore", module=r"PIL\.")


class Unreadable(InputError):
    """One image could not be decoded."""


@cache
def reads_heic() -> bool:
    """Through the optional pillow-heif, which this registers."""
    if found := find_spec("pillow_heif"):
        import_module("pillow_heif").register_heif_opener()
    return bool(found)


def _convert(image: Image.Image, channels: int, depth: int = FULL_DEPTH) -> Image.Image:
    if image.mode.startswith("I"):  # convert() would clip 16 bits at 255
        values, white = np.asarray(image), 2**depth - 1
        if depth < FULL_DEPTH and values.max() > white:
            raise ValueError(f"it has values above {white}, where the others have {depth} bits")
        image = Image.fromarray(np.rint(values.clip(0, white) * (255 / white)).astype(np.uint8))
    elif image.mode == "F":
        raise ValueError("floating-point pixels have no known range")
    elif image.mode == "P":
        image = image.convert("RGBA")
    return image.convert("L" if channels == 1 else "RGB")


def open_image(source: Path | BytesIO, channels: int, depth: int = FULL_DEPTH, name: str = "") -> Image.Image:
    """Upright, in 8 bits and without alpha, whatever the file's name claims. `depth` is that of 16-bit images' data."""
    if not reads_heic() and str(source).lower().endswith(HEIC):
        raise Unreadable(f"{source} cannot be read ({NEEDS_HEIC}).")
    try:
        with Image.open(source) as image:
            ImageOps.exif_transpose(image, in_place=True)
            return _convert(image, channels, depth)
    except Exception as error:  # Pillow's decoders raise many kinds
        cause = "it is no image" if isinstance(error, UnidentifiedImageError) else first_line(error)
        raise Unreadable(f"{name or source} cannot be read ({cause}).") from error


def _brightest(source: Path | BytesIO) -> int | None:
    """Of a 16-bit image."""
    with suppress(Exception), Image.open(source) as image:  # an unreadable one is named when it is used
        return int(np.asarray(image).max()) if image.mode.startswith("I") else None
    return None


def data_depth(count: int, source: Callable[[int], Path | BytesIO], report: Report) -> int:
    """Cameras and scanners put 10, 12 or 14 bits into 16-bit files. Read as 16, those would be nearly black."""
    if all(_brightest(source(index)) is None for index in range(0, count, count // _SAMPLE_FOR_KIND + 1)):
        return FULL_DEPTH
    most = max(_brightest(source(index)) or 0 for index in range(0, count, count // _SAMPLE_FOR_DEPTH + 1))
    depth = next((bits for bits in _DEPTHS if most < 2**bits), FULL_DEPTH)
    if depth < FULL_DEPTH:
        report(f"The 16-bit images hold {depth}-bit data, so {2**depth - 1} is read as white. Check --mean and --std.")
    return depth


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
    depth: int = FULL_DEPTH

    def path(self, index: int) -> Path:
        return self.root / os.fsdecode(self.items[index])

    def open(self, index: int, channels: int) -> Image.Image:
        return open_image(self.path(index), channels, self.depth)

    @cached_property
    def boxes(self) -> list[NDArray[np.float64]] | None:
        return read_boxes(self.root, map(self.path, range(len(self))))

    def fingerprint(self) -> str:
        """All names and labels, and the sizes of a sample of the files."""
        sample = map(self.path, range(0, len(self), len(self) // 64 + 1))
        sizes = [path.stat().st_size if path.exists() else -1 for path in sample]
        return hashlib.sha256(f"{super().fingerprint()}{sizes}".encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class EncodedImages(Images):
    """`items` are the bytes of image files."""

    origin: str
    depth: int = FULL_DEPTH

    def path(self, index: int) -> BytesIO:
        return BytesIO(self.items[index])

    def open(self, index: int, channels: int) -> Image.Image:
        return open_image(self.path(index), channels, self.depth, f"An image in {self.origin}")

    def fingerprint(self) -> str:
        return Images.fingerprint(replace(self, items=np.array([len(data) for data in self.items])))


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
