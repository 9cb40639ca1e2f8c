"""The two recipes, as data."""

from dataclasses import dataclass, replace

from cbp_compress.errors import InputError
from cbp_compress.method.schemes import Scheme

RECIPES = ("fast", "paper")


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

    # `paper` only
    weight_decay: float = 1e-4
    multiplier_lr: float = 1e-4
    p_max: int = 20
    decay_at_g: float = 20
    epoch_steps: int | None = None  # None spreads g's updates evenly, in place of watching the epochs

    # `fast` only
    other_lr: float = 3e-3  # of all that is not constrained
    momentum: float = 0.6  # Adam's β1: more makes a weight overshoot the median that it wavers around
    window_closes: float = 0.3  # as a share of the run
    hold: float = 0.17
    pull: float = 90.0
    pull_power: float = 64.0
    augment_from_epochs: float = 0.0  # a run that sees each image about once does better without

    @property
    def is_paper(self) -> bool:
        return self.name == "paper"

    @property
    def distils(self) -> bool:
        return bool(self.logit_weight or self.block_weight)


FAST = Recipe("fast", 64, 0.006, logit_weight=0.7, block_weight=25, augment_from_epochs=2)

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
    if name not in RECIPES:
        raise InputError(f"'{name}' is no recipe. Use {' or '.join(RECIPES)}.")
    return FAST if name == "fast" else _paper(arch, scheme)
