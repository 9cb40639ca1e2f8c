"""Constrained Backpropagation: post-train a PyTorch network to 1 to 4 bits a weight.

The writers and readers of files are in `cbp_compress.exporters`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbp_compress.errors import CBPError, GateError, InputError

if TYPE_CHECKING:
    from cbp_compress.data.preprocessing import Preprocessing
    from cbp_compress.data.recording import record
    from cbp_compress.method.cbp import CBP
    from cbp_compress.method.cfs import CFS
    from cbp_compress.packing.module_state import load_into
    from cbp_compress.packing.packed_model import PackedModel
    from cbp_compress.pipeline.compress import Compressed, compress

__all__ = [
    "CBP",
    "CFS",
    "CBPError",
    "Compressed",
    "GateError",
    "InputError",
    "PackedModel",
    "Preprocessing",
    "compress",
    "load_into",
    "record",
]

# Imported on first use: `--help` needs neither numpy nor torch, and the exporters need no torch.
_MODULES = {
    "CBP": "method.cbp",
    "CFS": "method.cfs",
    "Compressed": "pipeline.compress",
    "compress": "pipeline.compress",
    "PackedModel": "packing.packed_model",
    "Preprocessing": "data.preprocessing",
    "load_into": "packing.module_state",
    "record": "data.recording",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
