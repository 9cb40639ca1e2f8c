"""What the stages share while a command runs: the run, the data, the model and the hardware."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.cli.run.folder import Run
from cbp_compress.data.classes import read_classes
from cbp_compress.data.folders.array_files import ArrayData
from cbp_compress.data.folders.finding import AnyData, find_data
from cbp_compress.data.folders.splits import Data, Splits, hold_out
from cbp_compress.data.folders.text_files import TextData
from cbp_compress.data.images import ArrayImages
from cbp_compress.data.made_up_text import made_up_texts
from cbp_compress.data.outputs import EMBEDDING
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.readers import ArrayReader, ImageReader, Items, Reader, TextReader
from cbp_compress.data.scoring import Predict, run_models, telling
from cbp_compress.data.texts import TOKENIZER, TextForm, Tokenizer
from cbp_compress.errors import InputError
from cbp_compress.progress import Report, silent
from cbp_compress.ranks import is_distributed
from cbp_compress.tasks.heads import Kept, head_for

if TYPE_CHECKING:
    from cbp_compress.hardware import Hardware

T = TypeVar("T")

NETWORK, EXAMPLE = "network.bin", "example.npz"  # of an ONNX file, and of arrays
_DATA_OF: dict[type, tuple[type, str]] = {
    ImageReader: (Data, "a folder of images"),
    TextReader: (TextData, "a .txt, .csv, .tsv or .jsonl file, or a folder with such a file for each split"),
    ArrayReader: (ArrayData, "an .npz file, or a folder of them"),
}


def optional_path(text: str | None) -> Path | None:
    return None if text is None else Path(text)


@dataclass
class Context:
    run: Run
    report: Report
    listed: AnyData | None = None

    def path(self, name: str) -> Path:
        return self.run.folder / name

    def arrays(self, name: str) -> dict[str, NDArray[Any]]:
        try:
            with np.load(self.path(name)) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path(name)} cannot be read. Delete it, and run quantize again.") from error

    @cached_property
    def hardware(self) -> "Hardware":
        from cbp_compress.hardware import find_hardware

        return find_hardware(self.run.settings.device, self.run.settings.precision)

    def gather(self, value: T) -> list[T]:
        """Every rank's value. A single process needs no torch for it."""
        return self.hardware.gather(value) if is_distributed() else [value]

    def answers(
        self, models: Mapping[str, Predict], reader: Reader, items: Items, kind: str, task: str
    ) -> dict[str, Kept]:
        """Each rank takes every n-th item, so that each item counts once."""
        share, head = (
            slice(self.hardware.rank, None, self.hardware.ranks) if is_distributed() else slice(None),
            head_for(kind),
        )
        parts = self.gather(
            run_models(models, reader, items, head.keep, head.unread, telling(self.report, task), share)
        )
        return {name: reduce(np.maximum, [part[name] for part in parts]) for name in models}

    @cached_property
    def reader(self) -> Reader:
        loaded = self.run.stages["load"]
        if loaded.get("arrays"):
            return ArrayReader(loaded["arrays"], tuple(self.arrays(EXAMPLE).values()))
        if not loaded.get("text"):
            return ImageReader(self.preprocessing)
        return TextReader(Tokenizer(self.path(TOKENIZER), TextForm(**loaded["text"]), tuple(loaded["inputs"])))

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(**self.run.stages["load"]["preprocessing"])

    @property
    def output(self) -> str:
        """The kind of numbers that the model gives."""
        return str(self.run.stages["load"].get("output", "logits"))

    def given_classes(self, outputs: int) -> tuple[str, ...]:
        path = optional_path(self.run.settings.classes)
        return read_classes(path, outputs) if path else ()

    def data(self) -> AnyData:
        """The run's own data, which must be as it was."""
        settings = self.run.settings
        assert settings.data is not None
        if self.listed is None:
            self.listed = find_data(
                Path(settings.data), optional_path(settings.labels), silent, training=True, column=settings.label_column
            )
            if self.listed.fingerprint() != self.run.sources["data"]:
                raise InputError(
                    f"The data in {settings.data} have changed since load. Restore them, or run load again."
                )
        return self.listed

    @cached_property
    def splits(self) -> Splits:
        """After load with data, or after synthesis without."""
        loaded = self.run.stages["load"]
        if self.run.settings.data is not None:
            return self.data().for_training(loaded["outputs"], loaded["label_names"], self.run.settings.seed, silent)
        if isinstance(self.reader, TextReader):
            texts = made_up_texts(self.reader.tokenizer, self.run.settings.seed, self.output != EMBEDDING)
            return Splits(*hold_out(texts, self.run.settings.seed), ())
        arrays = self.arrays("synthetic.npz")
        held = int(arrays["held_out"])
        return Splits(ArrayImages(arrays["pixels"][held:], None), ArrayImages(arrays["pixels"][:held], None), ())


def check_kind(reader: Reader, data: AnyData) -> None:
    kind, way_out = _DATA_OF[type(reader)]
    if not isinstance(data, kind):
        noun = "arrays" if kind is ArrayData else reader.noun
        raise InputError(f"The model takes {noun}, and {data.root} holds none. Give {way_out}.")
