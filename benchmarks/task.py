"""A checkpoint and its data, with part of the train split held out for choosing settings."""

import argparse
import copy
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from torch import Tensor, nn

from cbp_compress import CBP, PackedModel
from cbp_compress.data.batches import Batch, Batches
from cbp_compress.data.images import Images
from cbp_compress.data.scoring import Predict, rank_classes, score
from cbp_compress.data.splits import Data, hold_out
from cbp_compress.exporters import Predictor, save_onnx
from cbp_compress.models.loading import load_model
from cbp_compress.progress import silent
from cbp_compress.training.hardware import example_input, find_hardware
from cbp_compress.training.trainer import Job, Trainer


def parser(description: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("checkpoint")
    arguments.add_argument("data", type=Path)
    return arguments


@dataclass(frozen=True)
class Trained:
    model: nn.Module
    cbp: CBP
    seconds: float


class Task:
    def __init__(self, checkpoint: str, data: Path) -> None:
        loaded, self.hardware = load_model(checkpoint), find_hardware()
        self.model, self.view = loaded.module, loaded.preprocessing
        self.example = example_input(self.view)
        outputs = self.model(self.example).shape[1]
        splits = Data.find(data, None, silent, training=True).for_training(outputs, (), 0, silent)
        (train, self.held_out), self.test = hold_out(splits.train, 0), splits.val
        self.images = Batches(train, self.view, 2).cached(silent)[0].images

    def batches(self, size: int, seed: int = 0, augment: bool = True) -> Batches:
        return Batches(self.images, self.view, size, seed, augment)

    def inputs(self, batch: Batch) -> Tensor:
        return self.hardware.inputs(batch.pixels, self.view)

    def train(self, job: Job, seed: int = 0) -> Trained:
        model, began = copy.deepcopy(self.model), time.perf_counter()
        trainer = Trainer(model, self.batches(job.recipe.batch_size, seed), job, self.hardware)
        trainer.run()
        return Trained(model, trainer.cbp, time.perf_counter() - began)

    def top1(self, predict: Predict, images: Images) -> float:
        return score(rank_classes({"model": predict}, images, self.view, silent, "")["model"], images.labels).top1

    def held_out_top1(self, model: nn.Module) -> float:
        return self.top1(partial(self.hardware.predict, model.eval()), self.held_out)

    def test_top1(self, packed: PackedModel) -> float:
        """From the exported ONNX file."""
        with tempfile.TemporaryDirectory() as folder:
            save_onnx(packed, Path(folder, "model.onnx"))
            return self.top1(Predictor(Path(folder, "model.onnx")), self.test)
