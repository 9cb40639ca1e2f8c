"""Constrained Backpropagation inside any training loop."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress import migrations
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import CBPError, GateError, InputError, some
from cbp_compress.method.cfs import CFS, MAX_CFS
from cbp_compress.method.descent import Descent, check_state
from cbp_compress.method.layer_plan import PlannedLayer, check_module, check_onnx_size, plan_layers
from cbp_compress.method.recipes import Recipe, recipe_for
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import check_storage, parse_scheme
from cbp_compress.packing.evaluation import Axes, as_inputs, axis_pairs, check_view, without_labels
from cbp_compress.packing.packed_model import Metadata, PackedModel, layer_name
from cbp_compress.packing.plain_module import bake_weights, has_computed_weights
from cbp_compress.transfers import STEPS_A_WAIT, read
from cbp_compress.units import is_whole


class CBP:
    """The optimizer of a pretrained model: call `step()` after each `backward()`, `steps` times.

    The model keeps its modules. From here on its constrained weights are on their levels, but for those inside
    the window, which closes as the steps go by. Their gradients go straight through to latent weights kept beside
    the model. Move the model to its device first.

    Args:
        model: A float32 module.
        example: A batch of inputs, or a tuple of them, which shows in what order the layers run.
        scheme: "binary", "ternary", "shift1", "shift2", "even4", "even8", "even16", or levels such as "-3,-1,1,3".
        steps: The length of the whole schedule.
        recipe: "fast" or "paper".
        lr: Replaces the recipe's learning rate of the constrained weights.
        keep: Glob patterns of layers to leave unconstrained, besides the first, last and depthwise ones.
        layer_schemes: Glob patterns of layers, to the scheme that they get in place of `scheme`.
        resume: An earlier `state_dict()` to go on from.
        check_export: Try the export now, which takes seconds, and warn if `pack` is going to refuse the model.
        free_axes: The axes that take any size in the files, beside the batch. With several inputs, a list for each.
    """

    def __init__(
        self,
        model: nn.Module,
        example: Tensor | Sequence[Tensor],
        scheme: str = "binary",
        *,
        steps: int,
        recipe: str | Recipe = "fast",
        lr: float | None = None,
        keep: Sequence[str] = (),
        layer_schemes: Mapping[str, str] | None = None,
        resume: Mapping[str, Any] | None = None,
        check_export: bool = True,
        free_axes: Axes = (),
    ) -> None:
        if not is_whole(steps, 1) or not (lr is None or (hasattr(lr, "__float__") and lr > 0)):
            raise InputError("steps must be a whole number of at least 1, and lr above 0.")
        check_module(model)
        if any(parameter.dtype != torch.float32 for parameter in model.parameters()):
            raise InputError("CBP trains your model in place, in float32. Call .float() on it; autocast is fine.")
        if has_computed_weights(model):
            warnings.warn("Weight norm, spectral norm and pruning become plain weights from here on.", stacklevel=2)
            bake_weights(model)
        self._example = without_labels(model, [tuple(x[:2].clone() for x in as_inputs(example))])[0]
        self._free_axes = axis_pairs(free_axes, self._example)
        recipe = recipe if isinstance(recipe, Recipe) else recipe_for(recipe, parse_scheme(scheme))
        plan = plan_layers(model, self._example, scheme, keep, layer_schemes or {})
        if resume is not None:
            check_state(resume)
            plan = migrations.plan_of_state(plan, resume)
        self._keys = [planned.key for planned in plan]
        if check_export and resume is None and not self._example[0].is_meta:
            self._try_export(model, plan)
        if frozen := [layer_name(x.key) for x in plan if x.scheme and not model.get_parameter(x.key).requires_grad]:
            warnings.warn(
                f"These layers are frozen, so they are rounded and never trained: {some(frozen)}. "
                "Call requires_grad_() on them, or name them in `keep`.",
                stacklevel=2,
            )
        self._descent = Descent(model, plan, recipe.with_lr(lr), Schedule(int(steps)), resume=resume)
        self._are_finite = dict[int, Tensor]()  # by step, until it is read
        # As GradScaler reads them.
        self.param_groups = [{"params": [p for p in model.parameters() if p.requires_grad]}]

    def _try_export(self, model: nn.Module, plan: Sequence[PlannedLayer]) -> None:
        from cbp_compress.packing.pack import try_export

        try:
            check_onnx_size(model, plan, "int8")
            try_export(model, self._example, self._keys, self._free_axes)
        except CBPError as error:  # no more than a warning, since a caller may want only the trained module
            warnings.warn(f"This model can be trained, but pack() is going to refuse it. {error}", stacklevel=3)

    @property
    def g(self) -> float:
        """The window's variable: 1 leaves every weight free, and infinity none."""
        return self._descent.g

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As an optimizer's. `step()` does this too."""
        self._descent.model.zero_grad(set_to_none)

    def step(self, loss: float | None = None) -> None:
        """Update all parameters, λ and g, and clear the gradients. Only a schedule by epochs needs `loss`.

        Gradients that are not finite are left out, with a warning. On a GPU that comes up to 50 steps later.
        """
        descent = self._descent
        if descent.done == descent.schedule.steps:
            raise InputError(f"The schedule's {descent.done} steps are done. Make the CBP with more steps.")
        gradients = [p.grad for p in descent.model.parameters() if p.grad is not None]
        if not gradients:
            raise InputError("No constrained weight has a gradient. Call backward() before step().")
        if any(gradient.is_sparse for gradient in gradients):
            raise InputError("A gradient is sparse. Make the embedding with sparse=False.")
        self._leave_out_if_broken(gradients)
        descent.step(loss)

    def _leave_out_if_broken(self, gradients: list[Tensor]) -> None:
        step, unread = self._descent.done + 1, self._are_finite
        unread[step] = is_finite = torch.stack(torch._foreach_norm(gradients)).sum().isfinite()
        if not (is_finite.is_cpu and is_finite):  # as integers, since 0 × NaN is NaN
            torch._foreach_mul_([gradient.view(torch.int32) for gradient in gradients], is_finite.int())
        if is_finite.is_cpu or len(unread) >= STEPS_A_WAIT or step == self._descent.schedule.steps:
            for number in (n for n, finite in zip(unread, read(unread.values()), strict=True) if not finite):
                warnings.warn(f"Step {number} has NaN or infinite gradients, and goes without them.", stacklevel=3)
            unread.clear()

    def verify(self) -> CFS:
        """The constraint-failure score, overall and by layer."""
        return self._descent.verify()

    def pack(
        self,
        *,
        max_cfs: float = MAX_CFS,
        keep_as: str = "int8",
        preprocessing: Preprocessing | None = None,
        classes: Sequence[str] = (),
    ) -> PackedModel:
        """The model in 1 to 4 bits a weight. Raises GateError if the relative CFS is above `max_cfs`,
        or if the export does not compute what torch does.

        Unconstrained layers are stored as `keep_as`: "int8", "float16" or "float32".
        """
        from cbp_compress.packing.pack import float_note, pack_model  # the ONNX exporter takes seconds to import

        check_storage(keep_as)
        if failure := self.verify().failure(
            max_cfs, "Finish the schedule, or raise max_cfs to pack them as they round."
        ):
            raise GateError(failure)
        check_view(preprocessing, self._example)
        model, metadata = self._descent.model, Metadata(preprocessing, tuple(map(str, classes)))
        packed = pack_model(
            copy.deepcopy(model),
            self._example,
            self._descent.tensors(),
            self._keys,
            keep_as,
            metadata,
            self._free_axes,
            warn=warnings.warn,
        )
        if note := float_note(packed):
            warnings.warn(note, stacklevel=2)
        return packed

    def state_dict(self) -> dict[str, Any]:
        """All that `resume` needs, the model's own state included. It loads with `weights_only=True`."""
        return self._descent.state_dict()
