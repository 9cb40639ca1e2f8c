"""What the stages share while they run: the run, its caller, its data, its source, its task and the hardware."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from cbp_compress.data.calls import CallForm
from cbp_compress.data.folders.array_files import ArrayData
from cbp_compress.data.folders.finding import AnyData, find_data
from cbp_compress.data.folders.splits import Splits, hold_out
from cbp_compress.data.folders.text_files import TextData
from cbp_compress.data.generation import GenerationForm, Writer
from cbp_compress.data.images import ArrayImages
from cbp_compress.data.made_up_text import made_up_texts
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import run_models, telling, widened
from cbp_compress.data.sound import SoundForm
from cbp_compress.data.sources.arrays import ArraySource
from cbp_compress.data.sources.calls import CallSource
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Items, Source
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.sources.tokenized import Tokenized, tokenized_source
from cbp_compress.data.texts import TOKENIZER, TextForm, read_tokenizer
from cbp_compress.errors import InputError
from cbp_compress.exporters import Predictor
from cbp_compress.method.recipes import Recipe
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.folder import Run
from cbp_compress.progress import Report, silent
from cbp_compress.ranks import is_distributed
from cbp_compress.store import Record
from cbp_compress.tasks.task import Kept, Outputs, Task

if TYPE_CHECKING:  # the stages after pack do without torch
    from cbp_compress.hardware import Hardware
    from cbp_compress.pipeline.given import Given

T = TypeVar("T")


@dataclass(frozen=True)
class Caller:
    """What the command, `compress` or a benchmark brings beside the config."""

    report: Report = silent
    chosen: Collection[str] = ()  # the settings that the user gave, each of which must have a part in the run
    force: bool = False  # changed settings may discard training
    check: Callable[[Run, str], None] = lambda run, stage: None  # after each stage, and raises if a gate fails
    stop_requests: Callable[[], AbstractContextManager[Callable[[], bool]]] = lambda: nullcontext(bool)
    early_warning: Callable[[Run, int], str] | None = None  # the note for a file of that size that will lose much
    given: "Given | None" = None  # a model and inputs that are in memory, in place of the config's files
    hardware: "Hardware | None" = None  # in place of the config's, and without other ranks
    recipe: Recipe | None = None  # in place of the config's, for experiments


@dataclass
class Context:
    run: Run
    caller: Caller = Caller()
    listed: AnyData | None = None
    snapshot: Path | None = None  # of a hub model

    def __post_init__(self) -> None:
        self.store, self.report = self.run.store, self.caller.report
        self.has_ranks = is_distributed() and not self.caller.hardware

    @property
    def config(self) -> Config:
        return self.run.config

    @property
    def loaded(self) -> Record:
        return self.run.stages["load"]

    @cached_property
    def hardware(self) -> "Hardware":
        from cbp_compress.hardware import find_hardware

        return self.caller.hardware or find_hardware(self.config.device, self.config.precision)

    def gather(self, value: T) -> list[T]:
        """Every rank's value. A single process needs no torch for it."""
        return self.hardware.gather(value) if self.has_ranks else [value]

    @cached_property
    def source(self) -> Source:
        loaded = self.loaded
        if loaded["arrays"]:
            sample = tuple(self.store.arrays("example.npz").values())
            if loaded["calls"]:
                return CallSource(CallForm(**loaded["calls"]), sample)
            return ArraySource(loaded["arrays"], sample, loaded["batch_first"])
        if loaded["text"] or loaded.get("sound"):
            tokenizer = read_tokenizer(self.store.path(TOKENIZER), loaded["tokenizer_crc32"])
            forms = {"text": TextForm, "generation": GenerationForm, "sound": SoundForm}
            text, generation, sound = (loaded.get(key) and form(**loaded[key]) for key, form in forms.items())
            return tokenized_source(
                tokenizer, text, tuple(loaded["inputs"] or ()), generation, sound, self.float_writer
            )
        return ImageSource(Preprocessing(**loaded["preprocessing"]))

    @cached_property
    def float_file(self) -> Predictor:
        return Predictor(self.store.path("float.bin"))

    def float_writer(self) -> Writer:
        assert self.float_file.generator
        return self.float_file.generator

    def close_float_file(self) -> None:
        """It takes as much memory as the float model."""
        vars(self).pop("float_file", None)

    @property
    def library_files(self) -> dict[str, str]:
        """A model's tokenizer and configs, if it has those."""
        if not isinstance(self.source, Tokenized):
            return {}
        return self.store.json("library-files.json") | {TOKENIZER: self.source.tokenizer.source}

    @cached_property
    def task(self) -> Task:
        return replace(self.run.task, source=self.source)

    def answers(self, models: Mapping[str, Outputs], items: Items, doing: str) -> dict[str, Kept]:
        """What the task keeps of each model's outputs. Each rank takes every n-th item, so that each counts once."""
        share = slice(self.hardware.rank, None, self.hardware.ranks) if self.has_ranks else slice(None)
        task, wanted = self.task, range(len(items))[share]
        predictors = {name: task.predictor(outputs) for name, outputs in models.items()}
        how = len(items), task.keep, task.unread, telling(self.report, doing, len(wanted))
        parts = self.gather(run_models(predictors, self.source.batches(items, wanted), *how))
        width = max(x.shape[1] for part in parts for x in part.values())
        return {
            name: reduce(np.maximum, [widened(part[name], width, task.unread) for part in parts]) for name in models
        }

    def data(self) -> AnyData:
        """The run's own, which must be as it was."""
        config = self.config
        if self.listed is None:
            self.listed = find_data(config.data or "", config.labels, silent, training=True, column=config.label_column)
            if self.listed.fingerprint() != self.run.sources["data"]:
                raise InputError(f"The data in {config.data} have changed since load. Restore them, or run load again.")
        return self.listed

    @cached_property
    def splits(self) -> Splits:
        """After load with data, or after synthesis without."""
        loaded, seed = self.loaded, self.config.seed
        if self.config.data is not None:
            data: AnyData = self.source.taken(self.data())
            data = (
                replace(data, whole_runs=False) if isinstance(data, ArrayData) and not loaded["whole_queries"] else data
            )
            data = replace(data, whole_queries=loaded["whole_queries"]) if isinstance(data, TextData) else data
            return data.for_training(loaded["outputs"], loaded["label_names"], seed, silent)
        if isinstance(self.source, TextSource):
            return Splits(*hold_out(made_up_texts(self.source.tokenizer, seed, bool(loaded["outputs"])), seed), ())
        arrays = self.store.arrays("synthetic.npz")
        held = int(arrays["held_out"])
        return Splits(ArrayImages(arrays["pixels"][held:], None), ArrayImages(arrays["pixels"][:held], None), ())
