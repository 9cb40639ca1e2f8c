"""A checkpoint and its data, with part of the train split held out for choosing settings."""

import argparse
import copy
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from cbp_compress import PackedModel, Preprocessing
from cbp_compress.budget.clock import UNLIMITED, Clock
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.phases import Compression
from cbp_compress.data.batches import SMALL, Batches
from cbp_compress.data.folders.splits import Data, hold_out
from cbp_compress.data.scoring import rank_classes, score
from cbp_compress.exporters import Predictor, save_onnx
from cbp_compress.hardware import example_input, find_hardware
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.models.loading import load_model
from cbp_compress.packing.pack import pack_model
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.progress import silent
from cbp_compress.tasks.output_loss import OutputLoss, distillation_loss
from cbp_compress.training.feeds import ImageFeed
from cbp_compress.training.trainer import Job


def parser(description: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("checkpoint")
    arguments.add_argument("data", type=Path)
    arguments.add_argument("--arch")
    arguments.add_argument("--view", help="SIZE,RESIZE,MEAN,STD in place of the architecture's preprocessing")
    return arguments


@contextmanager
def _exported(packed: PackedModel) -> Iterator[Predictor]:
    with tempfile.TemporaryDirectory() as folder:
        save_onnx(packed, Path(folder, "model.onnx"))
        yield Predictor(Path(folder, "model.onnx"))


@dataclass(frozen=True)
class Trained:
    descent: Descent
    seconds: float


class Task:
    def __init__(self, given: argparse.Namespace) -> None:
        loaded, self.hardware = load_model(given.checkpoint, given.arch), find_hardware()
        self.view = loaded.preprocessing
        if given.view:
            size, resize, mean, std = map(float, given.view.split(","))
            self.view = Preprocessing(int(size), int(resize), (mean,) * 3, (std,) * 3)
        self.example = example_input(self.view)
        self.model, self.batch_size = (
            self.hardware.place(loaded.module, self.example),
            64 if self.view.size <= SMALL else 8,
        )
        self.outputs = self.model(self.example).shape[1]
        splits = Data.find(given.data, None, silent, training=True).for_training(self.outputs, (), 0, silent)
        (train, self.held_out), self.test = hold_out(splits.train, 0), splits.val
        self.images = Batches(train, self.view, 2).cached(silent)[0].images

    def feed(self, recipe: Recipe, seed: int = 0, size: int = 0) -> ImageFeed:
        kinds = ("flip", "crop")
        batches = Batches(
            self.images, self.view, size or self.batch_size, seed, workers=0, kinds=kinds, least_area=recipe.least_area
        )
        return ImageFeed(batches, self.hardware)

    def train(
        self,
        scheme: str,
        recipe: Recipe,
        steps: int = 0,
        seconds: float = 0,
        seed: int = 0,
        fit: int | None = None,
        size: int = 0,
    ) -> Trained:
        """As the command does, for so many steps or seconds."""
        began, model, feed = time.monotonic(), copy.deepcopy(self.model), self.feed(recipe, seed, size)
        recipe, clock = recipe.for_data(feed.count / self.outputs), Clock(seconds, UNLIMITED) if seconds else None
        job = Job(
            plan_layers(model, self.example, scheme, [], {}),
            recipe,
            Schedule(steps or 1),
            OutputLoss("logits"),
            seed=seed,
        )
        compression = Compression(model, job, self.hardware, Limits(), fit, clock=clock)
        compression.plan(feed)
        trainer = compression.trainer(feed)
        trainer.run(clock=clock)
        return Trained(trainer.cbp, time.monotonic() - began)

    def pack(self, descent: Descent) -> PackedModel:
        keys = [layer.key for layer in descent.plan]
        return pack_model(descent.model, (self.example,), descent.tensors(), keys, "int8", Metadata(self.view))

    def _logits(self, predict: Callable[[np.ndarray], np.ndarray]) -> torch.Tensor:
        pixels = np.stack(
            [self.view.crop(self.held_out.open(i, self.view.channels)) for i in range(len(self.held_out))]
        )
        chunks = np.array_split(self.view.normalise(pixels), max(1, len(pixels) // self.batch_size))
        return torch.from_numpy(np.concatenate([predict(x) for x in chunks]))

    @cached_property
    def _teacher(self) -> torch.Tensor:
        return self._logits(lambda x: self.hardware.predict(self.model.eval(), x)[0])

    def held_out_figures(self, packed: PackedModel) -> tuple[float, float]:
        """The divergence from the float model, which is the less noisy of the two, and top-1."""
        with _exported(packed) as predictor:
            logits = self._logits(predictor)
        right = logits.argmax(1).numpy() == self.held_out.labels
        return float(distillation_loss(logits, self._teacher, 1)), 100 * float(right.mean())

    def test_top1(self, packed: PackedModel) -> float:
        with _exported(packed) as predictor:
            best = rank_classes(predictor, self.test, self.view)
        return score(best, self.test.labels).top1
