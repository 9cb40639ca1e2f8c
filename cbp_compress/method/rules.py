"""How each recipe updates the weights, the multipliers λ and the window g."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from cbp_compress.errors import InputError
from cbp_compress.method.bank import Bank, banks_of, load_optimizer
from cbp_compress.method.constrained_layer import ConstrainedLayer
from cbp_compress.method.constraint import cs, cs_gradient, quantize, ucs
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schemes import Scheme


class FastRule:
    """Adam with cosine decay. The window closes and λ rises at every step, so any budget completes them."""

    def __init__(self, layers: Sequence[ConstrainedLayer], free: list[nn.Parameter], recipe: Recipe, steps: int):
        self.banks, self.recipe, self.steps = banks_of(layers), recipe, steps
        rates = [self._rate(layer.scheme) for layer in layers]
        groups: list[dict[str, Any]] = [
            {"params": [layer.latent for layer, r in zip(layers, rates, strict=True) if r == rate], "lr": rate}
            for rate in dict.fromkeys(rates)
        ]
        groups.append({"params": free, "lr": recipe.other_lr})
        self.initial_rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(recipe.momentum, 0.999), fused=True)

    def _rate(self, scheme: Scheme) -> float:
        return self.recipe.lr * math.pow(scheme.gap, 1.5)

    def _decay(self, done: int) -> float:
        return (1 + math.cos(math.pi * done / self.steps)) / 2

    def g(self, done: int) -> float:
        """1 / g = (1 - progress / window_closes)²."""
        opening = max(0.0, 1 - done / self.steps / self.recipe.window_closes) ** 2
        return 1 / opening if opening and self.recipe.constraint == "window" else math.inf

    def step(self, done: int, loss: float | None) -> None:
        for group, rate in zip(self.optimizer.param_groups, self.initial_rates, strict=True):
            group["lr"] = rate * self._decay(done)
        for bank in self.banks:
            bank.take_gradients()  # they lack the factor a, which Adam would divide out again
        self.optimizer.step()
        self.optimizer.zero_grad()
        for bank in self.banks:
            self._constrain(bank, done + 1)
            bank.give_weights()

    def _constrain(self, bank: Bank, done: int) -> None:
        """λ += cs / steps, then w moves toward its level by λ (hold + pull), never past it.

        `hold` is a share of Adam's step, so a weight that wavers between two levels needs an ever steadier
        gradient to cross, and settles while the others can still make up for it. `pull` acts at the very end,
        and brings in the weights that lie short of a level.
        """
        scheme, g, recipe = bank.scheme, self.g(done), self.recipe
        hold = recipe.hold * self._rate(scheme) * self._decay(done - 1) / scheme.gap
        pull = recipe.pull * (done / self.steps) ** recipe.pull_power / self.steps
        for w, multiplier, scale, weight in bank.chunks():
            w.clamp_(scheme.levels[0], scheme.levels[-1])
            level = quantize(w, scheme)
            torch.mul(level, scale, out=weight)  # the pull never changes a weight's nearest level
            if recipe.constraint == "none":
                continue
            offset = torch.sub(w, level, out=level)
            if g < math.inf:
                offset.mul_(ucs(w, scheme, g))
            reach = offset.abs()
            multiplier.add_(reach, alpha=2 / self.steps)  # cs is twice the distance
            torch.mul(multiplier, hold + pull, out=reach)
            w.sub_(offset.clamp_(-reach, reach))

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_optimizer(self.optimizer, state["optimizer"])


def next_g(g: float) -> float:
    return g + (1 if g < 10 else 10 if g < 100 else 100)


@dataclass
class Plateau:
    """Algorithm 1's test, once an epoch: has the summed Lagrangian stopped falling, or have p_max epochs passed?"""

    p_max: int
    p: int = 0
    previous: float = math.inf
    total: float = 0.0

    def end_epoch(self) -> bool:
        self.p += 1
        update = self.total >= self.previous or self.p == self.p_max
        self.p, self.previous, self.total = (0, math.inf, 0.0) if update else (self.p, self.total, 0.0)
        return update


