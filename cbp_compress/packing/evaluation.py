"""Running a user's module without changing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.errors import InputError, first_line


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Afterwards every module is in the mode it had."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes:
            module.training = mode


def try_model(model: nn.Module, example: Tensor) -> Any:
    with evaluating(model):
        try:
            return model(example)
        except Exception as error:  # the user's forward can raise anything
            raise InputError(
                f"The model does not run on an input of shape {tuple(example.shape)} ({first_line(error)}). "
                "Check the input's size and channels."
            ) from error
