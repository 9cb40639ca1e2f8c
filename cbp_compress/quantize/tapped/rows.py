"""Rows of the layers' inputs, from taps in the graph."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cbp_compress.data.calls import Call
from cbp_compress.errors import InputError
from cbp_compress.graph.rows import Geometry
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.own_graph.runner import Runner
from cbp_compress.packing.own_graph.taps import Tap, add_taps
from cbp_compress.packing.own_graph.uses import CONVOLUTIONS, PRODUCTS, RECURRENT


def geometry_of(tap: Tap, weight: Tensor) -> Geometry:
    attributes: dict[str, Any] = tap.node.attributes
    if tap.node.op in RECURRENT:
        return Geometry(groups=1 + (attributes.get("direction") == "bidirectional" and tap.slot == 2))
    if tap.node.op not in CONVOLUTIONS:
        return Geometry()
    kernel, ones = tuple(weight.shape[2:]), (1,) * (weight.ndim - 2)
    dilation, is_same = attributes.get("dilations") or ones, attributes.get("auto_pad", "").startswith("SAME")
    reach = [(k - 1) * d * is_same for k, d in zip(kernel, dilation, strict=False)]
    pads = attributes.get("pads") or (*(r // 2 for r in reach), *(r - r // 2 for r in reach))
    padding = tuple(zip(pads[: len(kernel)], pads[len(kernel) :], strict=False))
    return Geometry(kernel, attributes.get("strides") or ones, padding, dilation, attributes.get("group", 1))


def _for_the_geometry(tap: Tap, x: Tensor, weight: Tensor) -> Tensor | None:
    """With its channels where Geometry looks for them. None if the layer is no plain product with this weight."""
    op, attributes, geometry = tap.node.op, tap.node.attributes, geometry_of(tap, weight)
    if op == "ConvTranspose" and weight.ndim == 2:
        x = x.movedim(1, -1)
    elif op in RECURRENT and tap.slot == 2:
        x = x.transpose(-3, -2).flatten(-2)
    elif op in PRODUCTS and x.ndim > 1 and bool(tap.slot) == bool(attributes.get("transA" if tap.slot else "transB")):
        x = x.mT
    elif op not in (*CONVOLUTIONS, *PRODUCTS, *RECURRENT):
        return None
    axis = -1 - len(geometry.kernel)
    return x if x.ndim >= -axis and x.shape[axis] == weight.shape[1] * geometry.groups else None


class Tapped:
    """Runs the part of the model that some layers' inputs need."""

    def __init__(self, model: OwnGraph, keys: Sequence[str], trial: Inputs) -> None:
        self._model = model
        try:
            self._prepare(keys, trial, in_loops=True)
        except InputError:  # those layers are then rounded plainly
            self._prepare(keys, trial, in_loops=False)

    def _prepare(self, keys: Sequence[str], trial: Inputs, in_loops: bool) -> None:
        model, weights = self._model, self._model.weights()
        self.taps = add_taps(graph := model.without_weights(), keys, in_loops)
        self._runner = Runner(graph, model.form, model.steps, weights, [tap.name for tap in self.taps])
        if any(tap.is_inside for tap in self.taps):
            list(self._values(trial, weights))

    def _values(self, inputs: Inputs, weights: Call) -> Iterator[tuple[Tap, Tensor]]:
        """Those of one shape are stacked, since a stream's calls are many and small."""
        calls = self._runner.each_call([x.numpy() for x in inputs], weights) if self.taps else ()
        for tap, values in zip(self.taps, zip(*calls, strict=True), strict=True):
            alike = defaultdict[tuple[int, ...], list[Tensor]](list)
            for x in (x for x in values if x.size):
                alike[x.shape].append(torch.from_numpy(x))
            yield from ((tap, torch.cat(each) if each[0].ndim > 2 else torch.stack(each)) for each in alike.values())

    def places(self, inputs: Inputs, weights: Call) -> Iterator[tuple[str, Tensor]]:
        """That tables are looked up at."""
        return ((tap.key, x.flatten().long()) for tap, x in self._values(inputs, weights) if tap.node.op == "Gather")

    def rows(self, inputs: Inputs, weights: Call, counts: Mapping[str, int]) -> dict[str, tuple[Geometry, Tensor]]:
        """Up to so many for each layer, as groups × rows × depth. Other weights give the rows of the same positions."""
        found = dict[str, tuple[Geometry, Tensor]]()
        for tap, value in self._values(inputs, weights):
            weight = self._model.get_parameter(tap.key)
            if (x := _for_the_geometry(tap, value, weight)) is not None:
                geometry = geometry_of(tap, weight)
                first, rows = found.setdefault(tap.key, (geometry, x.new_empty(geometry.groups, 0, weight[0].numel())))
                if first.groups == geometry.groups and geometry.positions(x) > 0:
                    found[tap.key] = first, torch.cat([rows, geometry.sample([x], counts[tap.key])], 1)
        return found


def in_groups(values: Mapping[str, int], most_values: int, most_layers: int) -> Iterator[list[str]]:
    """Runs of the layers, whose rows have so many `values`, that fit into memory together."""
    group = list[str]()
    for key, count in values.items():
        if group and (len(group) >= most_layers or count + sum(map(values.__getitem__, group)) > most_values):
            yield group
            group = []
        group.append(key)
    yield from [group] * bool(group)
