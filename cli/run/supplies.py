"""The train stage's inputs, for each kind of item: images with their augmentation, texts, or arrays."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import nn

from cbp_compress.cli.run.context import Context
from cbp_compress.cli.run.folder import Record
from cbp_compress.cli.run.torch_models import predictor
from cbp_compress.data.batches import AUGMENTATIONS, SMALL, Batches
from cbp_compress.data.images import ArrayImages, Images
from cbp_compress.data.outputs import CLASS_KINDS, VALUES
from cbp_compress.data.preprocessing import Pixels
from cbp_compress.data.readers import ArrayReader, Items, TextReader
from cbp_compress.data.symmetry import safe_augmentations
from cbp_compress.errors import InputError
from cbp_compress.method.recipes import Recipe
from cbp_compress.progress import silent
from cbp_compress.training.feeds import Feed, ImageFeed, TensorFeed

_LARGE_ON_A_CPU, _LARGE, _TEXTS = 8, 32, 32  # in a batch: on large images a CPU does best with many small steps
_NOISE_IMAGES = 32
_LEAST_SYNTHETIC_AREA = 0.7  # of a crop
_MOST_ITEMS = 200_000  # texts or arrays


def _batch_size(context: Context, usual: int, earlier: Record) -> int:
    size, ranks = context.run.settings.batch_size or earlier.get("batch_size", usual), context.hardware.ranks
    if size % ranks or size < 2 * ranks:
        raise InputError(f"A batch of {size} does not split over {ranks} ranks. Change --batch-size.")
    return int(size)


@dataclass
class ImageSupply:
    context: Context
    recipe: Recipe
    earlier: Record  # plan.json, where the run has begun
    unreadable: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        context, view, hardware = self.context, self.context.preprocessing, self.context.hardware
        usual = self.recipe.batch_size
        if not self.recipe.is_paper and max(view.shape[1:]) > SMALL:
            usual = (
                _LARGE_ON_A_CPU
                if hardware.device.type == "cpu" and hardware.ranks == 1 and not self.earlier
                else _LARGE
            )
        self.size, self.synthesises = _batch_size(context, usual, self.earlier), not context.run.settings.data
        # Until there are synthetic images, noise stands in for them in the timing.
        noise = np.random.default_rng(0).integers(
            256, size=(_NOISE_IMAGES, *view.shape[1:], view.channels), dtype=np.uint8
        )
        self.take(ArrayImages(noise, None) if self.synthesises else context.splits.train)

    def take(self, images: Items) -> None:
        assert isinstance(images, Images)
        context, settings, view = self.context, self.context.run.settings, self.context.preprocessing
        if self.recipe.is_paper and images.labels is None:
            raise InputError("The paper's recipe learns from labels. Give labelled --data, or use --recipe fast.")
        unwanted = {
            "flip": settings.flip is False or (settings.flip is None and context.output == VALUES),  # as of text
            "colour": view.size <= SMALL or (not self.recipe.is_paper and bool(settings.data)),
        }
        self.kinds = tuple(kind for kind in AUGMENTATIONS if not unwanted.get(kind))
        least_area = self.recipe.least_area
        if self.synthesises:  # they have no finer detail to bring out, so enlarging only blurs them
            view, least_area = replace(view, resize=view.size), _LEAST_SYNTHETIC_AREA
        batches = Batches(
            images, view, self.size, settings.seed, settings.augment, workers=settings.workers, least_area=least_area
        )
        self.batches, self.unreadable = batches.cached(context.report if settings.data else silent)
        for message in self.unreadable:
            context.report(f"{message} It is left out.")

    def feed(self) -> Feed:
        reserve = bool(self.context.run.settings.target_drop)
        return ImageFeed(replace(self.batches, kinds=self.kinds), self.context.hardware, self.recipe.distils, reserve)

    def sample(self, pixels: Pixels | None = None) -> Feed:
        """For a first look, of the train images or of those."""
        images = self.batches.images if pixels is None else ArrayImages(pixels, None)
        return ImageFeed(replace(self.batches, images=images, augment=False), self.context.hardware, hold_out=False)

    def settle_augmentations(self, model: nn.Module) -> None:
        context, settings = self.context, self.context.run.settings
        if "augmentations" in self.earlier:
            self.kinds = tuple(self.earlier["augmentations"])
        elif settings.data and settings.augment and context.output in CLASS_KINDS:
            checked = ("flip",) if self.recipe.is_paper else AUGMENTATIONS
            doubted = tuple(kind for kind in checked if kind != "flip" or not settings.flip)
            predict = predictor(context, model, context.reader, context.output)
            kinds, note = safe_augmentations(predict, replace(self.batches, kinds=self.kinds), doubted)
            context.report(note)
            self.kinds = context.gather(kinds)[0]


class TensorSupply:
    """Texts or arrays."""

    synthesises, kinds = False, ()

    def __init__(self, context: Context, reader: TextReader | ArrayReader, earlier: Record) -> None:
        settings, given = context.run.settings, context.splits.train
        if len(given) > _MOST_ITEMS:
            context.report(
                f"Only {_MOST_ITEMS:,} of the {len(given):,} {reader.noun} are used, at random, to save memory."
            )
        chosen = np.random.default_rng(settings.seed).permutation(len(given))[:_MOST_ITEMS]
        if isinstance(reader, TextReader):
            arrays = reader.tokenizer(given.items[chosen].tolist(), every_prompt=True)
        else:
            arrays = list(map(reader.item, given.items[chosen]))
        is_large = max(sum(x.size for x in each) for each in arrays) > 3 * SMALL**2
        usual = _LARGE_ON_A_CPU if is_large and context.hardware.device.type == "cpu" else _TEXTS
        self.size, self.unreadable = _batch_size(context, usual, earlier), list[str]()
        items = [tuple(map(torch.from_numpy, each)) for each in arrays]
        labels = None if given.labels is None else given.labels[chosen].tolist()
        self._feed = TensorFeed(items, self.size, settings.seed, context.hardware, labels, bool(settings.target_drop))

    def feed(self) -> Feed:
        return self._feed

    def sample(self) -> Feed:
        return self._feed

    def settle_augmentations(self, model: nn.Module) -> None:
        """They have none."""


def supply_for(context: Context, recipe: Recipe, earlier: Record) -> ImageSupply | TensorSupply:
    if isinstance(context.reader, TextReader | ArrayReader):
        return TensorSupply(context, context.reader, earlier)
    return ImageSupply(context, recipe, earlier)
