"""What a classifier returns: found out once, so that all the rest sees one batch × outputs tensor."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import keystr, tree_flatten_with_path

from cbp_compress.errors import InputError, some, suggest
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model
from cbp_compress.progress import Report

_PASSED_THROUGH = (
    "View",
    "Squeeze",
    "Unsqueeze",
    "Reshape",
    "Select",
    "Slice",
    "Clone",
    "ToCopy",
    "Alias",
    "Clamp",
    "Permute",
    "Transpose",
)
_JOINED_OR_SPLIT = ("Cat", "Stack", "Split", "Unbind")


def _leaves(output: Any) -> dict[str, Tensor]:
    """By index or name, dotted where they are nested. A bare tensor has the empty name."""
    if not isinstance(output, Tensor | tuple | list | dict) and hasattr(output, "__dict__"):
        output = vars(output)
    return {
        ".".join(keystr((key,)).strip("[]'.") for key in path): leaf
        for path, leaf in tree_flatten_with_path(dict(output) if isinstance(output, dict) else output)[0]
        if isinstance(leaf, Tensor)
    }


@dataclass(frozen=True)
class _Take:
    name: str | None

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Tensor:
        leaves = _leaves(output)
        taken = leaves.get("logits", next(iter(leaves.values()))) if self.name is None else leaves[self.name]
        return taken if taken.ndim == 2 else taken.flatten(1) if taken.ndim > 2 else taken.unsqueeze(1)


def take_output(model: nn.Module, name: str | None) -> nn.Module:
    """From here on the model returns that output alone. Without a name, that is `logits` or else the first."""
    model.register_forward_hook(_Take(name))
    return model


def _follows_from(later: Tensor, earlier: Tensor) -> bool:
    if not (later.requires_grad and earlier.requires_grad):
        return False
    return (
        torch.autograd.grad(later, earlier, torch.ones_like(later), retain_graph=True, allow_unused=True)[0] is not None
    )


def _choose(leaves: dict[str, Tensor], batch: int, wanted: str | None) -> str:
    scores = {
        name: x
        for name, x in leaves.items()
        if x.is_floating_point() and x.shape[:1] == (batch,) and x.shape[2:].numel() == 1
    }
    listed = some((f"{name or 'its only output'} {tuple(x.shape)}" for name, x in leaves.items()), 8)
    if wanted is not None:
        names = list(leaves)
        name = names[int(wanted)] if wanted not in leaves and wanted in map(str, range(len(names))) else wanted
        if name not in scores:
            raise InputError(
                f"--output {wanted} is no batch of class scores.{suggest(wanted, scores)} The model returns {listed}."
            )
        return name
    if not scores:
        raise InputError(
            f"The network does not return a batch of logits, but {listed or 'no tensor'}. "
            "Any other model needs --data, and --output all."
        )
    last = [name for name, x in scores.items() if not any(y is not x and _follows_from(y, x) for y in scores.values())]
    if "logits" not in scores and len(last) > 1:
        raise InputError(f"The network returns {listed}. Say which holds the class scores with --output NAME or INDEX.")
    return "logits" if "logits" in scores else last[0]


def with_gradients(example: Tensor | Inputs) -> Inputs:
    return tuple(x.clone().requires_grad_(x.is_floating_point()) for x in tensors_in(example))


def squashing_of(output: Tensor) -> str:
    """ "Softmax" or "Sigmoid", if that is what last changed its numbers. It was computed with gradients."""
    if (source := output.grad_fn) is None:
        return str(getattr(output, "squashing", ""))  # which a model without gradients may tell
    while source is not None and source.name().startswith(_PASSED_THROUGH):
        source = source.next_functions[0][0]
    name = source.name().replace("Hardsigmoid", "Sigmoid") if source else ""
    return next((kind for kind in ("Softmax", "Sigmoid") if name.startswith(kind)), "")


def squashed_values(output: Tensor) -> dict[str, Tensor]:
    """By kind of squashing, which of the output's values come straight from one. It was computed with gradients."""
    if whole := squashing_of(output):
        return {whole: torch.ones_like(output, dtype=torch.bool)}
    marks, pending, seen = dict[str, Tensor](), [output.grad_fn], set[Any]()
    while pending:
        if (source := pending.pop()) is None or source in seen:
            continue
        seen.add(source)
        if source.name().startswith(_PASSED_THROUGH + _JOINED_OR_SPLIT):
            pending += [earlier for earlier, _ in source.next_functions]
        elif (kind := source.name().partition("Backward")[0]) in ("Softmax", "Sigmoid"):
            marks[kind] = torch.isin(output.detach(), source._saved_result.detach()) | marks.get(kind, False)  # type: ignore[attr-defined]
    return marks


def _kind(scores: Tensor) -> tuple[str, str]:
    """One of CLASS_KINDS, and in words."""
    rows = scores.detach().reshape(len(scores), -1)
    several, ones = rows.shape[1] > 1, torch.ones(len(rows))
    if squashing_of(scores) == "Sigmoid":
        return "sigmoids", "a sigmoid for each class" if several else "one sigmoid, the second class's probability"
    if several and rows.min() >= 0 and torch.allclose(rows.sum(1), ones, atol=1e-4):
        return "probabilities", "probabilities"
    if several and torch.allclose(rows.exp().sum(1), ones, atol=1e-4):
        return "logits", "log-probabilities, which serve as logits"
    return "logits", "logits" if several else "one logit, which is above 0 for the second of two classes"


def find_output(model: nn.Module, example: Tensor | Inputs, wanted: str | None, report: Report) -> tuple[str, str, int]:
    """The output's name, its kind and its width."""
    inputs = with_gradients(example)
    leaves = _leaves(try_model(model, inputs, gradients=True))
    name = _choose(leaves, len(inputs[0]), wanted)
    (kind, words), width = _kind(leaves[name]), leaves[name][0].numel()
    place = f", taken from output '{name}' of {len(leaves)} (--output chooses)" if len(leaves) > 1 else ""
    report(f"Output: {f'{width} values, ' * (width > 1)}{words}{place}")
    return name, kind, width
