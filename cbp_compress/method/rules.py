"""How each recipe updates the weights, the multipliers λ and the window g."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from cbp_compress.errors import InputError
from cbp_compress.method.constrained_layer import ConstrainedLayer, divide
from cbp_compress.method.constraint import cs, cs_gradient, quantize, ucs
from cbp_compress.method.recipes import Recipe


class FastRule:
    """Adam with cosine decay. The window closes and λ rises at every step, so any budget completes them."""

    def __init__(self, layers: Sequence[ConstrainedLayer], free: list[nn.Parameter], recipe: Recipe, steps: int):
        self.layers, self.recipe, self.steps = layers, recipe, steps
        rates = [self._rate(layer) for layer in layers]
        groups: list[dict[str, Any]] = [
            {"params": [layer.latent for layer, r in zip(layers, rates, strict=True) if r == rate], "lr": rate}
            for rate in dict.fromkeys(rates)
        ]
        groups.append({"params": free, "lr": recipe.other_lr})
        self.initial_rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(recipe.momentum, 0.999), fused=True)

    def _rate(self, layer: ConstrainedLayer) -> float:
        return self.recipe.lr * math.pow(layer.scheme.gap, 1.5)

    def _decay(self, done: int) -> float:
        return (1 + math.cos(math.pi * done / self.steps)) / 2

    def g(self, done: int) -> float:
        """1 / g = (1 - progress / window_closes)²."""
        opening = max(0.0, 1 - done / self.steps / self.recipe.window_closes) ** 2
        return 1 / opening if opening and self.recipe.constraint == "window" else math.inf

    def step(self, done: int, loss: float | None) -> None:
        for group, rate in zip(self.optimizer.param_groups, self.initial_rates, strict=True):
            group["lr"] = rate * self._decay(done)
        for layer in self.layers:
            # The straight-through gradient lacks the factor a, which Adam would divide out again.
            layer.latent.grad, layer.weight.grad = layer.weight.grad, None
        self.optimizer.step()
        self.optimizer.zero_grad()
        for layer in self.layers:
            self._constrain(layer, done + 1)

    def _constrain(self, layer: ConstrainedLayer, done: int) -> None:
        """λ += cs / steps, then w moves toward its level by λ (hold + pull), never past it.

        `hold` is a share of Adam's step, so a weight that wavers between two levels needs an ever steadier
        gradient to cross, and settles while the others can still make up for it. `pull` acts at the very end,
        and brings in the weights that lie short of a level.
        """
        scheme, g, recipe = layer.scheme, self.g(done), self.recipe
        hold = recipe.hold * self._rate(layer) * self._decay(done - 1) / scheme.gap
        pull = recipe.pull * (done / self.steps) ** recipe.pull_power / self.steps
        tensors = (layer.latent, layer.multiplier, layer.scale, layer.weight.detach())
        for w, multiplier, scale, weight in layer.chunks(*tensors):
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
        self.optimizer.load_state_dict(state["optimizer"])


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
        self.layers, self.free, self.recipe, self.steps = layers, free, recipe, steps
        decayed = [*(layer.latent for layer in layers), *(p for p in free if p.ndim > 1)]
        groups: list[dict[str, Any]] = [
            {"params": decayed, "weight_decay": recipe.weight_decay},
            {"params": [p for p in free if p.ndim < 2]},
        ]
        self.optimizer = torch.optim.SGD(groups, recipe.lr, momentum=0.9, fused=True)
        self.ascent = torch.optim.Adam([layer.multiplier for layer in layers], recipe.multiplier_lr, maximize=True)
        self.plateau = Plateau(recipe.p_max)
        self.window = 1.0
        self.updates = 0

    def g(self, done: int) -> float:
        return self.window if self.recipe.constraint == "window" else math.inf

    def _ascend(self) -> None:
        if self.recipe.constraint != "none":
            for layer in self.layers:
                layer.multiplier.grad = cs(layer.latent, layer.scheme, self.g(0)).mul_(layer.scale)
            self.ascent.step()
            self.ascent.zero_grad()

    def _due(self, done: int) -> int:
        """How many updates of g and λ should have happened after `done` steps."""
        if self.recipe.epoch_steps is None:
            return min(self._UPDATES_TO_100, done * (self._UPDATES_TO_100 + 1) // self.steps)
        return self.updates + (done % self.recipe.epoch_steps == 0 and self.plateau.end_epoch())

    def _add_constraint(self, layer: ConstrainedLayer) -> None:
        """dL/dw = dC/dw + λ dcs/dw, clipped in weight units, and then taken to units of a."""
        gradient = torch.zeros_like(layer.latent) if layer.weight.grad is None else layer.weight.grad
        per_scale = divide(torch.ones_like(layer.scale), layer.scale) * (layer.scale > 0)
        for w, multiplier, part in layer.chunks(layer.latent, layer.multiplier, gradient):
            part.addcmul_(cs_gradient(w, layer.scheme, self.g(0)), multiplier).clamp_(-1, 1).mul_(per_scale)
        layer.latent.grad, layer.weight.grad = gradient, None

    def step(self, done: int, loss: float | None) -> None:
        if done == 0:
            self._ascend()
        if self.recipe.epoch_steps is not None:
            if loss is None:
                raise InputError("The paper's epoch schedule watches the loss. Call step(loss).")
            terms = (cs(x.latent, x.scheme, self.g(0)).mul_(x.multiplier).sum() * x.scale.sum() for x in self.layers)
            self.plateau.total += loss + float(sum(terms))
        for layer in self.layers:
            self._add_constraint(layer)
        for parameter in self.free:
            if parameter.grad is not None:
                parameter.grad.clamp_(-1, 1)
        for group in self.optimizer.param_groups:
            group["lr"] = self.recipe.lr * (0.1 if self.window >= self.recipe.decay_at_g else 1)
        self.optimizer.step()
        self.optimizer.zero_grad()
        for layer in self.layers:
            limit = divide(torch.ones_like(layer.scale), layer.scale)
            layer.latent.clamp_(-limit, limit)
            layer.write()
        due = self._due(done + 1)
        while self.updates < due:
            self.window, self.updates = next_g(self.window), self.updates + 1
            self._ascend()

    def state_dict(self) -> dict[str, Any]:
        optimizers = {"optimizer": self.optimizer.state_dict(), "ascent": self.ascent.state_dict()}
        return {**optimizers, "plateau": asdict(self.plateau), "window": self.window, "updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.ascent.load_state_dict(state["ascent"])
        self.plateau, self.window, self.updates = (Plateau(**state["plateau"]), state["window"], state["updates"])
