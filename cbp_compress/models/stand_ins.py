"""Inert stand-ins for what training scripts pickle beside their weights.

Only the tensors are wanted. A real constructor would give the file a say: numpy builds an array of pointers from its
bytes, a dtype's state can claim any item size, and list(range(n)) takes any amount of memory.
"""

from collections import OrderedDict
from typing import Any


class _Nothing:
    """Takes any arguments and any state, and keeps none."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


class _Mapping:
    """Becomes a type that torch's reader fills, since the weights may be inside."""

    def __new__(cls, *arguments: object) -> Any:
        return OrderedDict(arguments[0] if arguments and type(arguments[0]) is dict else ())


class _Sequence:
    def __new__(cls, *arguments: object) -> Any:
        return []


_NUMBERS = "bool bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64"
_PATHS = "Path PosixPath WindowsPath PurePosixPath PureWindowsPath"
_NAMES: dict[type, dict[str, str]] = {
    _Nothing: {
        "argparse": "Namespace",
        "builtins": "bool bytes float frozenset getattr int object range slice str tuple",
        "datetime": "date datetime time timedelta timezone",
        "decimal": "Decimal",
        "fractions": "Fraction",
        "mmengine.logging.history_buffer": "HistoryBuffer",
        "numpy": f"dtype ndarray {_NUMBERS}",
        "numpy._core.multiarray": "_reconstruct scalar",
        "numpy.core.multiarray": "_reconstruct scalar",
        "pathlib": _PATHS,
        "pathlib._local": _PATHS,
        "torch.torch_version": "TorchVersion",
        "types": "SimpleNamespace",
        "uuid": "UUID",
    },
    _Mapping: {
        "builtins": "dict",
        "collections": "defaultdict",
        "easydict": "EasyDict",
        "lightning.fabric.utilities.data": "AttributeDict",
        "lightning_fabric.utilities.data": "AttributeDict",
        "mmengine.config.config": "ConfigDict",
        "pytorch_lightning.utilities.parsing": "AttributeDict",
        "yacs.config": "CfgNode",
    },
    _Sequence: {"builtins": "list", "collections": "deque"},
}

# As torch.serialization.safe_globals takes them.
STAND_INS: list[Any] = [
    (kind, f"{module}.{name}")
    for kind, modules in _NAMES.items()
    for module, names in modules.items()
    for name in names.split()
]
