"""The run's torch models: how they are kept in its folder, and rebuilt from it."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from cbp_compress import migrations
from cbp_compress.data.sources.source import Items, Source
from cbp_compress.errors import InputError
from cbp_compress.exporters import load_cbp
from cbp_compress.files import sha256
from cbp_compress.hardware import Hardware
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import PlannedLayer, plan_layers
from cbp_compress.method.recipes import recipe_for
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.input_gains import add_input_gains
from cbp_compress.models.loading import PICKLED, build_from_config, build_model, load_model
from cbp_compress.models.output import take_output
from cbp_compress.models.token_tables import bases_of
from cbp_compress.models.weights import find_weights
from cbp_compress.packing.capture import KnownGraph
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.evaluation import Inputs, output_names, tensors_in, try_model
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.packed_model import INPUT_GAIN, Metadata, PackedModel, PackedTensor
from cbp_compress.packing.sizes import Sizes
from cbp_compress.packing.to_onnx.file import cbp_bytes
from cbp_compress.packing.unpacking.bits import bits_for, pack_bits, unpack_bits
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.idle_flags import ONNX, OWN_GRAPH
from cbp_compress.progress import silent
from cbp_compress.quantize.allocation.allocator import Limits
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.quantization import resumed_descent
from cbp_compress.quantize.refine.network import STATE
from cbp_compress.store import Record, Store
from cbp_compress.tasks.task import Outputs

_CODES, SCALES, LEVELS = ":codes", ":scale", ":levels"  # in trained.pt, after the key of a weight that is on its levels


def example_for(source: Source) -> Inputs:
    return tuple(map(torch.from_numpy, source.example()))


def sampled_batches(source: Source, items: Items, count: int) -> Iterator[Inputs]:
    """Of so many items in all, from all over the set."""
    chosen = np.random.default_rng(0).permutation(len(items))[:count].tolist()
    batches = (inputs for indices, inputs, _ in source.batches(items, chosen) if indices)
    return (
        tuple(torch.from_numpy(x).clone(memory_format=torch.contiguous_format) for x in inputs) for inputs in batches
    )


def single_items(source: Source, items: Items, count: int) -> Iterator[Inputs]:
    """Batches of one."""
    batches = sampled_batches(source, items, count)
    return (tuple(x[index : index + 1] for x in batch) for batch in batches for index in range(len(batch[0])))


def outputs_of(context: Context, model: nn.Module) -> Outputs:
    return partial(context.hardware.predict, context.hardware.place(model, example_for(context.source)))


def float_bytes(model: nn.Module) -> int:
    return sum(x.nbytes for x in (*model.parameters(), *model.buffers()))


def save_float_model(store: Store, model: nn.Module, packed: PackedModel) -> None:
    """float.bin is for the commands that have no torch. What it holds, float.pt has only the shapes of."""
    store.write("float.bin", cbp_bytes(packed) if packed.skeleton else to_bytes(packed))
    if store.resumes and not isinstance(model, KnownGraph):
        state, held = model.state_dict(), packed.metadata.layers
        store.write_state("float.pt", {key: x.to("meta") if key in held else x.cpu() for key, x in state.items()})


def _float_state(store: Store) -> dict[str, Tensor]:
    state = store.state("float.pt", None)
    tensors = load_cbp(store.path("float.bin")).tensors if any(x.is_meta for x in state.values()) else {}
    return {key: torch.tensor(tensors.pop(key).values()).view(x.shape) if x.is_meta else x for key, x in state.items()}


def float_model(context: Context) -> nn.Module:
    config, loaded, given = context.config, context.loaded, context.caller.given
    if loaded["arch"] == ONNX:
        return OnnxNetwork(load_cbp(context.store.path("network.bin"))).eval()
    if loaded["arch"] == OWN_GRAPH:
        return OwnGraph(load_cbp(context.store.path("float.bin"))).eval()
    if given and given.model:
        return copy.deepcopy(given.model.module)
    if loaded["arch"] != PICKLED:
        state = find_weights(_float_state(context.store), "", silent).state
        own = {key: x for key, x in state.items() if not key.endswith(INPUT_GAIN)}
        model = (
            build_from_config(loaded["config"], own)
            if loaded["config"]
            else build_model(config.arch or loaded["arch"], state)[0]
        )
        if loaded["config"] and len(own) < len(state):
            add_input_gains(model)
    elif sha256(Path(config.checkpoint)) != context.run.sources["checkpoint"]:
        raise InputError(f"{config.checkpoint} has changed since load, and its module is needed. Restore it.")
    else:
        model = load_model(config.checkpoint, None, config.key, config.trust_pickle).module
    return (
        take_output(model.eval(), loaded["output_name"])
        if context.task.label_count != 0 and context.task.outputs_used == 1
        else model.eval()
    )


def metadata_for(context: Context, model: nn.Module) -> Metadata:
    source, task, given = context.source, context.task, context.caller.given
    about: Record = {"classes": tuple(task.classes), "output": task.kind} | source.metadata()
    if given and given.preprocessing:
        about["preprocessing"] = given.preprocessing
    if (
        own := model.metadata
        if isinstance(model, OnnxNetwork | OwnGraph)
        else given and given.model and given.model.own_names
    ):
        about["inputs"] = own.inputs
        return replace(own, **about)
    output = try_model(model, example_for(source))
    return Metadata(**about, outputs=output_names(output) or task.output_names(len(tensors_in(output))))


def layer_plan(context: Context, model: nn.Module, unread: Sequence[str] = ()) -> list[PlannedLayer]:
    config, device = context.config, next(model.parameters(), torch.empty(0)).device
    example = tuple(x.to(device) for x in example_for(context.source))
    plan = plan_layers(model, example, config.scheme, config.keep, config.layer_schemes, config.has_limit, unread)
    kept = dict.fromkeys(model.form.unreached if isinstance(model, OwnGraph) else (), "unreached")
    kept |= dict.fromkeys(bases_of(model).values(), "basis")
    return [
        replace(x, scheme=None, kept_because=kept[x.key], pinned=True) if x.key in kept and not x.pinned else x
        for x in plan
    ]


def limits_for(config: Config, model: nn.Module, plan: Sequence[PlannedLayer], sizes: Sizes | None) -> Limits:
    limits = Limits(sizes, config.scheme, config.max_bytes, config.max_download, config.target_drop)
    return limits.checked(model, plan, config.activations == "int8")


def job_for(context: Context, model: nn.Module, hardware: Hardware, saved: Record | None = None) -> Job:
    """`saved` is the state of its training, if that has begun."""
    config, loaded = context.config, context.loaded
    recipe = context.caller.recipe or recipe_for(config.recipe, parse_scheme(config.scheme), loaded["arch"])
    widths = saved["notes"]["choice"].get("widths", {}) if saved else {}
    plan = migrations.plan_of_run(layer_plan(context, model, loaded["unread"]), loaded, widths)
    return Job(
        plan,
        context.task.loss(),
        hardware,
        replace(recipe.with_lr(config.lr), holds_size=config.is_coded),
        limits_for(config, model, plan, loaded["sizes"] and Sizes(**loaded["sizes"])),
        config.storage == "int8",
        config.compile,
        config.seed,
        needs_cbp=bool(config.lr or config.compile),
        report=context.report,
    )


def final_descent(context: Context, model: nn.Module) -> Descent:
    """Puts the float `model`, which is on the CPU, where training left it."""
    saved = migrations.training_state(context.store.state(STATE))
    saved["cbp"]["rule"] = None if context.config.recipe == "fast" else saved["cbp"]["rule"]  # it takes no more steps
    return resumed_descent(model, job_for(context, model, Hardware(torch.device("cpu")), saved), saved)


def trained_state(descent: Descent) -> dict[str, Tensor]:
    """The state dict, with each constrained weight as its bit-packed codes, its scales and its levels. Every layer has
    levels there, in running order, and a kept one has none."""
    constrained = {id(layer.weight) for layer in descent.layers}
    state = {key: x.detach() for key, x in descent.model.state_dict(keep_vars=True).items() if id(x) not in constrained}
    for layer in descent.layers:
        codes = pack_bits(layer.codes().cpu().numpy(), bits_for(len(layer.scheme.levels)))
        state[layer.key + _CODES] = torch.from_numpy(np.frombuffer(codes, np.uint8).copy())
        state[layer.key + SCALES] = layer.scale.flatten()
    levels = {
        x.key + LEVELS: torch.tensor(x.scheme.levels if x.scheme else (), dtype=torch.float64) for x in descent.plan
    }
    return state | levels


def load_trained(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, PackedTensor]:
    """Fills the float model from `trained_state`. Returns its constrained weights."""
    packed = {}
    for key in (name.removesuffix(_CODES) for name in state if name.endswith(_CODES)):
        weight, levels = model.get_parameter(key).detach(), tuple(state[key + LEVELS].tolist())
        codes = unpack_bits(state[key + _CODES].numpy().tobytes(), bits_for(len(levels)), weight.numel())
        packed[key] = PackedTensor.from_codes(codes.reshape(weight.shape), levels, state[key + SCALES].numpy())
        weight.copy_(torch.from_numpy(packed[key].values()))
    model.load_state_dict({key: x for key, x in state.items() if ":" not in key}, strict=False)
    return packed
