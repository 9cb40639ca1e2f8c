"""A language model's table of tokens, and the head that gives each token its logit. The two mostly share one weight.

    lookup = B W[token] + m,    logits = W Bᵀ h + h · m

Trained tables have a large mean row m, which tells no token from another. It is kept apart, so that no bits go to it,
and in whisper-tiny that saves one bit of each weight. The basis B is the identity, until the fit finds a better one.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class TokenTable(nn.Embedding):
    def __init__(self, weight: nn.Parameter, mean: nn.Parameter, basis: nn.Linear) -> None:
        super().__init__(len(weight), weight.shape[1], device="meta")
        self.weight, self.mean, self.basis = weight, mean, basis

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(super().forward(input), self.basis.weight) + self.mean


class TokenHead(TokenTable):
    """It is rounded as a table is, row by row. As a layer, its rows of outputs would take gigabytes."""

    def forward(self, input: Tensor) -> Tensor:
        return F.linear(input @ self.basis.weight, self.weight) + (input * self.mean).sum(-1, keepdim=True)


def _parts(weight: Tensor) -> tuple[nn.Parameter, nn.Parameter, nn.Linear]:
    basis = nn.Linear(weight.shape[1], weight.shape[1], bias=False, device=weight.device)
    nn.init.eye_(basis.weight)
    return nn.Parameter(weight - weight.mean(0)), nn.Parameter(weight.mean(0)), basis


@torch.no_grad()
def take_tables_apart(model: Any) -> None:
    """In place, for a model of transformers'. Every place that looks tokens up gets the same module."""
    head, weight = model.get_output_embeddings(), model.get_input_embeddings().weight
    table = TokenTable(*(parts := _parts(weight)))
    token_head = head and TokenHead(*(parts if head.weight is weight else _parts(head.weight)))
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            if child is head or getattr(child, "weight", None) is weight:
                setattr(parent, name, token_head if child is head else table)


def bases_of(model: nn.Module, kind: type[TokenTable] = TokenTable) -> dict[str, str]:
    """The key of each basis, by the key of its table."""
    keys = {id(x): key for key, x in model.named_parameters()}
    return {keys[id(x.weight)]: keys[id(x.basis.weight)] for x in model.modules() if isinstance(x, kind)}
