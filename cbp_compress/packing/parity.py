"""Whether an export computes what torch does, number by number."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.errors import GateError, first_line

PARITY = 1e-4  # of the outputs' range
HALF_PARITY = 3e-2  # for a graph in float16
# A sigmoid may be computed as ½ + ½ tanh, which is exact only to a few steps of float32 near 1, however small it is.
_PROBABILITY_STEP = 3e-7


def parity_error(outputs: NDArray[Any], reference: NDArray[Any]) -> float:
    """The largest difference, as a share of the reference's range. Anything incomparable counts as 1."""
    if outputs.shape != reference.shape or not np.array_equal(np.isfinite(outputs), finite := np.isfinite(reference)):
        return 1.0
    got, wanted = outputs[finite].astype(np.float64), reference[finite].astype(np.float64)
    if not got.size:
        return 0.0
    are_probabilities = wanted.min() >= 0 and wanted.max() <= 1
    difference = max(0.0, np.abs(got - wanted).max() - _PROBABILITY_STEP * are_probabilities)
    return float(difference / max(np.ptp(wanted), np.abs(wanted).max(), 1e-30))


def worst_error(outputs: Sequence[NDArray[Any]], reference: Sequence[NDArray[Any]]) -> float:
    return max(map(parity_error, outputs, reference)) if len(outputs) == len(reference) else 1.0


def check_parity(run: Callable[[], Sequence[NDArray[Any]]], reference: Sequence[NDArray[Any]], limit: float) -> None:
    """`run` opens and runs the graph that the files will hold."""
    try:
        outputs = run()
    except Exception as error:  # onnxruntime's errors share no base class
        raise GateError(
            f"onnxruntime cannot run the model's export ({first_line(error)}). Upgrade onnxruntime, or rewrite "
            "that part of the model. The forward must take any batch size."
        ) from error
    if (found := worst_error(outputs, reference)) > limit:
        raise GateError(
            f"The export's outputs differ from torch's by {found:.3g} of their range, above {limit:.2g}. Either "
            "the forward is random in eval mode, or torch.onnx or onnxruntime gets one of its operators wrong, as "
            "with pooling's divisor_override. Upgrade those two, or write that operator another way."
        )
