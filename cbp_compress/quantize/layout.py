"""A network as the passes see it: its blocks, its stages, its last blocks, and the work that goes with a fit's size.

The fit's *size* is the number of its calibration inputs. Its *effort* sets the rows and the steps that a layer gets:

    effort = size / u,   u = 200 / the positions that an input has where most of the weights are, from 1 to 3

A layer needs rows, and an input gives it one for each position. Where those are few, more inputs gain more than more
work does: in ResNet-50 a fit of three times the size gains in the last layers alone. But binary and ternary layers
leave so much error that their blocks' steps keep paying, so for images those go with the size.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import fmean

import numpy as np
from torch import nn

from cbp_compress.feeds.feed import Feed
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.graph.stretches import Stretch, stages_of, stretches_of, with_the_stem_joined
from cbp_compress.graph.trace import Site, Trace, size_of
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.models.token_tables import bases_of
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.quantize.job import Job

_LAST_SHARE = 0.25  # of the multiply-adds, which the last blocks have
_ENOUGH_POSITIONS, _MOST_A_UNIT = 200, 3
_TEXTS_A_UNIT, _TOKENS_A_UNIT = 8, 256  # a text has some twenty positions, and fewer long ones make a unit
_FULL_UP_TO = 256  # images: with less work, the blocks would get no steps
_MOST_WEIGHED, _WEIGHED_SHARE, _FEWEST_WEIGHED = 64, 1 / 12, 16
_TOKENS_A_COLUMN = 8  # of a table: its basis comes from the gradients of so many
_FEWEST_FIRST, _FIRST_SHARE = 192, 1 / 16
ELEMENTWISE = 200  # multiply-adds that take as long as a layer's norm and activation do for one output


def first_inputs(size: int) -> int:
    """Those that go through every layer. The rest join where the layers need them."""
    return min(size, max(_FEWEST_FIRST, int(size * _FIRST_SHARE)))


class Layout:
    def __init__(self, model: nn.Module, job: Job, feed: Feed, first: Sequence[Inputs]) -> None:
        """`first` are the first calibration batches."""
        self.trace = Trace(model, [*first, *feed.unseen(first), *feed.other_shapes()])
        self.batch_size, self.ranks = round(fmean(len(x[0]) for x in first)), job.hardware.ranks
        self.sites = {site.node: site for site in self.trace.sites([layer.key for layer in job.plan])}
        self.block_names = find_blocks(model, tuple(x[:2] for x in first[0]), with_first=True)
        self._of_texts = not first[0][0].is_floating_point()
        self.is_coarse = job.is_coarse and not self._of_texts  # more texts gain more than more steps do
        self._items_traced = self.trace.example[0].numel() / fmean(x[0][0].numel() for x in first)
        texts = max(1, min(_TEXTS_A_UNIT, round(_TOKENS_A_UNIT / fmean(x[0][0].numel() for x in first))))
        self._inputs_a_unit = texts if self._of_texts else self._images_a_unit()
        width = max((model.get_parameter(key).shape[1] for key in bases_of(model)), default=0)
        self._inputs_for_a_head = int(_TOKENS_A_COLUMN * width / fmean(x[-1][0].numel() for x in first))
        self.follow(job.plan)

    def follow(self, plan: Sequence[PlannedLayer]) -> None:
        """Again once the widths are chosen."""
        self.schemes = {layer.key: layer.scheme for layer in plan}
        self.blocks = with_the_stem_joined(stretches_of(self.trace, self.block_names, self.sites), self.schemes)
        work = [sum(site.multiply_adds for site in block.sites) for block in self.blocks]
        self.last = next((n for n in range(len(work)) if sum(work[n:]) <= _LAST_SHARE * sum(work)), len(work) - 1)
        self.stages = stages_of(self.blocks[: self.last]) if self.is_coarse else {}  # by the number of their last block

    def _images_a_unit(self) -> int:
        ordered = sorted(self.sites.values(), key=self.positions)
        if not len(weights := np.cumsum([site.weight.numel() for site in ordered])):
            return 1
        positions = self.positions(ordered[weights.searchsorted(weights[-1] / 2)])
        return max(1, min(_MOST_A_UNIT, _ENOUGH_POSITIONS // positions))

    @property
    def convolves(self) -> bool:
        """With most of its weights."""
        return sum(x.weight.numel() * (1 if x.convolves else -1) for x in self.sites.values()) >= 0

    def positions(self, site: Site) -> int:
        """Of its output, for a usual input."""
        return max(1, round(site.positions / self._items_traced))

    def effort(self, size: int) -> int:
        return max(size // self._inputs_a_unit, 0 if self._of_texts else min(size, _FULL_UP_TO))

    def step_effort(self, size: int) -> int:
        return size if self.is_coarse else self.effort(size)

    def weighed_inputs(self, size: int) -> int:
        """Those whose gradients tell what matters."""
        images = min(_MOST_WEIGHED, max(_FEWEST_WEIGHED, int(self.effort(size) * _WEIGHED_SHARE)))
        return max(images * (self._inputs_a_unit if self._of_texts else 1), min(size, self._inputs_for_a_head))

    @cached_property
    def _shares(self) -> dict[str, float]:
        work = {x.key: x.multiply_adds + ELEMENTWISE * size_of(x.node) for x in self.sites.values()}
        return {key: own / sum(work.values()) for key, own in work.items()}

    def share(self, *stretches: Stretch) -> float:
        """Theirs, of the time of a forward pass."""
        return sum(self._shares[site.key] for each in stretches for site in each.sites)

    def constrained_weights(self, stretch: Stretch) -> int:
        return sum(site.weight.numel() for site in stretch.sites if self.schemes[site.key])
