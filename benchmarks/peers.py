"""Brevitas, torchao's PARQ and the float control, each in a plain training loop.

They get what cbp-compress gets: the same layers, batches, precision and memory format, a scale per channel,
Adam with cosine decay, and fresh BatchNorm statistics at the end.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from brevitas.core.function_wrapper import TensorClampSte
from brevitas.inject.enum import ScalingImplType, StatsOp
from brevitas.nn import QuantConv2d
from brevitas.quant import SignedBinaryWeightPerTensorConst
from task import Task
from torch import nn
from torchao.prototype.parq.optim import ProxPARQ, QuantOptimizer
from torchao.prototype.parq.quant import LSBQuantizer

from cbp_compress import PackedModel
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.packing.pack import pack_model
from cbp_compress.packing.packed_model import Metadata, PackedTensor, layer_name
from cbp_compress.training.trainer import refresh_batch_norms

BATCH_SIZE = 64


class BinaryPerChannel(SignedBinaryWeightPerTensorConst):
    scaling_impl_type = ScalingImplType.STATS
    scaling_stats_op = StatsOp.AVE
    scaling_per_output_channel = True
    # The default clamps the weights to their scale in place, which shrinks a scale taken from them at every step.
    tensor_clamp_impl = TensorClampSte


@dataclass(frozen=True)
class Contestant:
    optimizer: torch.optim.Optimizer
    finish: Callable[[], None] = lambda: None  # leaves the model with plain layers and its final weights
    plan: Callable[[int], None] = lambda steps: None  # tells it how many steps there will be


def control(model: nn.Module, keys: list[str], lr: float) -> Contestant:
    return Contestant(torch.optim.Adam(model.parameters(), lr, fused=True))


def brevitas(model: nn.Module, keys: list[str], lr: float) -> Contestant:
    plain = {name: model.get_submodule(name) for name in map(layer_name, keys)}
    for name, conv in plain.items():
        shape = (conv.in_channels, conv.out_channels, conv.kernel_size, conv.stride, conv.padding)
        twin = QuantConv2d(*shape, bias=conv.bias is not None, weight_quant=BinaryPerChannel)
        twin.weight.data, twin.bias = conv.weight.data, conv.bias
        model.set_submodule(name, twin)

    def finish() -> None:
        for name, conv in plain.items():
            conv.weight.data = model.get_submodule(name).quant_weight().value.detach()
            model.set_submodule(name, conv)

    return Contestant(torch.optim.Adam(model.parameters(), lr, fused=True), finish)


def parq(model: nn.Module, keys: list[str], lr: float) -> Contestant:
    weights = [model.get_parameter(key) for key in keys]
    for weight in weights:
        weight.data = weight.data.contiguous()  # PARQ's rounding is lost on a channels_last weight
    others = [parameter for key, parameter in model.named_parameters() if key not in keys]
    adam = torch.optim.Adam([{"params": weights, "quant_bits": 1}, {"params": others}], lr)
    prox = ProxPARQ(anneal_start=0, anneal_end=1)

    def plan(steps: int) -> None:
        prox.anneal_end = int(0.8 * steps)

    return Contestant(QuantOptimizer(adam, LSBQuantizer(), prox, quant_period=1, quant_per_channel=True), plan=plan)


def _as_binary(key: str, weight: np.ndarray) -> PackedTensor:
    scale = np.abs(weight).reshape(len(weight), -1).max(1)
    tensor = PackedTensor.from_codes((weight > 0).astype(np.uint8), (-1.0, 1.0), scale)
    if not np.allclose(tensor.values(), weight, rtol=1e-5, atol=0):  # PARQ's levels carry rounding errors
        raise ValueError(f"{key} has more than two levels in a channel")
    return tensor


@dataclass(frozen=True)
class Finished:
    model: nn.Module
    steps: int
    seconds: float
    pack: Callable[[], PackedModel]  # as ours is packed


def run_peer(task: Task, make: Callable[..., Contestant], lr: float, steps: int, seconds: float = 0) -> Finished:
    """Given `seconds`, `steps` is a first guess, and the schedule follows the clock."""
    model = task.hardware.place(copy.deepcopy(task.model), task.example)
    plan = plan_layers(model, task.example, "binary", [], {})
    keys = [] if make is control else [layer.key for layer in plan if layer.scheme]
    began, batches = time.perf_counter(), task.batches(BATCH_SIZE, augment=False)
    contestant = make(model, keys, lr)
    model.train()
    for step, batch in enumerate(batches.stream(range(10**6))):
        if seconds and step >= 10:  # the first steps are slower
            steps = max(step, round(step * seconds / (time.perf_counter() - began)))
        if step == steps:
            break
        contestant.plan(steps)
        for group in contestant.optimizer.param_groups:
            group["lr"] = lr * (1 + np.cos(np.pi * step / steps)) / 2
        with task.hardware.autocast():
            loss = nn.functional.cross_entropy(model(task.inputs(batch)), task.hardware.send(batch.labels))
        loss.backward()
        contestant.optimizer.step()
        model.zero_grad()
    contestant.finish()
    refresh_batch_norms(model, (task.inputs(batches[step]) for step in range(max(2, steps // 20))), task.hardware)
    taken = time.perf_counter() - began

    binary = {key: _as_binary(key, model.get_parameter(key).detach().numpy()) for key in keys}
    model.load_state_dict({key: torch.tensor(tensor.values()) for key, tensor in binary.items()}, strict=False)
    keep_as = "int8" if keys else "float32"
    pack = partial(pack_model, model, task.example, binary, [x.key for x in plan], keep_as, Metadata(task.view))
    return Finished(model, steps, taken, pack)
