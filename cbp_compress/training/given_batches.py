"""The batches that a caller gives `compress`: tensors, tuples, or a tokenizer's dicts."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from cbp_compress.data.arrays import MASK, without_padding
from cbp_compress.errors import InputError, some
from cbp_compress.packing.evaluation import LABELS_LEFT_OUT, Inputs, as_inputs, without_labels
from cbp_compress.packing.packed_model import FREE, Input
from cbp_compress.training.feeds import items_of

_MOST_BYTES, _MOST_ITEMS = 2 << 30, 200_000  # they are held in memory
_LABELS = ("label", "labels")


@dataclass(frozen=True)
class GivenBatches:
    batches: list[Inputs]
    names: tuple[str, ...]  # of dicts' keys
    mask: int | None  # which input marks the positions that are no padding, in all the others
    fixed_length: bool = False  # of texts, whatever their mask says

    @property
    def free_axes(self) -> set[tuple[int, int]]:
        """Those in which the batches differ, and a text's length. Each with its input's number."""
        columns = list(enumerate(zip(*self.batches, strict=True)))
        varying = {
            (n, axis) for n, xs in columns for axis in range(1, xs[0].ndim) if len({x.shape[axis] for x in xs}) > 1
        }
        has_tokens = "input_ids" in self.names and _are_aligned(self.batches[0])
        return varying | {(n, 1) for n, _ in columns if has_tokens and not self.fixed_length}

    def items(self, free_axes: Collection[tuple[int, int]]) -> list[Inputs]:
        """Without their padding, if the model takes any length."""
        return [without_padding(item, self.mask, free_axes) for item in items_of(self.batches)]


def _are_aligned(inputs: Inputs) -> bool:
    return all(x.ndim > 1 and x.shape[1] == inputs[0].shape[1] for x in inputs)


def _each_batch(given: Any) -> Iterable[Any]:
    if isinstance(given, Tensor | np.ndarray | Mapping):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise InputError(
            f"inputs must be an iterable of batches, such as a list or a DataLoader, and is a {type(given).__name__}."
        )
    return given


def read_batches(model: nn.Module | None, given: Any, model_types: Collection[torch.dtype]) -> GivenBatches:
    """Inputs in the types that the model had come as float32, as it now is. Dicts need no model."""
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
    arguments = list(names)
    if model is not None and not names:
        batches = without_labels(model, batches)
        arguments = list(inspect.signature(model.forward).parameters)[: len(batches[0])]
    has_mask = MASK in arguments and batches[0][arguments.index(MASK)].ndim == 2 and all(map(_are_aligned, batches))
    return GivenBatches(batches, names, arguments.index(MASK) if has_mask else None)


def read_named_batches(inputs: Mapping[str, Input], given: Any) -> GivenBatches:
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

    batches = read_batches(None, map(named, _each_batch(given)), ())
    return replace(batches, fixed_length=any(each.shape[:1] != (FREE,) for each in inputs.values()))
