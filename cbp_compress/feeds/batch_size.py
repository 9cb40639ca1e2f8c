"""A GPU idles on the small batches that suit a CPU, so it gets larger ones, as far as its free memory goes."""

import torch
from torch import Tensor, nn

from cbp_compress.hardware import Hardware
from cbp_compress.packing.evaluation import Inputs, try_model

_MOST_DOUBLINGS = 2  # the rates were chosen for the usual batches, and a run needs its steps
_FEWEST_BATCHES = 16  # in an epoch
_MEMORY_SHARE = 0.5  # the rest is for the allocator's gaps and the kernels' work space
_KEPT_TIMES = 2  # what the backward pass keeps, and as much for its gradients and the teacher's outputs
_COPIES_OF_WEIGHTS = 10  # the teacher's, the latent weights, λ, Adam's moments, and a state to go back to


def bytes_an_item(model: nn.Module, batch: Inputs) -> int:
    """That a step needs."""
    weights, kept = {x.untyped_storage().data_ptr() for x in model.parameters()}, dict[int, int]()

    def keep(x: Tensor) -> Tensor:
        if (place := x.untyped_storage().data_ptr()) not in weights:
            kept[place] = x.untyped_storage().nbytes()
        return x.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        try_model(model, batch, gradients=True)
    return _KEPT_TIMES * sum(kept.values()) // len(batch[0])


def widened_batch(usual: int, count: int, model: nn.Module, largest: Inputs, hardware: Hardware) -> int:
    """Over all ranks, for `count` items. `largest` is a small batch of the largest of them."""
    room = _MEMORY_SHARE * hardware.free_memory - _COPIES_OF_WEIGHTS * sum(x.nbytes for x in model.parameters())
    most = min(count / _FEWEST_BATCHES, hardware.ranks * room / max(1, bytes_an_item(model, largest)))
    return min(hardware.gather(max([usual, *(x for n in range(_MOST_DOUBLINGS) if (x := usual << n + 1) <= most)])))
