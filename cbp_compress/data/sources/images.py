"""Images, which are resized, cropped and normalised."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbp_compress.data.images import Unreadable, chunk_size, data_depth, decode, open_image
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.sources.source import Arrays, Chunk, Parsed, Source
from cbp_compress.errors import InputError
from cbp_compress.progress import Report


@dataclass(frozen=True)
class ImageSource(Source):
    view: Preprocessing
    takes, noun, how_to_give = "images", "images", "a folder of images"
    how_to_label = "Put them in class folders, name --labels FILE"

    def record(self) -> dict[str, Any]:
        return {"preprocessing": self.view.to_json()}

    def metadata(self) -> dict[str, Any]:
        return {"preprocessing": self.view}

    def example(self) -> Arrays:
        return (np.random.default_rng(0).standard_normal((2, *self.view.shape), np.float32),)

    def batches(self, images: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        view = self.view
        for views, unreadable in decode(images, wanted, view.channels, view.crop, chunk_size(view.size)):
            yield list(views), (view.normalise(np.stack(list(views.values()))),) if views else (), unreadable

    def probes(self, images: Any, readable: Sequence[int]) -> Arrays:
        """A few of them, and noise for whatever they leave quiet."""
        view = self.view
        pixels = [view.crop(images.open(index, view.channels)) for index in readable[:: len(readable) // 4 + 1]]
        noise = np.random.default_rng(0).integers(256, size=pixels[0].shape, dtype=np.uint8)
        return (np.ascontiguousarray(view.normalise(np.stack([*pixels, noise]))),)

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        view, depth = self.view, data_depth(len(arguments), lambda index: Path(arguments[index]), report)
        for path in map(Path, arguments):
            try:
                pixels = view.crop(open_image(path, view.channels, depth))
            except Unreadable as error:
                raise InputError(f"{error} Check the file.") from error
            yield {"image": str(path)}, pixels, (view.normalise(pixels[None]),)
