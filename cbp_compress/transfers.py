"""Moving tensors between the host and a device. A plain copy, or reading a value, waits for all the device's work."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

STEPS_A_WAIT = 50  # for a GPU, to read what they have found


def sent(x: Tensor, device: torch.device) -> Tensor:
    """From the host. Out of pinned memory, the copy does not hold it up."""
    return x.to(device) if device.type in ("cpu", "mps") else x.pin_memory().to(device, non_blocking=True)


def sent_like(other: Tensor, values: Any) -> Tensor:
    """As `other.new_tensor(values)`."""
    return sent(torch.tensor(np.asarray(values), dtype=other.dtype), other.device)


def read(scalars: Iterable[Tensor]) -> list[float]:
    """All in one wait."""
    return torch.stack(each).tolist() if (each := list(scalars)) else []


def solvers_place(x: Tensor) -> torch.device:
    """MPS has neither linear algebra's solvers nor float64."""
    return torch.device("cpu") if x.is_mps else x.device
