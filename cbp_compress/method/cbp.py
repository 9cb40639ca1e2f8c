"""Constrained Backpropagation inside any training loop."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import CBPError, GateError, InputError
from cbp_compress.method.cfs import CFS, MAX_CFS
from cbp_compress.method.constrained_layer import ConstrainedLayer
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import Recipe, recipe_for
from cbp_compress.method.rules import FastRule, PaperRule
from cbp_compress.method.schemes import STORAGES, parse_scheme
from cbp_compress.packing.packed_model import Metadata, PackedModel

_STATE_VERSION = 1


class CBP:
    """The optimizer of a pretrained model: call `step()` after each `backward()`, `steps` times.

    The model keeps its modules. From here on its constrained weights are on their levels, so the forward
    pass is the quantized one, and their gradients go straight through to latent weights kept beside it.
    Move the model to its device first.

    Args:
        model: A float32 module whose forward takes one tensor.
        example: A batch of inputs, which shows in what order the layers run.
        scheme: "binary", "ternary", "shift1", "shift2", or up to 8 levels such as "-3,-1,1,3".
        steps: The length of the whole schedule.
        recipe: "fast" or "paper".
        lr: Replaces the recipe's learning rate of the constrained weights.
        keep: Glob patterns of layers to leave unconstrained, besides the first, last and depthwise ones.
        layer_schemes: Glob patterns of layers, to the scheme that they get in place of `scheme`.
        resume: An earlier `state_dict()` to go on from.
        check_export: Try the export now, which takes seconds, and warn if `pack` is going to refuse the model.
    """

    def __init__(
        self,
        model: nn.Module,
        example: Tensor,
        scheme: str = "binary",
        *,
        steps: int,
        recipe: str | Recipe = "fast",
        lr: float | None = None,
        keep: Sequence[str] = (),
        layer_schemes: Mapping[str, str] | None = None,
        resume: Mapping[str, Any] | None = None,
        check_export: bool = True,
    ) -> None:
        if steps < 1 or not (lr is None or lr > 0):
            raise InputError("steps must be at least 1, and lr above 0.")
        if example.dtype != torch.float32 or any(p.dtype != torch.float32 for p in model.parameters()):
            raise InputError("The model and its example must be float32. Call .float() on them; autocast is fine.")
        recipe = recipe_for(recipe, parse_scheme(scheme)) if isinstance(recipe, str) else recipe
        self._model, self._example, self._steps, self._done = model, example[:2].clone(), steps, 0
        self._plan = plan_layers(
            model, example[:2], scheme, [keep] if isinstance(keep, str) else keep, layer_schemes or {}
        )
        if check_export and resume is None and not example.is_meta:
            self._try_export()
        self._layers = [
            ConstrainedLayer.of(planned.key, planned.scheme, model.get_parameter(planned.key), not recipe.is_paper)
            for planned in self._plan
            if planned.scheme
        ]
        self._recipe = replace(recipe, lr=lr or recipe.lr)
        if resume is not None:
            self._resume(resume)
        else:
            for layer in self._layers:
                layer.start(per_channel=not recipe.is_paper)
        constrained = {id(layer.weight) for layer in self._layers}
        free = [p for p in model.parameters() if p.requires_grad and id(p) not in constrained]
        self._rule = (PaperRule if recipe.is_paper else FastRule)(self._layers, free, self._recipe, steps)
        if resume is not None:
            self._rule.load_state_dict(resume["rule"])
        for layer in self._layers:
            layer.write()
        model.zero_grad()

    def _try_export(self) -> None:
        from cbp_compress.packing.pack import try_export

        try:
            try_export(self._model, self._example, [planned.key for planned in self._plan])
        except CBPError as error:  # no more than a warning, since a caller may want only the trained module
            warnings.warn(f"This model can be trained, but pack() is going to refuse it. {error}", stacklevel=3)

    @property
    def g(self) -> float:
        """The window's variable: 1 leaves every weight free, and infinity none."""
        return self._rule.g(self._done)

    def step(self, loss: float | None = None) -> None:
        """Update all parameters, λ and g, and clear the gradients. Only a schedule by epochs needs `loss`."""
        if self._done == self._steps:
            raise InputError(f"The schedule's {self._steps} steps are done. Make the CBP with more steps.")
        if all(layer.weight.grad is None for layer in self._layers):
            raise InputError("No constrained weight has a gradient. Call backward() before step().")
        with torch.no_grad():
            self._rule.step(self._done, loss)
        self._done += 1

    def verify(self) -> CFS:
        """The constraint-failure score of the latent weights, overall and by layer."""
        return CFS.of([layer.cfs() for layer in self._layers])

    def pack(
        self,
        *,
        max_cfs: float = MAX_CFS,
        keep_as: str = "int8",
        preprocessing: Preprocessing | None = None,
        classes: Sequence[str] = (),
    ) -> PackedModel:
        """The model in 1, 2 or 3 bits a weight. Raises GateError if the relative CFS is above `max_cfs`,
        or if the export does not compute what torch does.

        Unconstrained layers are stored as `keep_as`: "int8", "float16" or "float32".
        """
        from cbp_compress.packing.pack import pack_model  # it imports the ONNX exporter, which takes seconds

        if keep_as not in STORAGES:
            raise InputError(f"Layers cannot be kept as '{keep_as}'. Use {', '.join(STORAGES)}.")
        if failure := self.verify().failure(
            max_cfs, "Finish the schedule, or raise max_cfs to pack them as they round."
        ):
            raise GateError(failure)
        if (view := preprocessing) and self._example.shape[1:] != (view.channels, view.size, view.size):
            raise InputError(f"The preprocessing ({view}) does not give inputs of the example's shape. Match them.")
        constrained = {layer.key: layer.packed() for layer in self._layers}
        metadata = Metadata(preprocessing, tuple(map(str, classes)))
        return pack_model(self._model, self._example, constrained, [p.key for p in self._plan], keep_as, metadata)

    def state_dict(self) -> dict[str, Any]:
        """All that `resume` needs, the model's own state included. It loads with `weights_only=True`."""
        return {
            "version": _STATE_VERSION,
            "schedule": self._schedule(),
            "done": self._done,
            "model": self._model.state_dict(),
            "layers": {x.key: {"scale": x.scale, "latent": x.latent, "multiplier": x.multiplier} for x in self._layers},
            "rule": self._rule.state_dict(),
        }

    def _schedule(self) -> dict[str, Any]:
        levels = {layer.key: layer.scheme.levels for layer in self._layers}
        return {"steps": self._steps, "recipe": self._recipe.name, "levels": levels}

    def _resume(self, state: Mapping[str, Any]) -> None:
        if state.get("version") != _STATE_VERSION:
            raise InputError("This is no CBP.state_dict(), or is one of a newer release. Upgrade cbp-compress.")
        if state["schedule"] != self._schedule():
            raise InputError("The state has other steps, schemes, layers or recipe. Pass the same arguments.")
        self._model.load_state_dict(state["model"])
        for layer in self._layers:
            for name, tensor in state["layers"][layer.key].items():
                getattr(layer, name).copy_(tensor)
        self._done = state["done"]
