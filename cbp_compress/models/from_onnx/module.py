"""The torch module of a converted graph. Its layers are torch's own kinds, so the pipeline treats them as any."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.models.from_onnx.graph import following
from cbp_compress.models.from_onnx.interpreter import Values, small_constants
from cbp_compress.models.from_onnx.operators import LINEAR, OPERATORS, from_the_start
from cbp_compress.packing.capture import Graph, KnownGraph
from cbp_compress.packing.packed_model import Metadata, Node, PackedModel
from cbp_compress.packing.plain_module import with_forward

_LONG_SKIP = 8  # layers: a value that is read again after so many does not keep a block from ending


class BlockEnd(nn.Module):
    """A graph has no modules, so this marks where a block of it ends."""

    def forward(self, x: Tensor) -> Tensor:
        return x.clone()  # so that a trace has a node for it


def _layer(node: Node, weight: Tensor) -> nn.Module:
    """Without its parameters."""
    rank, groups, attributes = weight.ndim - 2, node.attributes.get("group", 1), node.attributes
    if node.op == "Gather":
        table = nn.Embedding(len(weight), weight.shape[1], device="meta")
        return with_forward(table, lambda self, _, x: F.embedding(from_the_start(x, len(self.weight)), self.weight))
    if node.op in ("Gemm", LINEAR):
        return nn.Linear(weight.shape[1], len(weight), device="meta")
    if node.op == "Reshape":  # of a recurrent operator's weights, which it only holds
        return nn.RNNCellBase(1, 1, False, 1, device="meta")
    channels = weight.shape[1] * groups, len(weight)
    layer = getattr(nn, f"{node.op}{rank}d")(
        *(channels if node.op == "Conv" else channels[::-1]), weight.shape[2:], groups=groups, device="meta"
    )
    return with_forward(layer, lambda self, _, x: OPERATORS[node.op](x, self.weight, self.bias, **attributes))


def _block_ends(nodes: Sequence[Node], layers: Mapping[int, str]) -> list[int]:
    """The nodes after which one activation alone is live. Of those between two layers, the last."""
    learnt = following(nodes, [nodes[index].outputs[0] for index in layers])
    depth = list(accumulate(index in layers for index in range(len(nodes))))
    born = {name: index for index, node in enumerate(nodes) for name in node.outputs if name in learnt}
    last_read = dict(born)
    for index, node in enumerate(nodes):
        for name in born.keys() & set(node.inputs):
            if depth[index] - depth[born[name]] <= _LONG_SKIP:
                last_read[name] = index
    ends = {}
    for name, index in born.items():
        is_alone = not any(born[other] <= index < last_read[other] for other in born if other != name)
        if is_alone and nodes[index].outputs == (name,) and depth[index] < depth[-1]:
            ends[depth[index]] = index
    return list(ends.values())


class OnnxNetwork(KnownGraph):
    def __init__(self, network: PackedModel) -> None:
        """`network` is in float32. A tensor's name is its key here, and that of a constant begins with #."""
        super().__init__()
        arrays = {name: tensor.values() for name, tensor in network.tensors.items()}
        self._constants = {name: tensor for name, tensor in network.tensors.items() if name[0] == "#"}
        self._network = replace(network, tensors={}, files={})
        self._sizes = small_constants({name: arrays[name] for name in self._constants})
        self._layers: dict[int, str] = {}
        for index, node in enumerate(network.nodes):
            for key in (name for name in node.inputs if name in network.metadata.layers):
                if (name := key.rpartition(".")[0]) not in self._modules:
                    self.add_module(name, _layer(node, torch.tensor(arrays[key])))
                self._layers |= {} if node.op == "Reshape" else {index: name}
        for key, values in arrays.items():
            if key in self._constants:
                self.register_buffer(key, torch.tensor(values), persistent=False)
            else:
                name, _, part = key.rpartition(".")
                self.get_submodule(name).register_parameter(part, nn.Parameter(torch.tensor(values)))
        self._ends = {index: f"#block{n}" for n, index in enumerate(_block_ends(network.nodes, self._layers))}
        for name in self._ends.values():
            self.add_module(name, BlockEnd())
        self._last_read = {name: index for index, node in enumerate(network.nodes) for name in node.inputs}

    @property
    def metadata(self) -> Metadata:
        return self._network.metadata

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        network = self._network
        given = dict(zip(network.inputs, inputs, strict=True))
        values = Values(
            dict(self.named_buffers()) | dict(self.named_parameters()) | given, self._sizes, inputs[0].device
        )
        for index, node in enumerate(network.nodes):
            if index in self._layers:
                x = values.tensor(node.inputs[node.op == "Gather"])
                values.tensors[node.outputs[0]] = self.get_submodule(self._layers[index])(x)
            else:
                values.run(node)
            if index in self._ends:
                values.tensors[node.outputs[0]] = self.get_submodule(self._ends[index])(values.tensors[node.outputs[0]])
            for name in node.inputs:
                if self._last_read[name] == index and name not in network.outputs:
                    values.tensors.pop(name, None)
        outputs = tuple(values.tensors[name] for name in network.outputs)
        return outputs[0] if len(outputs) == 1 else outputs

    def graph(self) -> Graph:
        nodes = []
        for node in self._network.nodes:
            if node.op == LINEAR:
                (x, weight, bias), (y,) = node.inputs, node.outputs
                nodes.append(Node("Transpose", (weight,), (f"{y}w",), {"perm": (1, 0)}))
                nodes.append(Node("MatMul", (x, f"{y}w"), (f"{y}p",), {}))
                node = Node("Add", (f"{y}p", bias), (y,), {})
            nodes.append(node)
        state = {key: tuple(tensor.shape) for key, tensor in self.named_parameters()}
        return Graph(tuple(nodes), self._network.outputs, self._constants, state, [])

    def around(self, packed: PackedModel) -> PackedModel:
        return replace(packed, skeleton=self._network.skeleton)
