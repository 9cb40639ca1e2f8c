"""Training batches. Each depends on the seed and its step alone, so a run resumes exactly."""

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from PIL import Image, ImageEnhance
from torch.utils.data import DataLoader, Dataset

from cbp_compress.cpus import usable_cpus
from cbp_compress.data.ahead import map_ahead
from cbp_compress.data.images import ArrayImages, Images, Indices, Unreadable, chunk_size, decode
from cbp_compress.data.preprocessing import FILTERS, Pixels, Preprocessing
from cbp_compress.errors import InputError
from cbp_compress.progress import Progress, Report

SMALL = 64  # up to this size, images get pad-crop-flip
CACHE_BYTES = 2 << 30
AUGMENTATIONS = ("flip", "crop", "colour")


@dataclass(frozen=True)
class Batch:
    """Arrays, since a loader would hand tensors over in shared memory, of which a container has 64 MB."""

    pixels: Pixels
    labels: Indices | None
    unreadable: list[str]


@dataclass(frozen=True, eq=False)
class _Decoded(ArrayImages):
    """Images that are as preprocessing wants them: cropped if small, else shrunk and of any shape."""


def _decode_once(images: Images, preprocessing: Preprocessing, report: Report) -> tuple[_Decoded, list[str]]:
    def shrunk(image: Image.Image) -> Pixels:
        return np.atleast_3d(np.asarray(preprocessing.shrink(image)))

    small = preprocessing.size <= SMALL
    views: dict[int, Pixels] = {}
    unreadable: list[str] = []
    view, chunk = preprocessing.crop if small else shrunk, chunk_size(preprocessing.size)
    for part, failed in decode(images, range(len(images)), preprocessing.channels, view, chunk):
        views |= part
        unreadable += failed
        report(Progress("Decoding images", len(views) + len(unreadable), len(images)))
    if not views:
        raise InputError(f"None of the training images could be read. {unreadable[0]} Check the data folder.")
    items = np.stack(list(views.values())) if small else np.fromiter(views.values(), object)
    return _Decoded(items, None if images.labels is None else images.labels[list(views)]), unreadable


