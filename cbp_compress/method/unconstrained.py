"""The parameters without a constraint. Each moves at a rate in proportion to its size."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from cbp_compress.method.flat_layers import views_like

_DENSE = 0.3  # a classifier has few samples for its many weights
# So that what is 0 can still move: shares of its neighbours' mean size, and least sizes.
_NORM_FLOOR, _ROW_FLOOR = 0.1, 0.01
_LEAST_NORM, _LEAST_BIAS, _LEAST_ROW = 1e-3, 0.1, 1e-4


def _unit(name: str, parameter: Tensor, module: nn.Module) -> Tensor:
    gain = getattr(module, "weight", None)
    if name in ("weight", "bias") and isinstance(gain, Tensor) and gain.ndim == 1:  # a norm's
        return gain.abs() + _NORM_FLOOR * gain.abs().mean() + _LEAST_NORM
    if parameter.ndim < 2:
        return parameter.square().mean().sqrt().clamp_min(_LEAST_BIAS)
    size = parameter.square().mean(tuple(range(1, parameter.ndim)), keepdim=True).sqrt()
    return (size + _ROW_FLOOR * size.mean() + _LEAST_ROW) * (_DENSE if parameter.ndim == 2 else 1)


class Unconstrained:
    """Adam works on `change`, which is then scaled by `unit` and added: one rate would be far too high for some."""

    def __init__(self, model: nn.Module, chosen: Collection[Tensor]) -> None:
        wanted, units = set(map(id, chosen)), dict[nn.Parameter, Tensor]()
        with torch.no_grad():
            for module in model.modules():
                for name, parameter in module.named_parameters(recurse=False):
                    if id(parameter) in wanted:
                        units[parameter] = _unit(name, parameter, module)
        self.parameters = list(units)
        count = sum(parameter.numel() for parameter in units)
        self.unit, self.change, self.gradient = (next(model.parameters()).new_zeros(count) for _ in range(3))
        # In row-major order whatever the parameters' layout, so that a state resumes in any.
        shapes = [torch.empty(parameter.shape, device="meta") for parameter in units]
        self.units, self.changes, self.gradients = (
            views_like(x, shapes) for x in (self.unit, self.change, self.gradient)
        )
        for view, unit in zip(self.units, units.values(), strict=True):
            view.copy_(unit)

    def take_gradients(self) -> None:
        ran = {index: p.grad for index, p in enumerate(self.parameters) if p.grad is not None}
        if len(ran) < len(self.parameters):
            self.gradient.zero_()
        if ran:
            torch._foreach_copy_([self.gradients[index] for index in ran], list(ran.values()))
        self.change.zero_().grad = self.gradient
        for parameter in self.parameters:
            parameter.grad = None

    def give_changes(self) -> None:
        if self.parameters:
            self.change.mul_(self.unit)
            torch._foreach_add_([parameter.detach() for parameter in self.parameters], self.changes)

    def freeze(self, frozen: Tensor) -> None:
        for parameter, unit in zip(self.parameters, self.units, strict=True):
            if parameter is frozen:
                unit.zero_()
