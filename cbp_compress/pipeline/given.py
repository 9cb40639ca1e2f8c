"""What a caller gives `compress`: a module, and batches as tensors, tuples or a tokenizer's dicts."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from cbp_compress.data.arrays import MASK, NamedArrays
from cbp_compress.data.folders.array_files import ArrayData
from cbp_compress.data.folders.call_files import CallData, StoredCall
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.sources.source import Arrays
from cbp_compress.errors import InputError, some
from cbp_compress.models.from_onnx.reading import read_onnx_file
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.evaluation import (
    LABELS_LEFT_OUT,
    Axes,
    Inputs,
    as_inputs,
    axis_pairs,
    check_view,
    output_names,
    try_model,
    without_labels,
)
from cbp_compress.packing.packed_model import Input, Metadata, input_name
from cbp_compress.packing.plain_module import plain_copy, with_forward

_MOST_BYTES, _MOST_ITEMS = 2 << 30, 200_000  # they are held in memory
_LABELS = ("label", "labels")


@dataclass(frozen=True)
class Given:
    model: FloatModel | None  # or else the config names an ONNX file
    data: ArrayData | CallData
    example: Arrays  # from the first batch, with its padding
    free_axes: Collection[tuple[int, int]]
    preprocessing: Preprocessing | None
    classes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        model: nn.Module | Path,
        inputs: Any,
        free_axes: Axes,
        preprocessing: Preprocessing | None,
        classes: Sequence[str],
    ) -> Self:
        if isinstance(model, Path):
            first = list(islice(rest := iter(_each_batch(inputs)), 1))
            if first and _is_a_call(first[0]):
                calls = [StoredCall({name: np.array(x) for name, x in each.items()}) for each in chain(first, rest)]
                return cls(None, CallData(Path("inputs"), (), calls, "The batches are calls."), (), (), None, ())
            loaded, (batches, names) = None, _read_for_onnx(read_onnx_file(model).inputs, chain(first, rest))
        else:
            loaded, batches, names = _read_for_module(model, inputs)
        example = tuple(x[:2].contiguous() for x in batches[0])
        check_view(preprocessing, example)
        arrays = [dict(zip(names, (x.numpy() for x in batch), strict=True)) for batch in batches]
        items = (
            {name: x[row, ...] for name, x in each.items()} for each in arrays for row in range(len(each[names[0]]))
        )
        data = ArrayData(
            Path("inputs"),
            None,
            NamedArrays(np.fromiter(items, object)),
            CallData(Path("inputs"), (), list(map(StoredCall, arrays))),
            whole_runs=False,
        )
        return cls(
            loaded,
            data,
            tuple(x.numpy() for x in example),
            axis_pairs(free_axes, example),
            preprocessing,
            tuple(map(str, classes)),
        )


def _read_for_module(model: nn.Module, inputs: Any) -> tuple[FloatModel, list[Inputs], tuple[str, ...]]:
    """With a name for each input. The files have those only if the batches do."""
    module = plain_copy(model)
    batches, names = _read_batches(inputs, {x.dtype for x in model.parameters()})
    if names:
        with_forward(module, lambda _, forward, *xs: forward(**dict(zip(names, xs, strict=True))))
    else:
        batches = without_labels(module, batches)
    outputs = output_names(try_model(module, tuple(x[:2] for x in batches[0]))) if names else ()
    loaded = FloatModel(
        module, type(module).__name__, Preprocessing(), own_names=Metadata(inputs=names, outputs=outputs)
    )
    # Of forward's own names only the mask's counts: a tuple's axes are free only where the caller says so.
    mask = next((n for n, name in enumerate(inspect.signature(module.forward).parameters) if name == MASK), None)
    return loaded, batches, names or tuple(MASK if n == mask else input_name(n) for n in range(len(batches[0])))


def _is_a_call(batch: Any) -> bool:
    """And no batch of items, whose arrays would share their first axis."""
    firsts = {np.shape(x)[:1] for x in batch.values()} if isinstance(batch, Mapping) else {(1,)}
    return len(firsts) > 1 or () in firsts


def _each_batch(given: Any) -> Iterable[Any]:
    if isinstance(given, Tensor | np.ndarray | Mapping):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise InputError(
            f"inputs must be an iterable of batches, such as a list or a DataLoader, and is a {type(given).__name__}."
        )
    return given


def _read_batches(given: Any, model_types: Collection[torch.dtype]) -> tuple[list[Inputs], tuple[str, ...]]:
    """Inputs in the types that the model had come as float32, as it now is. With the keys, if they are dicts."""
    batches, names, size, count = list[Inputs](), tuple[str, ...](), 0, 0
    for batch in _each_batch(given):
        keys = tuple(key for key in batch if key not in _LABELS) if isinstance(batch, Mapping) else ()
        if not batches and (names := keys) and len(keys) < len(batch):
            warnings.warn(LABELS_LEFT_OUT, stacklevel=4)
        if set(keys) != set(names):
            raise InputError(f"Batch {len(batches) + 1} has other keys than the first. Make them alike.")
        batch = [batch[name] for name in names] if names else batch
        batch = tree_map_only(Tensor, lambda x: x.float() if x.dtype in model_types else x, batch)
        batches.append(tuple(x.to("cpu", copy=True) for x in as_inputs(batch)))
        if [(x.dtype, x.ndim) for x in batches[-1]] != [(x.dtype, x.ndim) for x in batches[0]]:
            raise InputError(
                f"Batch {len(batches)} differs from the first in its tensors' number, types or axes. Make them alike."
            )
        if not all(x.isfinite().all() for x in batches[-1]):
            raise InputError(f"Batch {len(batches)} holds NaN or infinity. Leave it out.")
        size, count = size + sum(x.nbytes for x in batches[-1]), count + len(batches[-1][0])
        if size > _MOST_BYTES or count >= _MOST_ITEMS:
            warnings.warn(f"Only the first {count:,} inputs are used: they are held in memory.", stacklevel=4)
            break
    if not batches:
        raise InputError("inputs holds no batch. Give some that are typical of the model's use.")
    return batches, names


def _read_for_onnx(inputs: Mapping[str, Input], given: Any) -> tuple[list[Inputs], tuple[str, ...]]:
    """For an ONNX file with those inputs. The batches may hold arrays."""

    def named(batch: Any) -> dict[str, Tensor]:
        parts = batch if isinstance(batch, tuple | list | Mapping) else [batch]
        found = parts if isinstance(parts, Mapping) else dict(zip(inputs, parts, strict=False))
        if not set(inputs) <= set(found):
            raise InputError(f"The model takes {some(inputs, 6)}, and a batch holds {some(found, 6)}. Give them all.")
        tensors = {name: torch.as_tensor(found[name]) for name in inputs}
        for name, x in tensors.items():
            if x.is_floating_point() and inputs[name].dtype != "float32":
                raise InputError(
                    f"The model takes '{name}' as {inputs[name]}, and a batch has it as floats. Convert it."
                )
        return {name: x.to(getattr(torch, inputs[name].dtype)) for name, x in tensors.items()}

    return _read_batches(map(named, _each_batch(given)), ())
