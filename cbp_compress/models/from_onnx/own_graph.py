"""An ONNX file as a packed model that is its own graph. What it takes to run and to judge it is found by running it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.calls import Call, CallForm
from cbp_compress.errors import InputError, some
from cbp_compress.models.from_onnx.reading import OnnxFile
from cbp_compress.models.from_onnx.skeleton import take_the_weights
from cbp_compress.packing.own_graph.pinning import steps_and_aims
from cbp_compress.packing.own_graph.runner import Runner, Session, value_types
from cbp_compress.packing.own_graph.taps import add_taps
from cbp_compress.packing.packed_model import INPUT, OWN_GRAPH, Metadata, Node, PackedModel
from cbp_compress.packing.protos import type_of
from cbp_compress.packing.to_onnx.graph import to_onnx
from cbp_compress.progress import Report

_CALLS_FOR_STATES, _PAIRS_FOR_A_SIGN = 32, 4
_SAME_STATE = 1e-3  # of its largest value: the calls may have been recorded on another machine


def form_of(file: OnnxFile, fed: Iterable[str] = ()) -> CallForm:
    """`fed` are the names in a call, which may give what has a default."""
    inputs = [*file.original.graph.input, *(x for x in file.defaults if x.name in fed)]
    dims = {x.name: [axis.dim_param or axis.dim_value for axis in x.type.tensor_type.shape.dim] for x in inputs}
    batch = next((each[0] for each in dims.values() if each), None)  # its name, its size, or 0 if it has neither
    has_items = isinstance(batch, str) or batch in (0, 1)
    axes = {name: each.index(batch) for name, each in dims.items() if has_items and batch in each}
    return CallForm({x.name: type_of(x).name for x in inputs}, item_axes=axes)


def session_of(file: OnnxFile) -> Session:
    return Session(file.whole(), [x.name for x in file.original.graph.output])


def states_in(session: Session, calls: Iterable[Call]) -> dict[str, str]:
    """The inputs that change from call to call, and mostly take what an output gave at the call before."""

    def is_same(x: NDArray[Any], y: Any) -> bool:
        is_alike = isinstance(y, np.ndarray) and (x.shape, x.dtype) == (y.shape, y.dtype)
        return is_alike and np.allclose(x, y, 0, _SAME_STATE * np.abs(x * 1.0).max(initial=0))

    pairs, votes = list(pairwise(islice(calls, _CALLS_FOR_STATES))), Counter[tuple[str, str]]()
    for number, (before, call) in enumerate(pairs):
        if number >= _PAIRS_FOR_A_SIGN and not votes:
            break
        outputs, changed = session(before), {k: x for k, x in call.items() if not np.array_equal(x, before[k])}
        votes.update((name, output) for name, x in changed.items() for output, y in outputs.items() if is_same(x, y))
    return {name: output for (name, output), count in reversed(votes.most_common()) if 2 * count >= len(pairs)}


def _unreached(network: PackedModel, form: CallForm, batches: Iterator[Sequence[NDArray[Any]]]) -> list[str]:
    model = to_onnx(network)
    taps = add_taps(model, network.metadata.layers, in_loops=False)
    always = {tap.key for tap in taps if not tap.is_inside}
    if not (taps := [tap for tap in taps if tap.key not in always]):
        return []
    runner, keys = Runner(model, form, values=[tap.name for tap in taps]), {tap.key for tap in taps}
    for values in (values for arrays in batches for values in runner.each_call(arrays)):
        if not (keys := keys - {tap.key for tap, x in zip(taps, values, strict=True) if x.size}):
            break
    return [key for key in network.metadata.layers if key in keys]


def as_own_graph(
    file: OnnxFile, form: CallForm, shape: tuple[int, ...], batches: Iterator[Sequence[NDArray[Any]]], report: Report
) -> tuple[PackedModel, dict[str, tuple[int, str]]]:
    """The float model, and what of it stays float. `shape` is that of an image, and `batches` are some of the data."""
    skeleton = file.whole()
    taken = take_the_weights(skeleton, form.inputs)
    if not taken.layers:
        raise InputError(f"{file.path} has no layer with constant weights, so there is nothing to compress.")
    node, metadata = Node(OWN_GRAPH, (INPUT,), ("#0",), {}), Metadata(layers=tuple(taken.layers), calls=form)
    network = PackedModel(shape, node.outputs, (node,), taken.tensors, metadata, skeleton=skeleton.SerializeToString())
    types = defaultdict(str, value_types(to_onnx(network)))
    steps, aims = steps_and_aims(skeleton.graph, types, taken.layers)
    if ops := sorted({x.op_type for x in skeleton.graph.node if set(steps).intersection(x.output)}):
        report(f"The results of {some(ops)} are held at the float model's, and what goes into them is judged too.")
    dtypes = {name: types[name][7:-1].replace("double", "float64").replace("string", "object") for name in steps}
    form = replace(
        form,
        steps={name: "float32" if dtype == "float" else dtype for name, dtype in dtypes.items()},
        aims=[name for name in aims if name not in form.states.values()] or aims,
    )
    form = replace(form, unreached=_unreached(network, form, batches))
    return replace(network, metadata=replace(metadata, calls=form)), taken.left
