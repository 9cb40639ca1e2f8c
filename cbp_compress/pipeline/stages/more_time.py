"""A finished run that is given more time goes on from its weights. Only their levels were kept, so each latent weight
starts as near to the pretrained one as its level allows."""

from collections.abc import Sequence

import torch
from torch import nn

from cbp_compress.method.constrained_layer import Start, divide
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.schemes import Scheme
from cbp_compress.models.input_gains import gain_key
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import BASES, EARLIER_WEIGHTS
from cbp_compress.pipeline.torch_models import LEVELS, SCALES, load_trained
from cbp_compress.quantize.quantization import Earlier
from cbp_compress.store import Record

_REACH = 0.35  # of the gap between levels. Any further, it would lie inside the window as that opens.


@torch.no_grad()
def where_it_ended(
    context: Context, record: Record, plan: Sequence[PlannedLayer], model: nn.Module, teacher: nn.Module
) -> Earlier:
    """Both models are the float one, and are changed in place. `record` is that of the finished run's train stage."""
    store, limit = context.store, context.config.max_download
    teacher.load_state_dict(rebased := store.state(BASES) if store.has(BASES) else {}, strict=False)
    trained = load_trained(model, state := store.state(EARLIER_WEIGHTS))
    starts, buffers = {}, dict(model.named_buffers())
    for layer in (x for x in plan if x.key in trained):
        weight, reach = model.get_parameter(layer.key), _REACH * Scheme(tuple(state[layer.key + LEVELS].tolist())).gap
        scale = state[layer.key + SCALES].to(weight.device).view(-1, *[1] * (weight.ndim - 1))
        pretrained = teacher.get_parameter(layer.key) / buffers.get(gain_key(layer.key), 1)
        latent = divide(weight, scale) + divide(pretrained - weight, scale).clamp_(-reach, reach)
        starts[layer.key] = Start(scale, None if layer.kind == "table" else latent)  # it may have another basis
    notes = {"choice": record["choice"], "rebased": rebased, "fit_inputs": record["seen_inputs"]}
    return Earlier(starts, notes, limit and limit - (record["bytes"] or limit))
