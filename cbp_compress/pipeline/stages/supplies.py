"""The train stage's inputs, for each kind of item: images with their augmentation, texts, or arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

import numpy as np
from torch import nn

from cbp_compress.data.batches import AUGMENTATIONS, SMALL, Batches
from cbp_compress.data.images import ArrayImages, Images
from cbp_compress.data.outputs import CLASS_KINDS, VALUES
from cbp_compress.data.preprocessing import Pixels, Preprocessing
from cbp_compress.data.sources.arrays import ArraySource
from cbp_compress.data.sources.clips import ClipSource
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.data.sources.source import Arrays, Items
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.data.symmetry import safe_augmentations
from cbp_compress.data.texts import ABSENT_TOKENS
from cbp_compress.errors import InputError
from cbp_compress.feeds.batch_size import widened_batch
from cbp_compress.feeds.feed import Feed
from cbp_compress.feeds.images import ImageFeed
from cbp_compress.feeds.tensors import TensorFeed, find_vocabulary
from cbp_compress.method.recipes import FAST, Recipe
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.stages.lessons import BEYOND, lessons_for
from cbp_compress.pipeline.torch_models import example_for, outputs_of
from cbp_compress.progress import silent
from cbp_compress.store import Record

_LARGE_ON_A_CPU, _LARGE, _TEXTS = 8, 32, 32  # in a batch: on large images a CPU does best with many small steps
_CROPS, _HELD_BATCHES = 2, 8  # a crop of sound has hundreds of frames
_HELD_TOKENS = 6000  # fewer long texts are held out, or judging would take a quarter of the time
_NOISE_IMAGES = 32
_LEAST_SYNTHETIC_AREA = 0.7  # of a crop
_MOST_ITEMS = 200_000  # texts or arrays


def _batch_size(
    context: Context, is_large: bool, usual: int, earlier: Record, widened: Callable[[int], int] = int
) -> int:
    """A number of steps or epochs means the same on any GPU, so only a run by the clock gets `widened` batches."""
    config, hardware, ranks = context.config, context.hardware, context.hardware.ranks
    usual = (_LARGE_ON_A_CPU if hardware.device.type == "cpu" and ranks == 1 else _LARGE) if is_large else usual
    widens = not (config.steps or config.epochs or config.recipe == "paper" or hardware.device.type == "cpu")
    size = config.batch_size or earlier.get("batch_size") or (widened(usual) if widens else usual)
    if size % ranks or size < 2 * ranks:
        raise InputError(f"A batch of {size} does not split over {ranks} ranks. Change --batch-size.")
    return int(size)


def _widening(context: Context, model: nn.Module, items: Sequence[Arrays], count: int) -> Callable[[int], int]:
    def widened(usual: int) -> int:
        largest = max(items, key=lambda item: sum(x.size for x in item))
        batch = tuple(context.hardware.send(np.stack([x, x])) for x in largest)
        return widened_batch(usual, count, model, batch, context.hardware)

    return widened


@dataclass
class ImageSupply:
    context: Context
    model: nn.Module
    view: Preprocessing
    recipe: Recipe
    earlier: Record  # plan.json, where the run has begun
    unreadable: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        context, view = self.context, self.view
        is_small, is_paper = max(view.shape[1:]) <= SMALL, self.recipe.is_paper
        # The paper's batches are for ImageNet, and would leave a run on small images few steps.
        usual = FAST.batch_size if is_paper and is_small and not self.earlier else self.recipe.batch_size
        self.synthesises = not context.config.data
        count = 0 if self.synthesises else len(context.splits.train)
        widened = _widening(context, self.model, [(np.zeros(view.shape, np.float32),)], count)
        self.size = _batch_size(context, not (is_small or is_paper), usual, self.earlier, widened)
        # Until there are synthetic images, noise stands in for them in the timing.
        noise = np.random.default_rng(0).integers(
            256, size=(_NOISE_IMAGES, *view.shape[1:], view.channels), dtype=np.uint8
        )
        self.take(ArrayImages(noise, None) if self.synthesises else context.splits.train)

    def take(self, images: Items) -> None:
        assert isinstance(images, Images)
        context, config, view = self.context, self.context.config, self.view
        if self.recipe.is_paper and images.labels is None:
            raise InputError("The paper's recipe learns from labels. Give labelled --data, or use --recipe fast.")
        unwanted = {
            "flip": config.flip is False or (config.flip is None and context.task.kind == VALUES),  # as of text
            "colour": view.size <= SMALL or (not self.recipe.is_paper and bool(config.data)),
        }
        self.kinds = tuple(kind for kind in AUGMENTATIONS if not unwanted.get(kind))
        least_area = self.recipe.least_area
        if self.synthesises:  # they have no finer detail to bring out, so enlarging only blurs them
            view, least_area = replace(view, resize=view.size), _LEAST_SYNTHETIC_AREA
        batches = Batches(
            images, view, self.size, config.seed, config.augment, workers=config.workers, least_area=least_area
        )
        self.batches, self.unreadable = batches.cached(context.report if config.data else silent)
        for message in self.unreadable:
            context.report(f"{message} It is left out.")

    def feed(self) -> Feed:
        reserve = bool(self.context.config.target_drop)
        return ImageFeed(replace(self.batches, kinds=self.kinds), self.context.hardware, self.recipe.distils, reserve)

    def feed_of(self, pixels: Pixels) -> Feed:
        """For a first look at those synthetic images."""
        batches = replace(self.batches, images=ArrayImages(pixels, None), augment=False)
        return ImageFeed(batches, self.context.hardware, hold_out=False)

    def settle_augmentations(self, model: nn.Module) -> None:
        context, config = self.context, self.context.config
        if "augmentations" in self.earlier:
            self.kinds = tuple(self.earlier["augmentations"])
        elif config.data and config.augment and context.task.kind in CLASS_KINDS:
            checked = ("flip",) if self.recipe.is_paper else AUGMENTATIONS
            doubted = tuple(kind for kind in checked if kind != "flip" or not config.flip)
            predict = context.task.predictor(outputs_of(context, model))
            kinds, note = safe_augmentations(predict, replace(self.batches, kinds=self.kinds), doubted)
            context.report(note)
            self.kinds = context.gather(kinds)[0]


class TensorSupply:
    """Texts, arrays or crops of sound."""

    synthesises, kinds = False, ()

    def __init__(
        self, context: Context, model: nn.Module, source: TextSource | ArraySource | ClipSource, earlier: Record
    ) -> None:
        config, given = context.config, context.splits.train
        if len(given) > _MOST_ITEMS:
            context.report(
                f"Only {_MOST_ITEMS:,} of the {len(given):,} {source.noun} are used, at random, to save memory."
            )
        chosen = np.random.default_rng(config.seed).permutation(len(given))[:_MOST_ITEMS]
        items = source.for_fitting(given, chosen)
        is_large = any(sum(x.size for x in item) > 3 * SMALL**2 for item in items)
        usual = _CROPS * context.hardware.ranks if isinstance(source, ClipSource) else _TEXTS
        widened, self.unreadable = _widening(context, model, items, len(items)), list[str]()
        self.size = _batch_size(context, is_large and source.takes != "sound", usual, earlier, widened)
        labels = None if given.labels is None else given.labels[chosen].tolist()
        vocabulary = find_vocabulary(model, tuple(x.to(context.hardware.device) for x in example_for(source)))
        held = _HELD_BATCHES * usual
        if isinstance(source, TextSource):
            held = min(held, max(2 * usual, int(_HELD_TOKENS / fmean(len(item[0]) for item in items))))
        how = labels, bool(config.target_drop), vocabulary, config.has_limit, held
        self._feed = TensorFeed(items, self.size, config.seed, context.hardware, *how)
        if twins := self._feed.absent_tokens():  # for validate, which has no torch to make them
            batches = [[x.cpu().numpy() for x in batch] for batch in twins]
            context.store.write_batches(BEYOND, {ABSENT_TOKENS: batches})
        if isinstance(source, ClipSource):
            context.store.write_batches(BEYOND, source.beyond_the_data(context.splits.val))

    def feed(self) -> Feed:
        return self._feed

    def settle_augmentations(self, model: nn.Module) -> None:
        """They have none."""


class LessonSupply(TensorSupply):
    """What the float model of a model that generates has written."""

    def __init__(
        self, context: Context, model: nn.Module, source: WritingSource, seconds: float, earlier: Record
    ) -> None:
        usual, self.unreadable = source.lessons_a_batch * context.hardware.ranks, list[str]()
        lessons = lessons_for(context, source, _batch_size(context, False, usual, earlier), seconds)
        self.size = _batch_size(context, False, usual, earlier, _widening(context, model, lessons, len(lessons)))
        held = _HELD_BATCHES * source.lessons_a_batch
        self._feed = TensorFeed(lessons, self.size, context.config.seed, context.hardware, most_held=held)


def supply_for(
    context: Context, model: nn.Module, recipe: Recipe, seconds: float, earlier: Record
) -> ImageSupply | TensorSupply:
    if isinstance(context.source, WritingSource):
        return LessonSupply(context, model, context.source, seconds, earlier)
    if isinstance(context.source, TextSource | ArraySource | ClipSource):
        return TensorSupply(context, model, context.source, earlier)
    assert isinstance(context.source, ImageSource)
    return ImageSupply(context, model, context.source.view, recipe, earlier)
