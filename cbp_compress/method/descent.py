"""The state of one run of CBP over planned layers: the part of `CBP` that the trainer uses too."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress import migrations
from cbp_compress.errors import CBPError, InputError
from cbp_compress.method.cfs import CFS, MAX_CFS
from cbp_compress.method.constrained_layer import ConstrainedLayer, Start, round_to_int8
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import Recipe
from cbp_compress.method.rules import FastRule, PaperRule
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.packed_model import PackedTensor

_LAST_STRETCH = 0.9  # a weight that changes its level after this has not settled
_ROUND_KEPT = 0.7  # of the run: the other layers then have time to make up for it


def check_state(state: object) -> None:
    if not isinstance(state, Mapping):
        raise InputError("resume takes the dict that state_dict() gave. Read its file with torch.load.")
    if state.get("version") not in range(1, migrations.STATE_VERSION + 1):
        raise InputError("This is no CBP.state_dict(), or is one of a newer release. Upgrade cbp-compress.")


class Descent:
    def __init__(
        self,
        model: nn.Module,
        plan: Sequence[PlannedLayer],
        recipe: Recipe,
        schedule: Schedule,
        *,
        starts: Mapping[str, Start] | None = None,
        resume: Mapping[str, Any] | None = None,
        kept_in_int8: bool = False,
        done: int = 0,
        among: Iterable[nn.Parameter] | None = None,
    ) -> None:
        """`starts` are the fit's. With `kept_in_int8`, those layers are rounded while the rest can make up for it. It
        trains the parameters `among`, or else all that have gradients."""
        self.model, self.plan, self.recipe, self.schedule, self.done = model, plan, recipe, schedule, done
        self.kept = [model.get_parameter(x.key) for x in plan if kept_in_int8 and not x.scheme]
        self.layers = [
            ConstrainedLayer.of(x.key, x.scheme, model.get_parameter(x.key), not recipe.is_paper)
            for x in plan
            if x.scheme
        ]
        self.marks: dict[str, Tensor] = {}  # the codes when the last stretch began
        if resume is not None:
            self._resume(resume := migrations.descent_state(resume))
        else:
            for layer in self.layers:
                layer.start(not recipe.is_paper, (starts or {}).get(layer.key))
        constrained = {id(layer.weight) for layer in self.layers}
        trained = [p for p in model.parameters() if p.requires_grad] if among is None else among
        self.unconstrained = [p for p in trained if id(p) not in constrained]
        if resume and resume["rule"]:
            self.rule.load_state_dict(resume["rule"])
        for layer in self.layers:
            layer.write(self.width)
        model.zero_grad()

    @cached_property
    def rule(self) -> FastRule | PaperRule:
        """It takes several times the weights' memory, so it is made only once it is needed."""
        if self.recipe.is_paper:
            return PaperRule(self.layers, self.unconstrained, self.recipe)
        return FastRule(self.layers, self.model, self.unconstrained, self.recipe)

    @property
    def width(self) -> float:
        """Of the window in the forward pass. The paper's has none."""
        return 0.0 if self.recipe.is_paper else 1 / self.g

    @property
    def g(self) -> float:
        is_under_way = self.recipe.is_paper or self.schedule.start <= self.done < self.schedule.steps
        return self.rule.g(self.schedule, self.done) if is_under_way else math.inf

    @torch.no_grad()
    def step(self, loss: Tensor | float | None = None) -> None:
        before, after = (self.schedule.progress(done) for done in (self.done, self.done + 1))
        if before <= _LAST_STRETCH < after:
            self.marks = {layer.key: layer.codes() for layer in self.layers}
        self.rule.step(self.schedule, self.done, loss)
        self.done += 1
        if isinstance(self.rule, FastRule) and before <= _ROUND_KEPT < after:
            for weight in self.kept:
                round_to_int8(weight)
                self.rule.unconstrained.freeze(weight)

    def running(self) -> Iterator[Tensor]:
        """The weights that the CFS is of: those of the forward pass, or the paper's latent ones."""
        return (x.latent if self.recipe.is_paper else x.softened(self.width) for x in self.layers)

    def verify(self) -> CFS:
        return CFS.of([x.cfs(w, self.marks.get(x.key)) for x, w in zip(self.layers, self.running(), strict=True)])

    def has_converged(self) -> bool:
        """By the paper's own test of the Lagrangian, and with the weights on their levels."""
        may_stop = self.recipe.is_paper and isinstance(self.rule, PaperRule) and self.rule.may_stop
        return may_stop and self.verify().relative_cfs <= MAX_CFS

    def tensors(self) -> dict[str, PackedTensor]:
        for layer in self.layers:
            if not layer.is_written(self.width):
                raise CBPError(
                    f"'{layer.key}' is not on its levels: something besides CBP changed it. "
                    "CBP.step() updates every parameter, so use no other optimizer on this model."
                )
        return {layer.key: layer.packed() for layer in self.layers}

    def unforced(self) -> Iterator[Tensor]:
        """Each layer's weights before they are forced onto their levels, in units of the scale. In `fast`, those are
        the ones whose latent values still lie inside the window as it opened."""
        return (x.latent if self.recipe.is_paper else x.softened(self.recipe.opening) for x in self.layers)

    def state_dict(self) -> dict[str, Any]:
        return {
            "version": migrations.STATE_VERSION,
            "schedule": self._schedule(),
            "done": self.done,
            "model": self.model.state_dict(),
            "layers": {x.key: {"scale": x.scale, "latent": x.latent, "multiplier": x.multiplier} for x in self.layers},
            "marks": self.marks,
            "rule": self.rule.state_dict() if "rule" in vars(self) else None,
        }

    def _schedule(self) -> dict[str, Any]:
        levels = {layer.key: layer.scheme.levels for layer in self.layers}
        return {"steps": self.schedule.planned, "recipe": self.recipe.name, "levels": levels}

    def _resume(self, state: Mapping[str, Any]) -> None:
        if state["schedule"] != self._schedule():
            raise InputError("The state has other steps, schemes, layers or recipe. Pass the same arguments.")
        self.model.load_state_dict(state["model"])
        for layer in self.layers:
            saved = state["layers"][layer.key]
            layer.scale.copy_(saved["scale"])
            layer.latent.copy_(saved["latent"])
            layer.multiplier = saved["multiplier"]  # the rule copies it to the device
        self.done, self.marks = state["done"], dict(state["marks"])
