"""Training's first phase: the gains of all layers, through the whole network, on inputs that the fit has not seen."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from cbp_compress.fit.gains import Dial, Gains
from cbp_compress.graph.blocks import hooked
from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.packing.packed_model import layer_name

ALL_STEPS = 10**9


def tuning_steps(steps: int, batch_size: int, weights: int) -> int:
    """Where CBP on the whole network takes over, or ALL_STEPS if too few would be left for it.

    A flipped weight undoes some of the fit, and it takes the more inputs to gain that back, the more weights there are.
    """
    first = math.ceil(math.sqrt(weights) / batch_size)
    return first if steps >= 2 * first else ALL_STEPS


class Tuning:
    """While it is open, the model's layers have their gains, and its own parameters are frozen."""

    def __init__(self, model: nn.Module, dials: Mapping[str, Dial], divergence: float, hardware: Hardware) -> None:
        self.model, self.gains = model.requires_grad_(False), Gains(dials, divergence, hardware)
        self._divergence, self._keys = divergence, {layer_name(key): key for key in dials}
        self._hooks = ExitStack()
        self._hooks.enter_context(hooked(model, list(self._keys), self._apply, first=True))

    def _apply(self, name: str, module: nn.Module, inputs: Any, output: Any) -> Any:
        return self.gains.apply(self._keys[name], output)

    def step(self, schedule: Schedule, done: int) -> None:
        is_all = schedule.start == ALL_STEPS
        self.gains.step(done, replace(schedule, start=0).progress(done) if is_all else done / schedule.start)

    @torch.no_grad()
    def end(self, loss_of: Callable[[nn.Module], float], scales: Mapping[str, Tensor]) -> tuple[float, float]:
        """Folds the gains in as far as that helps. Returns the held-out loss before and after."""
        losses = self.gains.losses_by_strength(lambda: loss_of(self.model))
        self._hooks.close()
        self.model.requires_grad_()
        return self.gains.fold_the_best(losses, self.model, scales)

    def state_dict(self) -> dict[str, Any]:
        dials = {key: tuple(dial) for key, dial in self.gains.dials.items()}
        return {"dials": dials, "divergence": self._divergence, "gains": self.gains.state_dict()}

    @classmethod
    def resumed(cls, model: nn.Module, state: Mapping[str, Any], hardware: Hardware) -> Self:
        dials = {k: Dial(m.to(hardware.device), s.to(hardware.device), *x) for k, (m, s, *x) in state["dials"].items()}
        tuning = cls(model, dials, state["divergence"], hardware)
        tuning.gains.load_state_dict(state["gains"])
        return tuning


def tunable(model: nn.Module, dials: Mapping[str, Dial]) -> dict[str, Dial]:
    """Those whose module returns the layer's output as it is. A subclass may go on to an activation."""
    if isinstance(model, OnnxNetwork):  # its subclasses only pad
        return dict(dials)
    modules = dict(model.named_modules())
    plain = (nn.Conv1d.forward, nn.Conv2d.forward, nn.Conv3d.forward, nn.Linear.forward)
    found = {key: modules.get(layer_name(key)) for key in dials}
    return {key: dials[key] for key, module in found.items() if module is not None and type(module).forward in plain}
