"""How each recipe updates the weights, the multipliers λ and the window g."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.errors import InputError
from cbp_compress.method.constrained_layer import ConstrainedLayer
from cbp_compress.method.constraint import cs, cs_gradient, quantize, soften
from cbp_compress.method.flat_layers import FlatLayers, flatten_by_scheme, load_optimizer
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import Scheme
from cbp_compress.method.unconstrained import Unconstrained
from cbp_compress.transfers import read

_WARM_UP = 5  # steps: Adam's first ones are as large for noise as for a signal
_OTHER_BETAS = 0.85, 0.99  # of the unconstrained parameters, which have no median to overshoot
_GAP_POWER = 1.5  # closer levels leave less error to mend, so the rate falls faster than the gap
_SIZE_ASCENT, _SIZE_SPRING = 1.0, 10.0  # for each share of excess: the multiplier's rise, and the pull beside it

_SGD_MOMENTUM, _DECAY = 0.9, 0.1  # the paper's
_UPDATES_TO_20, _UPDATES_TO_100 = 10, 18  # of g
_UPDATES_TO_1000 = 27  # at g = 100 the window still holds 2% of the weights, which is nearly all that the gate allows
_PAPERS_PERIOD = 10_000  # steps between updates of g: two epochs of ImageNet, which is the least that it takes
_EPOCHS_A_PERIOD = 3  # in the shortest: a noisy sum that has stopped falling rises within about so many
_LEAST_PERIOD = 20  # steps. A pull that is made for fewer throws the weights past their levels.


def _mean_size(flat: FlatLayers) -> Tensor:
    return torch.stack([quantize(x.latent, flat.scheme).abs_().sum() for x in flat.chunks()]).sum() / len(
        flat.buffers.latent
    )


class FastRule:
    """Adam with cosine decay. The window closes and λ rises at every step, so any budget completes them."""

    def __init__(
        self, layers: Sequence[ConstrainedLayer], model: nn.Module, unconstrained: list[nn.Parameter], recipe: Recipe
    ):
        self.flats, self.unconstrained, self.recipe = (
            flatten_by_scheme(layers),
            Unconstrained(model, unconstrained),
            recipe,
        )
        groups: list[dict[str, Any]] = [
            {"params": [layer.latent for layer in flat.layers], "lr": self._rate(flat.scheme)} for flat in self.flats
        ]
        groups.append({"params": [self.unconstrained.change], "lr": recipe.other_lr, "betas": _OTHER_BETAS})
        self.initial_rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(recipe.momentum, 0.999), fused=True)
        self.opening = recipe.opening if recipe.constraint == "window" else 0.0
        # The mean size of the levels stands for their bits. Each is a bound, and its multiplier.
        self.size_bounds = [
            torch.stack([_mean_size(x), x.buffers.latent.new_zeros(())]) for x in self.flats if recipe.holds_size
        ]

    def _rate(self, scheme: Scheme) -> float:
        return self.recipe.lr * math.pow(scheme.gap, _GAP_POWER)

    def g(self, schedule: Schedule, done: int) -> float:
        """1 / g falls in a straight line, and is 0 by the last step at the latest."""
        width = self.opening * max(0.0, 1 - schedule.progress(done) / self.recipe.window_closes)
        return 1 / width if width and done >= schedule.start and schedule.progress(done + 1) < 1 else math.inf

    def step(self, schedule: Schedule, done: int, loss: Tensor | float | None) -> None:
        share = min(1, (done - schedule.start + 1) / _WARM_UP) * (1 + math.cos(math.pi * schedule.progress(done))) / 2
        for group, rate in zip(self.optimizer.param_groups, self.initial_rates, strict=True):
            group["lr"] = rate * share
        self.unconstrained.take_gradients()
        for flat in self.flats:
            flat.take_gradients()  # they lack the factor a, which Adam would divide out again
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.unconstrained.give_changes()
        for flat, bound in zip(self.flats, self.size_bounds, strict=False):
            self._hold_size(flat, bound, share)
        for flat in self.flats:
            self._constrain(
                flat, share, schedule.progress(done + 1) - schedule.progress(done), 1 / self.g(schedule, done + 1)
            )
            flat.give_weights()

    def _hold_size(self, flat: FlatLayers, bound: Tensor, share: float) -> None:
        """The augmented Lagrangian of mean |q| ≤ what it was: its gradient draws every weight toward 0."""
        excess = (_mean_size(flat) / bound[0] - 1).nan_to_num(0, 1, 0)
        bound[1].add_(_SIZE_ASCENT * excess).clamp_(0, 1)
        pull = (bound[1] + _SIZE_SPRING * excess).clamp(0, 1) * self._rate(flat.scheme) * share
        flat.buffers.latent.sub_(flat.buffers.latent.clamp(-pull, pull))

    def _constrain(self, flat: FlatLayers, share: float, advance: float, width: float) -> None:
        """λ rises by Y(w), and w moves toward its level by λ × hold of Adam's step, never past it.

        So a weight that wavers between two levels needs an ever steadier gradient to cross, and settles while the
        others can still make up for it.
        """
        scheme = flat.scheme
        hold = self.recipe.hold * self._rate(scheme) * share / scheme.gap
        for w, multiplier, scale, weight in flat.chunks():
            level = quantize(w.clamp_(scheme.levels[0], scheme.levels[-1]), scheme)
            if self.recipe.constraint != "none":
                offset = w - level
                reach = offset.abs()
                multiplier.add_(reach, alpha=2 * advance)  # Y is twice the distance
                torch.mul(multiplier, hold, out=reach)
                w.sub_(offset.clamp_(-reach, reach))
            torch.mul(soften(w, scheme, width) if width else level, scale, out=weight)

    def state_dict(self) -> dict[str, Any]:
        state = {"optimizer": self.optimizer.state_dict(), "unit": self.unconstrained.unit, "opening": self.opening}
        return state | ({"size_bounds": self.size_bounds} if self.size_bounds else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Whatever it lacks, but for the window's opening, starts afresh."""
        self.opening = state["opening"]
        for bound, saved in zip(self.size_bounds, state.get("size_bounds", ()), strict=False):
            bound.copy_(saved)
        if "unit" in state:
            self.unconstrained.unit.copy_(state["unit"])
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
        update = math.inf > self.total >= self.previous or self.p == self.p_max
        self.p, self.previous, self.total = (0, math.inf, 0.0) if update else (self.p, self.total, 0.0)
        return update