def _pad_and_crop(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    count, height, width = pixels.shape[:3]
    pad = max(1, height // 16)
    # Black borders would shift BatchNorm's statistics away from those of the images it will see in use.
    padded = np.pad(pixels, ((0, 0), (pad, pad), (pad, pad), (0, 0)), "reflect")
    rows, columns = rng.integers(2 * pad + 1, size=(2, count))
    windows = np.lib.stride_tricks.sliding_window_view(padded, (height, width), axis=(1, 2))
    crops: Pixels = windows[np.arange(count), rows, columns].transpose(0, 2, 3, 1)
    return crops


def _resized_crop(image: Image.Image, view: Preprocessing, least: float, rng: np.random.Generator) -> Image.Image:
    """Of at least that share of the image's area."""
    (width, height), (_, rows, columns) = image.size, view.shape
    area, ratio = width * height * rng.uniform(least, 1), math.exp(rng.uniform(-1, 1) * math.log(4 / 3))
    ratio *= width / height if view.squash or view.stretch else columns / rows
    w, h = min(width, math.sqrt(area * ratio)), min(height, math.sqrt(area / ratio))
    left, top = rng.uniform(0, width - w), rng.uniform(0, height - h)
    return image.resize(
        (columns, rows), FILTERS[view.interpolation], (left, top, min(width, left + w), min(height, top + h))
    )


def _jittered(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    for enhancer in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
        image = enhancer(image).enhance(rng.uniform(0.6, 1.4))
    return np.atleast_3d(np.asarray(image))


@lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, count: int) -> Indices:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)


def epoch_indices(seed: int, step: int, size: int, count: int, share: slice = slice(None)) -> Indices:
    """The items of one batch, in endless shuffled epochs."""
    epochs, offsets = np.divmod(np.arange(step * size, (step + 1) * size)[share], count)
    return np.concatenate([_epoch_order(seed, int(e), count)[offsets[epochs == e]] for e in np.unique(epochs)])


@dataclass(frozen=True)
class Batches(Dataset[Batch]):
    """Endless shuffled epochs. `size` is the whole batch, of which each of `ranks` takes its part."""

    images: Images
    preprocessing: Preprocessing
    size: int
    seed: int = 0
    augment: bool = True
    rank: int = 0
    ranks: int = 1
    workers: int | None = None  # that prepare batches; by default, as many as there are CPUs to spare
    kinds: tuple[str, ...] = AUGMENTATIONS  # by default the paper's; small images get no colour jitter
    least_area: float = 0.08  # of a large image's crop
    always_flip: bool = False

    def cached(self, report: Report) -> tuple["Batches", list[str]]:
        """With the images decoded once if they fit in memory, and what was unreadable among them."""
        view = self.preprocessing
        if 1.4 * len(self.images) * math.prod(view.shape) * (view.resize / view.size) ** 2 > CACHE_BYTES:
            return self, []
        images, unreadable = _decode_once(self.images, view, report)
        return replace(self, images=images), unreadable

    def _does(self, kind: str) -> bool:
        return self.augment and kind in self.kinds

    def _read(self, indices: Indices, rng: np.random.Generator, unreadable: list[str]) -> Pixels:
        """Another image stands in for an unreadable one, and its index is written to `indices`."""
        view, pixels = self.preprocessing, list[Pixels]()
        while len(pixels) < len(indices):
            try:
                image = self.images.open(int(indices[len(pixels)]), view.channels)
            except Unreadable as error:
                unreadable.append(str(error))
                if len(unreadable) > 20 + 2 * len(indices):
                    raise InputError(f"Most training images are unreadable. {error} Check the data folder.") from error
                indices[len(pixels)] = rng.integers(len(self.images))
                continue
            if view.size > SMALL and self._does("crop"):
                own = np.atleast_3d(np.asarray(_resized_crop(image, view, self.least_area, rng)))
            else:
                own = view.crop(image)
            pixels.append(_jittered(own, rng) if view.size > SMALL and self._does("colour") else own)
        return np.stack(pixels)

    @property
    def _is_one_array(self) -> bool:
        return isinstance(self.images, _Decoded) and self.preprocessing.size <= SMALL

    def __getitem__(self, step: int) -> Batch:
        rng = np.random.default_rng([self.seed, 1, step, self.rank])
        indices = epoch_indices(self.seed, step, self.size, len(self.images), slice(self.rank, None, self.ranks))
        unreadable: list[str] = []
        pixels = self.images.items[indices] if self._is_one_array else self._read(indices, rng, unreadable)
        if self.preprocessing.size <= SMALL and self._does("crop"):
            pixels = _pad_and_crop(pixels, rng)
        if self._does("flip"):
            flipped = (rng.random(len(pixels)) < 0.5) | self.always_flip
            pixels[flipped] = pixels[flipped].take(range(pixels.shape[2])[::-1], 2)  # far quicker than a reversed view
        labels = None if self.images.labels is None else self.images.labels[indices]
        return Batch(pixels, labels, unreadable)

    def stream(self, steps: range) -> Iterator[Batch]:
        """The batches of these steps. Where images need work one by one, workers prepare them."""
        spare = usable_cpus() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1
        workers = min(12, max(1, spare)) if self.workers is None else self.workers
        if not workers or (self.workers is None and (self._is_one_array or len(steps) < 8)):
            return (self[step] for step in steps)
        if isinstance(self.images, ArrayImages):  # without fork, each process would get a copy of them all
            return map_ahead(self.__getitem__, steps, workers)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return iter(DataLoader(self, None, sampler=steps, num_workers=workers, worker_init_fn=_leave_process_group))


def _leave_process_group(worker: int) -> None:
    """Ctrl-C reaches a whole process group, and a dying loader would keep the trainer from saving."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()
