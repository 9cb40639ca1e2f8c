"""Running a user's module without changing it."""

import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, redirect_stderr, redirect_stdout
from importlib import import_module
from importlib.util import find_spec
from io import StringIO
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import InputError, first_line
from cbp_compress.packing.packed_model import INPUT_TYPES
from cbp_compress.quiet import without_warnings

Inputs = tuple[Tensor, ...]  # the arguments of one call
Axes = Sequence[int] | Sequence[Sequence[int]]

LABELS_LEFT_OUT = "The batches hold labels. They are left out, and are no input of the files."


def as_inputs(batch: Any) -> Inputs:
    """A tensor, or a tuple or list of the forward's arguments."""
    inputs = tuple(batch) if isinstance(batch, tuple | list) else (batch,)
    if not inputs or not all(isinstance(x, Tensor) for x in inputs):
        kinds = ", ".join(type(x).__name__ for x in inputs) or "nothing"
        raise InputError(
            f"A batch must be a tensor, or a tuple of the tensors that forward takes in order, and this holds {kinds}. "
            "Convert arrays with torch.from_numpy. If forward takes anything else, wrap the model in one that does not."
        )
    for x in inputs:
        if str(x.dtype).removeprefix("torch.") not in INPUT_TYPES:
            advice = ".float()" if x.is_floating_point() else ".long() on indices, and .float() on pixels or samples"
            raise InputError(f"Inputs can be {', '.join(INPUT_TYPES)}, and one is {x.dtype}. Call {advice}.")
        if not x.ndim or not x.numel() or len(x) != len(inputs[0]):
            shapes = " and ".join(str(tuple(x.shape)) for x in inputs)
            raise InputError(
                f"Every input needs the batch as its first axis, and these have the shapes {shapes}. Give them one."
            )
    return tuple(x.detach() for x in inputs)


def axis_pairs(free_axes: Axes, example: Inputs) -> set[tuple[int, int]]:
    """Each free axis with its input's number. One list of axes counts for every input."""
    try:
        lists: Sequence[Any] = [free_axes] * len(example) if all(isinstance(x, int) for x in free_axes) else free_axes
        each = enumerate(zip(example, lists, strict=True))
        return {(index, range(x.ndim)[axis]) for index, (x, axes) in each for axis in axes if axis}
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"free_axes={free_axes!r} does not fit inputs with {' and '.join(str(x.ndim) for x in example)} axes. "
            "Give a list such as [2, 3], or one such list for each input."
        ) from None


def check_view(view: Preprocessing | None, example: Inputs) -> None:
    if view is not None and (not isinstance(view, Preprocessing) or [x.shape[1:] for x in example] != [view.shape]):
        raise InputError(f"The preprocessing ({view}) does not give inputs of the example's shape. Match them.")


def tensors_in(output: Any) -> list[Tensor]:
    """Of a tuple, a dict or any nest of them, in the order in which they are exported."""
    return [leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor)]


def recurrent_gradients(model: nn.Module) -> AbstractContextManager[Any]:
    """cuDNN's recurrent layers give gradients only in train mode, so a model that has some does without cuDNN."""
    is_recurrent = any(isinstance(module, nn.RNNBase) for module in model.modules())
    return torch.backends.cudnn.flags(enabled=False) if is_recurrent else nullcontext()


@contextmanager
def evaluating(model: nn.Module, gradients: bool = False) -> Iterator[None]:
    """Eval mode. Afterwards every module is in the mode it had."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.set_grad_enabled(gradients), recurrent_gradients(model) if gradients else nullcontext():
            yield
    finally:
        for module, mode in modes:
            module.training = mode


@contextmanager
def exporting() -> Iterator[None]:
    """Quietly, and with recurrent layers of any length. torch swaps their kernels for that, but not in its cache."""
    operators = torch.ops.aten.lstm.input, torch.ops.aten.gru.input
    with ExitStack() as stack:
        for operator in operators:
            operator._dispatch_cache.clear()
            stack.callback(operator._dispatch_cache.clear)
        for kind in ("lstm", "gru"):
            patches = find_spec("torch.export._patches") and import_module("torch.export._patches")
            stack.enter_context(getattr(patches, f"register_{kind}_while_loop_decomposition", nullcontext)())
        # The exporters warn, log and print about matters that the user cannot act on.
        for silence in (without_warnings(logging.CRITICAL), redirect_stdout(StringIO()), redirect_stderr(StringIO())):
            stack.enter_context(silence)
        yield


def try_model(model: nn.Module, example: Tensor | Inputs, gradients: bool = False) -> Any:
    inputs = example if isinstance(example, tuple) else (example,)
    with evaluating(model, gradients):
        try:
            return model(*(x.clone() for x in inputs))  # a forward may change its input
        except Exception as error:  # the user's forward can raise anything
            shapes = " and ".join(f"{str(x.dtype).removeprefix('torch.')} {tuple(x.shape)}" for x in inputs)
            advice = "Check the input's size, channels and type."
            if len(inputs) > 1:
                advice = (
                    "Each tensor of a batch is one argument of forward: leave labels out, and stack a list of images."
                )
            raise InputError(f"The model does not run on {shapes} ({first_line(error)}). {advice}") from error


def _label_count(model: nn.Module, example: Inputs) -> int:
    """How many of the last inputs are labels, which the forward ignores, or takes only to return a loss."""

    def scalars(inputs: Inputs) -> int:
        return sum(not x.ndim for x in tensors_in(try_model(model, inputs)))

    def same_outputs(*inputs: Inputs) -> bool:
        a, b = (tensors_in(try_model(model, each)) for each in inputs)
        return len(a) == len(b) and all(map(torch.equal, a, b))

    if len(example) < 2:
        return 0
    names = list(inspect.signature(model.forward).parameters)[: len(example)]
    named = len(names) == len(example) and re.fullmatch("labels?|targets?", names[-1])
    try:
        adds_a_loss = scalars(example) > scalars(example[:-1])
    except InputError:  # it needs that input, or does not run at all
        return 0
    if not adds_a_loss and not (named and same_outputs(example, example[:-1])):
        return 0
    return 1 + _label_count(model, example[:-1])


def without_labels(model: nn.Module, batches: Sequence[Inputs]) -> list[Inputs]:
    """Otherwise the files would need them as an input, and return the loss."""
    count = _label_count(model, tuple(x[:2] for x in batches[0]))
    if count:
        warnings.warn(LABELS_LEFT_OUT, stacklevel=3)
    return [inputs[: len(inputs) - count] for inputs in batches]


def output_names(output: Any) -> tuple[str, ...]:
    """A dict's keys, for `tensors_in` it. Nothing for any other output."""
    if not isinstance(output, Mapping):
        return ()
    parts = {str(key): len(tensors_in(value)) for key, value in output.items()}
    return tuple(key if count == 1 else f"{key}_{n}" for key, count in parts.items() for n in range(count))
