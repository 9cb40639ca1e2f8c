"""Translates an ONNX file into a *network*, which torch runs and the pipeline compresses.

The network takes float32 or integers, images with their channels first, and any batch size. It ends where gradients
do. What follows that in the file is its *tail*.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import TensorProto, helper
from torch.utils._pytree import tree_leaves

from cbp_compress.data.calls import CallForm
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.models.from_onnx.batching import batch_axis, for_any_batch
from cbp_compress.models.from_onnx.graph import Graph, following
from cbp_compress.models.from_onnx.interpreter import MOST_NUMBERS, Values, small_constants
from cbp_compress.models.from_onnx.layers import fold_layers, is_layer
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.from_onnx.operators import STEPPED, unsupported
from cbp_compress.models.from_onnx.patterns import deflates_better_turned, is_a_pattern
from cbp_compress.models.from_onnx.reading import OnnxFile, normalised
from cbp_compress.models.from_onnx.simplifying import CHANNELS_LAST, simplify, with_channels_first
from cbp_compress.models.from_onnx.writing_back import Held, written_back
from cbp_compress.packing.capture import needed
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model
from cbp_compress.packing.own_graph.runner import Runner, runner_for
from cbp_compress.packing.own_graph.uses import CONVOLUTIONS, PRODUCTS, RECURRENT
from cbp_compress.packing.packed_model import Input, Metadata, Node, PackedModel, PackedTensor, input_name
from cbp_compress.packing.parity import HALF_PARITY, worst_error
from cbp_compress.packing.protos import copy_of, nodes_in, subgraphs_of, tensors_of, type_of
from cbp_compress.packing.to_onnx.graph import open_session, to_onnx
from cbp_compress.progress import Report

_PARITY = 2e-3  # of the outputs' range: folding rounds
_NUDGE = 0.1  # of each parameter, in a trial of whether the file follows the network


class Untranslatable(Exception):
    """Torch cannot stand in for the file, for this reason."""


class _Trial:
    """Runs the graph on one item and on two, as far as torch can and gradients go."""

    def __init__(self, graph: Graph, example: Inputs) -> None:
        self.graph, self.nodes = graph, list[Node]()
        self.one, self.two = (
            Values({name: x[:count] for name, x in zip(graph.inputs, example, strict=True)}, {}, torch.device("cpu"))
            for count in (1, 2)
        )
        layers = [name for node in graph.nodes if is_layer(node, graph.constants) for name in node.outputs]
        self.required, self.learnt = {x.outputs for x in needed(graph.nodes, layers)}, following(graph.nodes, layers)

    def _run(self, values: Values, node: Node) -> None:
        for name in self.graph.constants.keys() & set(node.inputs) - self.one.tensors.keys():
            tensor = torch.tensor(self.graph.constants[name])
            for each in (self.one, self.two):
                each.tensors[name] = tensor
                each.sizes |= small_constants({name: self.graph.constants[name]})
        values.run(node)

    def _add(self, node: Node, frees_the_batch: bool) -> None:
        self._run(self.one, node)
        made = for_any_batch(self.graph, node, self.one, self.two) if frees_the_batch else [node]
        for each in made:
            if each is not node:
                self._run(self.one, each)
            self._run(self.two, each)
        learns = any(name in self.learnt for name in node.outputs)
        if (
            node.outputs in self.required
            or not learns
            or all(map(self._has_a_gradient, filter(None, node.outputs[:1])))
        ):
            self.nodes += made

    def _has_a_gradient(self, name: str) -> bool:
        return batch_axis(name, self.one, self.two) is not None and self.one.tensors[name].is_floating_point()

    @torch.no_grad()
    def run(self, frees_the_batch: bool) -> set[str]:
        """Returns what the layers need and torch lacks."""
        if lacking := {x for node in self.graph.nodes if node.outputs in self.required and (x := unsupported(node))}:
            return lacking
        made = {"", *self.graph.inputs}
        for node in self.graph.nodes:
            is_required, count = node.outputs in self.required, len(self.nodes)
            is_ready = all(name in made or name in self.graph.constants for name in node.inputs)
            if not is_required and (not is_ready or node.op in STEPPED or unsupported(node)):
                continue
            try:
                self._add(node, frees_the_batch)
            except Exception as error:  # the operators pass on whatever torch or numpy raises
                if is_required:
                    return {f"{node.op} as it computes '{max(node.outputs)}' ({first_line(error)})"}
            made.update(node.outputs if len(self.nodes) > count else ())
        return set()


def _reference(file: OnnxFile, example: Sequence[NDArray[Any]], names: Sequence[str] = ()) -> list[Any]:
    """The file's values of those names in onnxruntime, for one item."""
    model = copy_of(file.original)
    outputs = {value.name for value in model.graph.output}
    model.graph.output.extend(helper.make_empty_tensor_value_info(name) for name in names if name not in outputs)
    try:
        return list(open_session(model.SerializeToString()).run(list(names) or None, _as_given(file, example)))
    except Exception as error:  # onnxruntime's errors share no base class
        shapes = " and ".join(str(x.shape) for x in example)
        raise InputError(
            f"onnxruntime does not run {file.path} on inputs of the shape {shapes} "
            f"({first_line(error)}). Check the file, and the inputs' size."
        ) from error


