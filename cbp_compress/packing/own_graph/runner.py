"""Runs an ONNX file on the pipeline's inputs: a batch of items, or one run of calls."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper

from cbp_compress.data.calls import Call, CallForm
from cbp_compress.errors import InputError, first_line
from cbp_compress.packing.generator import Generator
from cbp_compress.packing.own_graph.pinning import pin_the_draws
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.protos import copy_of, cut_down_to
from cbp_compress.packing.to_onnx.graph import open_session, to_onnx


def value_types(model: onnx.ModelProto) -> dict[str, str]:
    """Of all that the main graph's nodes give, as onnxruntime writes them."""
    model, outputs = copy_of(model), {x.name for x in model.graph.output}
    names = [name for node in model.graph.node for name in node.output if name and name not in outputs]
    model.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
    return {x.name: x.type for x in open_session(model.SerializeToString(), optimized=False).get_outputs()}


class Session:
    """Of the part of a model that some of its values need, with its draws pinned."""

    def __init__(
        self, model: onnx.ModelProto, outputs: Sequence[str], given: Sequence[onnx.ValueInfoProto] = ()
    ) -> None:
        """The values that are `given` are fed, and no longer computed."""
        pin_the_draws(model := copy_of(model))
        model.graph.input.extend(given)
        cut_down_to(model.graph, outputs)
        self.inputs, self.outputs = [x.name for x in model.graph.input], [x.name for x in model.graph.output]
        try:
            self._session = open_session(model.SerializeToString())
        except Exception as error:  # onnxruntime's errors share no base class
            raise InputError(f"onnxruntime cannot load the model ({first_line(error)}). Export it again.") from error

    def __deepcopy__(self, _: Any) -> Self:
        return self  # it has no state of its own

    def __call__(self, feed: Call) -> dict[str, Any]:
        try:
            found = self._session.run(None, {name: feed[name] for name in self.inputs if name in feed})
        except Exception as error:
            raise InputError(
                f"The model does not run on these inputs ({first_line(error)}). Check their sizes and values."
            ) from error
        return dict(zip(self.outputs, found, strict=True))


def _input(name: str, dtype: np.dtype[Any], shape: Sequence[int] | None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(dtype), shape)


def _numbers(value: Any) -> NDArray[np.float32]:
    """Of a tensor, or a sequence of them. Infinities mark what is masked, and are no quantity."""
    x = np.concatenate([np.ravel(each) for each in value]) if isinstance(value, list) else value
    return np.nan_to_num(np.asarray(x, np.float32), nan=np.nan, posinf=0, neginf=0)


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    is_even = len({x.shape for x in parts}) == 1
    return np.stack(parts) if is_even else np.concatenate([x.ravel() for x in parts])


class Runner:
    """Gives the aims, or some other `values`. Each state is the model's own, from the call before."""

    def __init__(
        self,
        model: onnx.ModelProto,
        form: CallForm,
        steps: Session | None = None,
        weights: Call | None = None,
        values: Sequence[str] = (),
    ) -> None:
        """`steps` gives their results in the float model. Such `weights` are fed at each run."""
        self.form, self._steps, self._values = form, steps, values or form.aims
        given = [_input(name, x.dtype, x.shape) for name, x in (weights or {}).items()]
        given += [_input(name, np.dtype(dtype), None) for name, dtype in form.steps.items() if steps]
        self._session = Session(model, [*self._values, *form.states.values()], given)

    def each_call(self, arrays: Sequence[NDArray[Any]], weights: Call | None = None) -> Iterator[list[Any]]:
        form, found = self.form, dict[str, Any]()
        is_pinned = not form.steps.keys().isdisjoint(self._session.inputs)
        for call in form.calls_in(arrays):
            states = {x: found[y] for x, y in form.states.items() if y in found and found[y].shape == call[x].shape}
            pinned = self._steps(call) if self._steps and is_pinned else {}
            found = self._session({**call, **(weights or {}), **states, **pinned})
            yield [found[name] for name in self._values]

    def __call__(self, *arrays: NDArray[Any], weights: Call | None = None) -> tuple[NDArray[np.float32], ...]:
        """Each with the items along its first axis."""
        if axes := self.form.batch_axes:
            parts = zip(*self.each_call(arrays, weights), strict=True)
            return tuple(
                np.stack([x.take(0, axis) for x in xs], dtype=np.float32) for xs, axis in zip(parts, axes, strict=True)
            )
        each = zip(*(map(_numbers, values) for values in self.each_call(arrays, weights)), strict=True)
        if not self.form.batch:
            return tuple((_joined(parts) if self.form.states else parts[0])[None] for parts in each)
        own = ([x[0] if x.shape[:1] == (self.form.batch,) else x for x in parts] for parts in each)
        return tuple(np.stack(parts) if len({x.shape for x in parts}) == 1 else _padded(parts) for parts in own)


def _padded(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    most = max(x.size for x in parts)
    return np.stack([np.pad(x.ravel(), (0, most - x.size)) for x in parts])


def steps_of(float_model: PackedModel) -> Session | None:
    form = float_model.metadata.calls
    return Session(to_onnx(float_model), list(form.steps)) if form and form.steps else None


def runner_for(model: PackedModel, steps: Session | None = None) -> Callable[..., Sequence[NDArray[Any]]]:
    """For any packed model, through the graph that its files will hold."""
    if model.is_own_graph and model.metadata.calls:
        return Runner(to_onnx(model), model.metadata.calls, steps)
    if model.metadata.generation:
        return Generator.of_packed(model)
    session = open_session(to_onnx(model).SerializeToString())
    return lambda *inputs: list(session.run(None, dict(zip(model.inputs, inputs, strict=True))))
