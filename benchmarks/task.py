"""A checkpoint and its data, with part of the train split held out for choosing settings."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cbp_compress import PackedModel
from cbp_compress.data.batches import Batches
from cbp_compress.data.folders.splits import Data, hold_out
from cbp_compress.data.scoring import rank_classes, run_models, score
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.exporters import Predictor, load_cbp, save_onnx
from cbp_compress.feeds.images import ImageFeed
from cbp_compress.hardware import find_hardware
from cbp_compress.method.recipes import Recipe
from cbp_compress.models.loading import load_model
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.pipeline.torch_models import example_for
from cbp_compress.progress import silent
from cbp_compress.store import Store
from cbp_compress.tasks.losses import distillation_loss


def parser(description: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("checkpoint")
    arguments.add_argument("data", type=Path)
    arguments.add_argument("--arch")
    return arguments


@contextmanager
def _exported(packed: PackedModel) -> Iterator[Predictor]:
    with tempfile.TemporaryDirectory() as folder:
        save_onnx(packed, Path(folder, "model.onnx"))
        yield Predictor(Path(folder, "model.onnx"))


@dataclass(frozen=True)
class Trained:
    packed: PackedModel
    steps: int
    seconds: float


class Task:
    def __init__(self, given: argparse.Namespace) -> None:
        loaded, self.hardware = load_model(given.checkpoint, given.arch), find_hardware()
        self.given, self.view = given, loaded.preprocessing
        (self.example,) = example_for(ImageSource(self.view))
        self.model = self.hardware.place(loaded.module, self.example)
        self.outputs = self.model(self.example).shape[1]
        splits = Data.find(given.data, None, silent, training=True).for_training(self.outputs, (), 0, silent)
        self.train_images, self.test = splits.train, splits.val

    def feed(self, recipe: Recipe, size: int) -> ImageFeed:
        images, kinds = hold_out(self.train_images, 0)[0], ("flip", "crop")
        batches = Batches(images, self.view, size, workers=0, kinds=kinds, least_area=recipe.least_area)
        return ImageFeed(batches.cached(silent)[0], self.hardware)

    def train(self, recipe: Recipe, **settings: Any) -> Trained:
        """As the command does with the train folder alone, of which it holds a tenth out."""
        config = Config(self.given.checkpoint, str(self.given.data / "train"), arch=self.given.arch, **settings)
        with tempfile.TemporaryDirectory() as folder:
            trained = run(config, Store(Path(folder)), Caller(recipe=recipe), STAGES[:4]).stages["train"]
            return Trained(load_cbp(Path(folder, "packed.bin")), trained["steps"], trained["seconds"])

    def held_out_figures(self, packed: PackedModel, seed: int = 0) -> tuple[float, float]:
        """On that tenth: the divergence from the float model, which is the less noisy of the two, and top-1."""
        images = hold_out(self.train_images, seed)[1]
        with _exported(packed) as exported:
            models = {"own": exported, "true": lambda x: self.hardware.predict(self.model.eval(), x)[0]}
            batches = ImageSource(self.view).batches(images, range(len(images)))
            own, true = run_models(models, batches, len(images), np.asarray, 0).values()
        divergence = distillation_loss(torch.from_numpy(own), torch.from_numpy(true), 1)
        return float(divergence), 100 * float((own.argmax(1) == images.labels).mean())

    def test_top1(self, packed: PackedModel) -> float:
        with _exported(packed) as predictor:
            best = rank_classes(predictor, self.test, self.view)
        return score(best, self.test.labels).top1