def _as_given(file: OnnxFile, item: Sequence[NDArray[Any]]) -> dict[str, NDArray[Any]]:
    pairs = zip(file.original.graph.input, item, strict=True)
    return {value.name: np.repeat(x, file.batch or 1, 0).astype(type_of(value)) for value, x in pairs}


def _packed(
    graph: Graph, keys: Collection[str], free: Collection[str], example: Inputs, metadata: Metadata
) -> tuple[PackedModel, Held]:
    """With short names, and by their old names the file's constants that it holds. `keys` are the layers' tensors.
    Any other float tensor becomes a parameter if it is `free` to change."""
    names, tensors, nodes = {"": ""} | {name: input_name(n) for n, name in enumerate(graph.inputs)}, {}, list[Node]()
    constants, held = dict[tuple[PackedTensor, bool], str](), Held()
    for node in needed(graph.nodes, graph.outputs):
        for name in (name for name in node.inputs if name in graph.constants and name not in names):
            values = graph.constants[name]
            is_held = values.dtype == np.float32 and values.size > MOST_NUMBERS and name in free and name not in keys
            is_parameter = (
                is_held and bool(np.isfinite(values).all()) and not is_a_pattern(values)
            )  # a mask is not finite
            order = (*range(1, values.ndim), 0) if is_held and deflates_better_turned(values) else ()
            tensor, key = PackedTensor.plain(np.moveaxis(values, -1, 0) if order else values), name
            if name not in keys:
                key = constants.setdefault((tensor, is_parameter), f"{'_p' if is_parameter else '#c'}{len(constants)}")
            tensors[key], names[name] = tensor, f"#{len(nodes)}" if order else key
            nodes += [Node("Transpose", (key,), (names[name],), {"perm": order})] * bool(order)
            held |= {name: (key, order)} if is_held else {}
        if node.op in ("Identity", "Dropout"):
            names[node.outputs[0]] = names[node.inputs[0]]
            continue
        outputs = tuple(f"#{len(nodes)}" + f".{n}" * bool(n) for n in range(len(node.outputs)))
        nodes.append(Node(node.op, tuple(names[name] for name in node.inputs), outputs, node.attributes))
        names |= {old: new for old, new in zip(node.outputs, outputs, strict=True) if old}
    weights = tuple(key for key in tensors if ".weight" in key)
    first, *more = (Input(tuple(x.shape[1:]), str(x.dtype).removeprefix("torch.")) for x in example)
    outputs, metadata = tuple(names[name] for name in graph.outputs), replace(metadata, layers=weights)
    return PackedModel(first.shape, outputs, tuple(nodes), tensors, metadata, first.dtype, tuple(more)), held


def _probes(file: OnnxFile, example: Inputs) -> Inputs:
    """Two items that differ, and that the file's own types hold. A blank one would hide most faults."""
    generator, probes = torch.Generator().manual_seed(0), []
    for value, x in zip(file.original.graph.input, example, strict=True):
        x, is_whole = torch.cat([x[:1], x[-1:]]).contiguous(), type_of(value).kind in "iu"
        if x.is_floating_point() and x.min() == x.max():
            x = torch.rand(x.shape, generator=generator) * (127 if is_whole else 1)
        probes.append(x.round() if is_whole and x.is_floating_point() else x)
    return tuple(probes)


def _split(file: OnnxFile, graph: Graph, trial: _Trial) -> list[Node]:
    """Leaves the network in `graph`, and returns the tail."""
    if not trial.required:
        raise Untranslatable("it has no plain layer outside its branches and loops")
    inside = {name for node in trial.nodes for name in node.outputs} & trial.learnt
    tail = needed([node for node in graph.nodes if not inside.intersection(node.outputs)], graph.outputs)
    read = [*graph.outputs, *(name for node in tail for name in node.inputs)]
    graph.nodes, graph.outputs = trial.nodes, [name for name in dict.fromkeys(read) if name in inside]
    return tail