class PaperRule:
    """Algorithm 1: SGD on the Lagrangian, and now and then a step of g and an Adam ascent of λ."""

    _UPDATES_TO_100 = 18

    def __init__(self, layers: Sequence[ConstrainedLayer], free: list[nn.Parameter], recipe: Recipe, steps: int):
        self.banks, self.free, self.recipe, self.steps = banks_of(layers), free, recipe, steps
        decayed = [*(layer.latent for layer in layers), *(p for p in free if p.ndim > 1)]
        groups: list[dict[str, Any]] = [
            {"params": decayed, "weight_decay": recipe.weight_decay},
            {"params": [p for p in free if p.ndim < 2]},
        ]
        self.optimizer = torch.optim.SGD(groups, recipe.lr, momentum=0.9, fused=True)
        self.ascent = torch.optim.Adam([x.multiplier for x in layers], recipe.multiplier_lr, maximize=True, fused=True)
        self.plateau = Plateau(recipe.p_max)
        self.window = 1.0
        self.updates = 0

    def g(self, done: int) -> float:
        return self.window if self.recipe.constraint == "window" else math.inf

    def _ascend(self) -> None:
        if self.recipe.constraint != "none":
            for bank in self.banks:
                for w, _, scale, gradient in bank.chunks():
                    torch.mul(cs(w, bank.scheme, self.g(0)), scale, out=gradient)
                for layer, gradient in zip(bank.layers, bank.work, strict=True):
                    layer.multiplier.grad = gradient
            self.ascent.step()
            self.ascent.zero_grad()

    def _due(self, done: int) -> int:
        """How many updates of g and λ should have happened after `done` steps."""
        if self.recipe.epoch_steps is None:
            return min(self._UPDATES_TO_100, done * (self._UPDATES_TO_100 + 1) // self.steps)
        return self.updates + (done % self.recipe.epoch_steps == 0 and self.plateau.end_epoch())

    def _add_constraint(self, bank: Bank) -> None:
        """dL/dw = dC/dw + λ dcs/dw, clipped in weight units, and then taken to units of a."""
        bank.take_gradients()
        for w, multiplier, scale, gradient in bank.chunks():
            gradient.addcmul_(cs_gradient(w, bank.scheme, self.g(0)), multiplier).clamp_(-1, 1)
            gradient.mul_(scale.reciprocal().nan_to_num_(posinf=0))  # a dead layer stays dead

    def _penalty(self, bank: Bank) -> float:
        """The sum of λ cs(w)."""
        return float(sum(cs(x.latent, bank.scheme, self.g(0)).mul_(x.scale).dot(x.multiplier) for x in bank.chunks()))

    def step(self, done: int, loss: float | None) -> None:
        if done == 0:
            self._ascend()
        if self.recipe.epoch_steps is not None:
            if loss is None:
                raise InputError("The paper's epoch schedule watches the loss. Call step(loss).")
            self.plateau.total += loss + sum(map(self._penalty, self.banks))
        for bank in self.banks:
            self._add_constraint(bank)
        if gradients := [parameter.grad for parameter in self.free if parameter.grad is not None]:
            torch._foreach_clamp_min_(gradients, -1)
            torch._foreach_clamp_max_(gradients, 1)
        for group in self.optimizer.param_groups:
            group["lr"] = self.recipe.lr * (0.1 if self.window >= self.recipe.decay_at_g else 1)
        self.optimizer.step()
        self.optimizer.zero_grad()
        for bank in self.banks:
            for w, _, scale, weight in bank.chunks():
                limit = scale.reciprocal()
                torch.mul(quantize(w.clamp_(-limit, limit), bank.scheme), scale, out=weight)
            bank.give_weights()
        due = self._due(done + 1)
        while self.updates < due:
            self.window, self.updates = next_g(self.window), self.updates + 1
            self._ascend()

    def state_dict(self) -> dict[str, Any]:
        optimizers = {"optimizer": self.optimizer.state_dict(), "ascent": self.ascent.state_dict()}
        return {**optimizers, "plateau": asdict(self.plateau), "window": self.window, "updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_optimizer(self.optimizer, state["optimizer"])
        load_optimizer(self.ascent, state["ascent"])
        self.plateau, self.window, self.updates = (Plateau(**state["plateau"]), state["window"], state["updates"])
