"""The two recipes, as data."""

import math
from dataclasses import dataclass, replace

from cbp_compress.errors import InputError
from cbp_compress.method.schemes import Scheme

RECIPES = ("fast", "paper")

_SHORT = 120  # the length of a run, up to which the blocks' errors keep their whole weight
_FIRST_FALL, _LAST_FALL = 1 / 3, 2  # beyond it, that falls with these powers of the length, at the run's start and end


@dataclass(frozen=True)
class Recipe:
    name: str
    batch_size: int
    # `paper`: the rate of every parameter. `fast`: of the latent weights, where their levels are 1 apart.
    lr: float
    # The paper's ablation: "window", "no-window" (g is infinite from the start) or "none" (λ stays 0).
    constraint: str = "window"

    # The loss. Without labels, the logits take all the weight.
    logit_weight: float = 0.0
    temperature: float = 1.0
    block_weight: float = 0.0
    block_power: float = 1.0
    least_area: float = 0.08  # of a large image's random crop

    # `paper` only
    weight_decay: float = 1e-4
    multiplier_lr: float = 1e-4
    p_max: int = 20
    decay_at_g: float = 20
    epoch_steps: int | None = None  # None spreads g's updates over the run, in place of watching the epochs
    # For runs that are shorter than the paper's, as PaperRule explains.
    most_speedup: float = 10  # of `lr`: twice as much undoes some of the pretraining
    reach: float = 0.07  # in units of a. More holds weights that could still learn, and less leaves them on their way.

    # `fast` only
    other_lr: float = 0.007  # of all that is not constrained, as a share of its size
    momentum: float = 0.6  # Adam's β1: more makes a weight overshoot the median that it wavers around
    opening: float = 0.25  # 1 / g at the start
    window_closes: float = 0.9  # as a share of the run
    hold: float = 0.15
    holds_size: bool = False  # a multiplier keeps entropy-coded weights from growing
    augment_from_epochs: float = 0.0  # a run that sees each image about once does better without

    @property
    def is_paper(self) -> bool:
        return self.name == "paper"

    @property
    def distils(self) -> bool:
        return bool(self.logit_weight or self.block_weight)

    def with_lr(self, lr: float | None) -> "Recipe":
        """A rate that the user chose is taken as it is, however short the run."""
        return replace(self, lr=lr, most_speedup=1) if lr else self

    def for_data(self, per_class: float) -> "Recipe":
        """Labels count less where the images of a class are few, since they would be learnt by heart."""
        return (
            replace(self, logit_weight=1 - (1 - self.logit_weight) * min(1, per_class / 500)) if self.distils else self
        )


FAST = Recipe("fast", 64, 0.006, logit_weight=0.7, block_weight=25, least_area=0.35, augment_from_epochs=2)


def block_share(length: float, progress: float) -> float:
    """Of `block_weight`. A run's `length` is its inputs over the root of the number of constrained weights.

    The blocks' errors steady the gradients, but a long run gains by letting each block go its own way in the end.
    """
    first, last = (math.pow(_SHORT / max(_SHORT, length), power) for power in (_FIRST_FALL, _LAST_FALL))
    return first + (last - first) * progress


PAPER_NETWORKS = ("alexnet", "alexnet_bn", "resnet18", "resnet50", "googlenet", "googlenet_raw")


def _paper(arch: str, scheme: Scheme) -> Recipe:
    """As published for its four networks. Any other gets ResNet-18's values."""
    recipe = Recipe("paper", 256, 1e-3)
    shift_lr = 1e-4 if len(scheme.levels) > 3 else 1e-3
    if arch in ("alexnet", "alexnet_bn"):
        return replace(recipe, lr=shift_lr, weight_decay=5e-4)
    if arch == "resnet50":
        return replace(recipe, lr=shift_lr, batch_size=128)
    if arch in ("googlenet", "googlenet_raw"):
        return replace(recipe, p_max=10, decay_at_g=200 if scheme.name == "binary" else 20)
    return recipe


def recipe_for(name: str, scheme: Scheme, arch: str = "") -> Recipe:
    if not isinstance(name, str) or name not in RECIPES:
        raise InputError(f"'{name}' is no recipe. Use {' or '.join(RECIPES)}.")
    return FAST if name == "fast" else _paper(arch, scheme)
