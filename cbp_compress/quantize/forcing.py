"""How far the weights were from their levels before they were forced there, and what forcing them cost."""

from collections.abc import Sequence

import torch
from torch import nn

from cbp_compress.method.cfs import CFS, Forcing
from cbp_compress.method.descent import Descent
from cbp_compress.packing.evaluation import Inputs, evaluating, tensors_in
from cbp_compress.tasks.losses import Loss

_MOST_BYTES = 1 << 28  # of outputs: a language model gives a logit for its whole vocabulary after each token


@torch.no_grad()
def measure_forcing(descent: Descent, teacher: nn.Module, batches: Sequence[Inputs], loss: Loss) -> tuple[CFS, Forcing]:
    """The batches are held out. The model is left with its weights on their levels."""
    model, layers = descent.model, descent.layers
    targets, size = [], 0
    for inputs in batches:
        targets.append(teacher(*inputs))
        if (size := size + sum(x.nbytes for x in tensors_in(targets[-1]))) > _MOST_BYTES:
            break
    batches = batches[: len(targets)]

    def divergence() -> float:
        with evaluating(model):
            return loss.overall([model(*inputs) for inputs in batches], targets)

    scores = []
    for layer, unforced in zip(layers, descent.unforced(), strict=True):
        scores.append(layer.cfs(unforced, descent.marks.get(layer.key)))
        torch.mul(unforced, layer.scale, out=layer.weight.detach())
    before = divergence()
    for layer in layers:
        layer.write()
    return CFS.of(scores), Forcing(before, divergence())