def _batch_first(file: OnnxFile, graph: Graph, trial: _Trial) -> list[tuple[int, ...]]:
    """Returns the order that each output's axes now have."""
    orders = []
    for n, name in enumerate(graph.outputs):
        axis, y = batch_axis(name, trial.one, trial.two), trial.one.tensors[name]
        if axis is None or y.shape[axis] != 1 or not y.is_floating_point():
            raise Untranslatable(f"'{name}' has no axis for the batch")
        orders.append((axis, *(other for other in range(y.ndim) if other != axis)))
        if axis:
            graph.outputs[n] = f"{name}#batch_first"
            graph.nodes.append(Node("Transpose", (name,), (graph.outputs[n],), {"perm": orders[-1]}))
    return orders


def convert(file: OnnxFile, example: Inputs, report: Report, channels_last: bool = False) -> PackedModel:
    """The float network, for OnnxNetwork. With `channels_last` the file has them so, and `example` has them first."""
    example = _probes(file, example)
    given = tuple(x.permute(CHANNELS_LAST) for x in example) if channels_last else example
    items = [[x[n : n + 1].numpy() for x in given] for n in range(2)]
    _reference(file, items[0])
    model = normalised(file)
    trial = _Trial(graph := Graph.of(model.graph), given)
    inner = (x for node in model.graph.node for each in subgraphs_of(node) for x in nodes_in(each))
    if any(node.op_type in (*CONVOLUTIONS, *PRODUCTS, *RECURRENT) for node in inner):
        raise Untranslatable("it has layers in a branch or a loop")
    if lacking := trial.run(file.batch == 1):
        raise Untranslatable(f"torch lacks {some(sorted(lacking), 6)}")
    tail, names = _split(file, graph, trial), tuple(graph.outputs)
    orders = _batch_first(file, graph, trial)
    simplify(graph, trial.one, trial.two, all(all(each.shape) for each in file.inputs.values()))
    layers = fold_layers(graph, {name: x.ndim for name, x in trial.one.tensors.items()})
    if channels_last:
        with_channels_first(graph)
    own, keys = file.original.graph, {key for layer in layers for key in layer.keys}
    free = {*(x.name for x in own.initializer), *(name for node in own.node for name in node.output)}
    free -= {name for node in tail for name in node.inputs}
    types = {x.name: type_of(x).name for x in own.input}
    form = CallForm(types, file.batch or 1, channels_last, aims=names, batch_axes=[order[0] for order in orders])
    network, held = _packed(graph, keys, free, example, Metadata(inputs=tuple(file.inputs), outputs=names, calls=form))
    skeleton = written_back(file, [layer for layer in layers if layer.keys[0] in network.tensors], held)
    network = replace(network, skeleton=skeleton.SerializeToString())
    _hold_to_onnxruntime(file, network, example, items, orders)
    if ops := sorted({node.op for node in tail if trial.learnt.intersection(node.inputs)} - {"Identity"}):
        report(f"The tail ({some(ops)}) is kept as it is, in model.onnx. The fit aims at its inputs.")
    return network


def _hold_to_onnxruntime(
    file: OnnxFile,
    network: PackedModel,
    example: Inputs,
    items: list[list[NDArray[Any]]],
    orders: list[tuple[int, ...]],
) -> None:
    module = OnnxNetwork(network)
    own = [y.numpy() for y in tensors_in(try_model(module, example))]
    each = zip(*(_reference(file, item, network.metadata.outputs) for item in items), strict=True)
    true = [np.concatenate([y.transpose(order)[:1] for y in ys]) for ys, order in zip(each, orders, strict=True)]
    is_half = any(x.data_type in (TensorProto.FLOAT16, TensorProto.BFLOAT16) for x in tensors_of(file.original.graph))
    limit = HALF_PARITY if is_half else _PARITY
    if (error := worst_error(own, true)) > limit:
        raise Untranslatable(f"in torch it differs from onnxruntime by {error:.3g} of its outputs' range")
    network = replace(network, nodes=module.graph().nodes)
    whole = open_session(to_onnx(network, named=True).SerializeToString())
    for item in items:
        new, old = whole.run(None, _as_given(file, item)), _reference(file, item)
        if worst_error(*(list(map(np.asarray, tree_leaves(x))) for x in (new, old))) > limit:
            raise Untranslatable("with its layers folded it gives other results")
    rng, inputs = np.random.default_rng(0), [x.numpy() for x in example]
    nudged = {
        key: PackedTensor.plain(x.values() * (1 + _NUDGE * rng.random(x.shape, np.float32)))
        for key, x in network.tensors.items()
        if key[0] != "#"
    }
    network = replace(network, tensors=network.tensors | nudged)
    assert network.metadata.calls
    as_the_file = Runner(to_onnx(network, named=True), network.metadata.calls)
    if worst_error(as_the_file(*inputs), runner_for(network)(*inputs)) > limit:
        raise Untranslatable("changes to its translation would not carry over to it")
