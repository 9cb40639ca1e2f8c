"""Stage 4: the packed model, and the logits that torch gives for it, which every export must match."""

import copy
from dataclasses import replace

import numpy as np
import onnx
import torch
from torch import nn

from cbp_compress import migrations
from cbp_compress.exporters.hub_folder import side_files
from cbp_compress.hardware import Hardware
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.module_state import load_into
from cbp_compress.packing.pack import float_note, pack_model, parity_limit, try_export, with_float_weights
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.parity import HALF_PARITY
from cbp_compress.packing.protos import computes_in_halves
from cbp_compress.packing.sizes import Sizes, held_to
from cbp_compress.packing.tighten import entropy_coded, with_precision
from cbp_compress.packing.to_onnx.file import with_its_onnx
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.torch_models import (
    LEVELS,
    example_for,
    final_descent,
    float_model,
    load_trained,
    metadata_for,
    trained_state,
)
from cbp_compress.store import Record

_NEARLY, _HEAD_SLACK = 0.98, 1000  # of --max-download, and bytes that the plan keeps for a head that deflates badly


def _within_the_limits(context: Context, packed: PackedModel, model: nn.Module) -> PackedModel:
    config, sizes = context.config, Sizes(**context.loaded["sizes"])
    limits = {flag: limit - sizes.ranges * (config.activations == "int8") for flag, limit in config.byte_limits.items()}
    if not limits:  # --target-drop has chosen the size
        return with_precision(packed, sizes.precision, dict(model.named_parameters()))
    packed, precision = held_to(packed, limits, sizes.precision, dict(model.named_parameters()))
    if precision < sizes.precision:
        context.report(f"To fit, the scales and biases keep {precision} bits of fraction, and not {sizes.precision}.")
    return packed


def perform(context: Context) -> Record:
    config, store, source, task = context.config, context.store, context.source, context.task
    context.report(f"Packing, with the unconstrained layers in {config.storage}.")
    model, example = float_model(context), example_for(source)
    metadata = metadata_for(context, model)
    if not migrations.has_codes(state := store.state("trained.pt")):
        store.write_state("trained.pt", state := trained_state(final_descent(context, copy.deepcopy(model))))
    keys = [key.removesuffix(LEVELS) for key in state if key.endswith(LEVELS)]
    if not store.has("float.bin"):  # which no validation can do without
        trial = try_export(model, example, keys, source.free_axes, metadata)
        store.write("float.bin", to_bytes(with_float_weights(trial, model)))
        context.run.owned.add("float.bin")
    constrained = load_trained(model, state)
    packed = pack_model(model, example, constrained, keys, config.storage, metadata, source.free_axes, config.has_limit)
    packed = entropy_coded(packed) if config.is_coded else packed
    packed = with_its_onnx(replace(packed, files=side_files(context.library_files, packed.metadata)))
    if config.has_limit:
        packed = _within_the_limits(context, packed, model)
    file = to_bytes(packed)
    if config.max_download and len(file) + _HEAD_SLACK < _NEARLY * config.max_download:
        context.report(f"model.cbp takes only {len(file):,} bytes: even at 255 levels, its layers need no more.")

    # The model has the packed weights, and BatchNorm as it was trained: the reference does not share its folding.
    if config.has_limit:  # but here that went into the weights' scales
        load_into(model, packed)
    readable = np.flatnonzero(store.arrays("trained-classes.npz")["trained"][:, 0] != task.unread)
    inputs, cpu = source.probes(context.splits.val, readable.tolist()), Hardware(torch.device("cpu"))
    outputs = cpu.predict(cpu.place(model, example), *inputs)[: task.outputs_used]
    named = {f"inputs{number or ''}": x for number, x in enumerate(inputs)}
    store.write_arrays("reference.npz", named | {f"logits{number or ''}": y for number, y in enumerate(outputs)})
    store.write("packed.bin", file)
    if note := float_note(packed):
        context.report(note)
    limit = parity_limit(model, tuple(map(torch.from_numpy, inputs)))
    if packed.skeleton and computes_in_halves(onnx.load_from_string(packed.skeleton)):
        limit = max(limit, HALF_PARITY)
    return {"keep_as": config.storage, "bytes": len(file), "parity_limit": limit}