class PaperRule:
    """Algorithm 1: SGD on the Lagrangian, and now and then a step of g and an Adam ascent of λ.

    The constraint moves a weight by 2 λ η / (1 - momentum) a step, so the published rates need the paper's tens of
    thousands of steps in a *period*, from one update of g and λ to the next. With shorter periods, η is raised in
    proportion, up to `most_speedup` times. λ's rate makes up the rest: one ascent moves a weight by `reach` a period.
    """

    def __init__(self, layers: Sequence[ConstrainedLayer], unconstrained: list[nn.Parameter], recipe: Recipe):
        self.flats, self.unconstrained, self.recipe = flatten_by_scheme(layers), unconstrained, recipe
        decayed = [*(layer.latent for layer in layers), *(p for p in unconstrained if p.ndim > 1)]
        groups: list[dict[str, Any]] = [
            {"params": decayed, "weight_decay": recipe.weight_decay},
            {"params": [p for p in unconstrained if p.ndim < 2]},
        ]
        self.optimizer = torch.optim.SGD(groups, recipe.lr, momentum=_SGD_MOMENTUM, fused=True)
        self.ascent = torch.optim.Adam([x.multiplier for x in layers], recipe.multiplier_lr, maximize=True, fused=True)
        self.plateau, self._lagrangians = Plateau(recipe.p_max), list[Tensor]()
        self.window = 1.0
        self.updates = 0
        self.adapts = True  # to a short run

    def g(self, schedule: Schedule | None = None, done: int = 0) -> float:
        return self.window if self.recipe.constraint == "window" else math.inf

    @property
    def may_stop(self) -> bool:
        """Whether an epoch has just ended a period, with the window all but closed and the rate decayed."""
        is_late = self.updates >= _UPDATES_TO_100 and self.window > self.recipe.decay_at_g
        is_fresh = self.plateau.p == 0 and self.plateau.total == 0 and not self._lagrangians
        return is_late and is_fresh and self.recipe.epoch_steps is not None

    def _period(self, steps: int) -> float:
        """As it is expected in a run of so many steps, until the rate decays."""
        by_epochs = _EPOCHS_A_PERIOD * (self.recipe.epoch_steps or math.inf)
        return max(_LEAST_PERIOD, min(steps / 2 / _UPDATES_TO_20, by_epochs)) if self.adapts else math.inf

    def _rate(self, period: float) -> float:
        speedup = min(self.recipe.most_speedup, max(1, _PAPERS_PERIOD / period))
        return self.recipe.lr * speedup * (_DECAY if self.window >= self.recipe.decay_at_g else 1)

    def _ascend(self, period: float) -> None:
        if self.recipe.constraint == "none":
            return
        for flat in self.flats:
            for w, _, scale, gradient in flat.chunks():
                torch.mul(cs(w, flat.scheme, self.g()), scale, out=gradient)
            for layer, gradient in zip(flat.layers, flat.work, strict=True):
                layer.multiplier.grad = gradient
        before = [flat.buffers.multiplier.clone() for flat in self.flats if period < _PAPERS_PERIOD]
        self.ascent.step()
        self.ascent.zero_grad()
        moved = 2 * self.recipe.multiplier_lr * self._rate(period) / (1 - _SGD_MOMENTUM) * period
        for flat, old in zip(self.flats, before, strict=False):  # Adam has one rate, and each layer needs its own
            boost = (flat.buffers.scale * (self.recipe.reach / moved)).clamp_min_(1)
            flat.buffers.multiplier.sub_(old).mul_(boost).add_(old)

    def _due(self, schedule: Schedule, done: int) -> int:
        """How many updates of g and λ should have happened after `done` steps.

        Half of a run lies before g = 20, and the last period is at g = 1000. By epochs, that is the slowest pace.
        """
        halves = 2 * schedule.progress(done)
        spread = _UPDATES_TO_20 * min(1, halves) + (_UPDATES_TO_1000 + 1 - _UPDATES_TO_20) * max(0, halves - 1)
        paced = min(_UPDATES_TO_1000, int(spread + 1e-9))
        if self.recipe.epoch_steps is None:
            return paced
        if paced > self.updates or done % self.recipe.epoch_steps == 0:
            self._add_up()
        if paced > self.updates:  # with an infinite sum, the broken epoch is compared with no other
            self.plateau = Plateau(self.recipe.p_max, total=math.inf if done % self.recipe.epoch_steps else 0.0)
            return paced
        return self.updates + (done % self.recipe.epoch_steps == 0 and self.plateau.end_epoch())

    def _add_constraint(self, flat: FlatLayers) -> None:
        """dL/dw = dC/dw + λ dcs/dw, clipped in weight units, and then taken to units of a."""
        flat.take_gradients()
        for w, multiplier, scale, gradient in flat.chunks():
            gradient.addcmul_(cs_gradient(w, flat.scheme, self.g()), multiplier).clamp_(-1, 1)
            gradient.mul_(scale.reciprocal().nan_to_num_(posinf=0))  # a dead layer stays dead

    def _penalty(self, flat: FlatLayers) -> Any:
        """The sum of λ cs(w)."""
        return sum(cs(x.latent, flat.scheme, self.g()).mul_(x.scale).dot(x.multiplier) for x in flat.chunks())

    def _add_up(self) -> None:
        """The steps' Lagrangians wait on the device until they are needed."""
        for value in read(self._lagrangians):
            self.plateau.total += value
        self._lagrangians.clear()

    def step(self, schedule: Schedule, done: int, loss: Tensor | float | None) -> None:
        period = self._period(schedule.at(done))
        if done == 0:
            self._ascend(period)
        if self.recipe.epoch_steps is not None:
            if loss is None:
                raise InputError("The paper's epoch schedule watches the loss. Call step(loss).")
            self._lagrangians.append(torch.as_tensor(loss + sum(map(self._penalty, self.flats))))
        for flat in self.flats:
            self._add_constraint(flat)
        if gradients := [parameter.grad for parameter in self.unconstrained if parameter.grad is not None]:
            torch._foreach_clamp_min_(gradients, -1)
            torch._foreach_clamp_max_(gradients, 1)
        for group in self.optimizer.param_groups:
            group["lr"] = self._rate(period)
        self.optimizer.step()
        self.optimizer.zero_grad()
        for flat in self.flats:
            for w, _, scale, weight in flat.chunks():
                limit = scale.reciprocal()
                torch.mul(quantize(w.clamp_(-limit, limit), flat.scheme), scale, out=weight)
            flat.give_weights()
        due = self._due(schedule, done + 1)
        while self.updates < due:
            self.window, self.updates = next_g(self.window), self.updates + 1
            self._ascend(period)

    def state_dict(self) -> dict[str, Any]:
        self._add_up()
        optimizers = {"optimizer": self.optimizer.state_dict(), "ascent": self.ascent.state_dict()}
        counts = {"plateau": asdict(self.plateau), "window": self.window, "updates": self.updates}
        return {**optimizers, **counts, "adapts": self.adapts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        load_optimizer(self.optimizer, state["optimizer"])
        load_optimizer(self.ascent, state["ascent"])
        self.plateau, self.window, self.updates = (Plateau(**state["plateau"]), state["window"], state["updates"])
        self.adapts = state["adapts"]
