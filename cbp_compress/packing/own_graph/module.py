"""The torch module of a skeleton. It only holds the weights, which onnxruntime is fed at each call."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cbp_compress.packing.capture import Graph, KnownGraph
from cbp_compress.packing.evaluation import Inputs, tensors_in
from cbp_compress.packing.own_graph.runner import Runner, steps_of
from cbp_compress.packing.own_graph.uses import CONVOLUTIONS, MOVES, Readers, Use
from cbp_compress.packing.packed_model import Metadata, PackedModel, PackedTensor
from cbp_compress.packing.parity import HALF_PARITY, PARITY, worst_error
from cbp_compress.packing.protos import attributes_of, computes_in_halves, nodes_in, subgraphs_of
from cbp_compress.packing.to_onnx.graph import to_onnx

_KEEP_A_PROBABILITY = (*MOVES, "ReduceMean", "ReduceMax", "Gather")


def _holder(use: Use, shape: tuple[int, ...]) -> nn.Module:
    """Of the kind that the plan of the layers goes by. It is never called."""
    if use.node.op_type in CONVOLUTIONS and use.direct:
        groups: Any = attributes_of(use.node).get("group", 1)
        return nn.Conv1d(shape[1] * groups, shape[0], 1, groups=groups, bias=False, device="meta")
    return nn.Embedding(1, 1, device="meta") if use.is_table else nn.Linear(1, 1, False, device="meta")


def _squashing(makers: Mapping[str, list[tuple[onnx.NodeProto, int]]], name: str) -> str:
    """Softmax or Sigmoid, if that is what last changed the value in every branch."""
    found = set()
    for node, place in makers.get(name, ()):
        earlier = [x.output[place].name for x in subgraphs_of(node)] if node.op_type == "If" else []
        earlier += node.input[: node.op_type in _KEEP_A_PROBABILITY]
        found |= {_squashing(makers, x) for x in earlier if x != name} or {node.op_type}
    return min(found) if found in ({"Softmax"}, {"Sigmoid"}) else ""


class OwnGraph(KnownGraph):
    def __init__(self, network: PackedModel) -> None:
        """`network` is in float32. A tensor's name is its key here, and that of a constant begins with #."""
        super().__init__()
        assert network.metadata.calls
        self.form, skeleton = network.metadata.calls, onnx.load_from_string(network.skeleton)
        self._network = replace(network, tensors={k: x for k, x in network.tensors.items() if k[0] == "#"}, files={})
        self._keys, readers = [key for key in network.tensors if key[0] != "#"], Readers(skeleton.graph)
        for key in self._keys:
            (name, _, part), values = key.rpartition("."), torch.tensor(network.tensors[key].values())
            is_a_layer = key in network.metadata.layers
            if name and name not in self._modules:
                self.add_module(name, _holder(next(readers.uses(key)), values.shape) if is_a_layer else nn.Module())
            if part == "weight" and not is_a_layer:  # it stays exact
                self.get_submodule(name).register_buffer(part, values)
            else:
                self.get_submodule(name).register_parameter(part, nn.Parameter(values, False))
        self.steps = steps_of(network)
        self._runner = Runner(self.without_weights(), self.form, self.steps, self.weights())
        makers: dict[str, list[tuple[onnx.NodeProto, int]]] = {}
        for node in nodes_in(skeleton.graph):
            for place, name in enumerate(node.output):
                makers.setdefault(name, []).append((node, place))
        self._rounding = 2.0 ** (-11 if computes_in_halves(skeleton) else -22)
        self._squashings = [_squashing(makers, name) for name in self.form.aims]

    @property
    def metadata(self) -> Metadata:
        return self._network.metadata

    def without_weights(self) -> onnx.ModelProto:
        return to_onnx(self._network)

    def weights(self) -> dict[str, NDArray[Any]]:
        """In running order."""
        state = self.state_dict(keep_vars=True)
        return {key: np.asarray(state[key].detach().cpu().numpy(), order="C") for key in self._keys}

    def forward(self, *inputs: Tensor, changed: Mapping[str, Tensor] | None = None) -> Tensor | tuple[Tensor, ...]:
        weights = self.weights() | {key: x.contiguous().numpy() for key, x in (changed or {}).items()}
        outputs = tuple(
            map(torch.from_numpy, self._runner(*(x.detach().cpu().numpy() for x in inputs), weights=weights))
        )
        for output, squashing in zip(outputs, self._squashings, strict=True):
            vars(output)["squashing"] = squashing  # which a gradient function would otherwise tell
        return outputs[0] if len(outputs) == 1 else outputs

    def graph(self) -> Graph:
        network, state = self._network, self.state_dict()
        return Graph(
            network.nodes, network.outputs, network.tensors, {k: tuple(state[k].shape) for k in self._keys}, []
        )

    def around(self, packed: PackedModel) -> PackedModel:
        return replace(self._network, tensors=packed.tensors, metadata=packed.metadata)

    def keeping_float(self, keys: Collection[str]) -> "OwnGraph":
        """In which those are no layers."""
        tensors = {key: PackedTensor.plain(x) for key, x in self.weights().items()} | self._network.tensors
        metadata = replace(self.metadata, layers=tuple(key for key in self.metadata.layers if key not in keys))
        return OwnGraph(replace(self._network, tensors=tensors, metadata=metadata))

    def groups(self, key: str) -> int:
        return int(getattr(self.get_submodule(key.rpartition(".")[0]), "groups", 1))

    def parity_limit(self, inputs: Inputs) -> float:
        """A graph in float16, or one that magnifies rounding errors, differs even from itself."""
        generator, weights = torch.Generator().manual_seed(0), self.state_dict()
        nudged = {
            key: x * (1 + self._rounding * torch.randn(x.shape, generator=generator)) for key, x in weights.items()
        }
        own, other = ([y.numpy() for y in tensors_in(self(*inputs, changed=x))] for x in (None, nudged))
        return min(HALF_PARITY, PARITY + 8 * worst_error(other, own))
