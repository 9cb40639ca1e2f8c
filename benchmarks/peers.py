"""Brevitas and torchao's PARQ, each in a plain training loop.

They get what cbp-compress gets: the same layers, images, precision and memory format, a scale per channel, Adam with
cosine decay, and its whole loss, with the teacher's logits and blocks and the anchored BatchNorm.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from brevitas.core.function_wrapper import TensorClampSte
from brevitas.graph.gpfq import gpfq_mode
from brevitas.graph.qronos import Qronos
from brevitas.inject.enum import ScalingImplType, StatsOp
from brevitas.nn import QuantConv2d
from brevitas.quant import SignedBinaryWeightPerTensorConst
from task import Task
from torch import nn
from torchao.prototype.parq.optim import ProxPARQ, QuantOptimizer
from torchao.prototype.parq.quant import LSBQuantizer

from cbp_compress import PackedModel
from cbp_compress.data.batches import SMALL
from cbp_compress.feeds.images import ImageFeed
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST, block_share
from cbp_compress.packing.pack import pack_model
from cbp_compress.packing.packed_model import Metadata, PackedTensor, layer_name
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.refine.network import settling_batches
from cbp_compress.quantize.refine.objective import Objective
from cbp_compress.tasks.losses import ClassLoss

BATCH_SIZE, QRONOS_IMAGES = 16, 32


class BinaryPerChannel(SignedBinaryWeightPerTensorConst):
    scaling_impl_type = ScalingImplType.PARAMETER_FROM_STATS
    scaling_stats_op = StatsOp.AVE
    scaling_per_output_channel = True
    tensor_clamp_impl = TensorClampSte


@dataclass(frozen=True)
class Contestant:
    optimizer: torch.optim.Optimizer
    finish: Callable[[], None] = lambda: None  # leaves the model with plain layers and its final weights
    plan: Callable[[int], None] = lambda steps: None  # tells it how many steps there will be


def brevitas(model: nn.Module, keys: list[str], lr: float, feed: ImageFeed | None = None) -> Contestant:
    plain = {name: model.get_submodule(name) for name in map(layer_name, keys)}
    for name, conv in plain.items():
        shape = (conv.in_channels, conv.out_channels, conv.kernel_size, conv.stride, conv.padding)
        twin = QuantConv2d(*shape, bias=conv.bias is not None, weight_quant=BinaryPerChannel)
        twin.weight.data, twin.bias = conv.weight.data, conv.bias
        model.set_submodule(name, twin)
        twin.quant_weight()  # takes the scales from the pretrained weights
    if feed:
        batches = feed.calibration(QRONOS_IMAGES)
        with (
            torch.no_grad(),
            gpfq_mode(model.eval(), use_quant_activations=False, act_order=True, algorithm_impl=Qronos) as mode,
        ):
            for _ in range(mode.num_layers):
                for inputs in batches:
                    mode.model(*inputs)
                mode.update()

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


def run_peer(task: Task, name: str, lr: float, seconds: float) -> tuple[PackedModel, int, float]:
    """The schedule follows the clock. Returns the packed model, the steps and the seconds."""
    began, model, feed = (
        time.perf_counter(),
        copy.deepcopy(task.model),
        task.feed(FAST, FAST.batch_size if task.view.size <= SMALL else BATCH_SIZE),
    )
    feed.fitted = 1  # as for cbp-compress, an image is then augmented from its second showing on
    plan, blocks = plan_layers(model, task.example, "binary", [], {}), find_blocks(model, task.example)
    keys, teacher = [layer.key for layer in plan if layer.scheme], copy.deepcopy(model).requires_grad_(False)
    contestant = (
        parq(model, keys, lr) if name == "PARQ" else brevitas(model, keys, lr, feed if "Qronos" in name else None)
    )
    objective = Objective(
        model.eval(), teacher, blocks, ClassLoss(), FAST.for_data(feed.count / task.outputs), task.hardware
    )
    inputs_to_pay = Job(plan, objective.loss, task.hardware).inputs_to_pay
    steps, training_began = 100, time.perf_counter()
    for step, sample in enumerate(feed.stream(range(10**6))):
        if step >= 3:
            now = time.perf_counter()
            steps = max(
                step,
                round(step * (began + seconds - training_began) / (now - training_began) - settling_batches(steps) / 2),
            )
        if step == steps:
            break
        contestant.plan(steps)
        objective.block_share.fill_(block_share(steps * feed.size / inputs_to_pay, step / steps))
        for group in contestant.optimizer.param_groups:
            group["lr"] = lr * (1 + np.cos(np.pi * step / steps)) / 2
        objective(sample.inputs, sample.labels)[0].backward()
        contestant.optimizer.step()
        model.zero_grad()
    contestant.finish()
    objective.settle(sample.inputs for sample in feed.stream(range(settling_batches(steps))))
    taken = time.perf_counter() - began

    binary = {key: _as_binary(key, model.get_parameter(key).detach().numpy()) for key in keys}
    model.load_state_dict({key: torch.tensor(tensor.values()) for key, tensor in binary.items()}, strict=False)
    return pack_model(model, (task.example,), binary, [x.key for x in plan], "int8", Metadata(task.view)), steps, taken
