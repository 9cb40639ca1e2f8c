"""Reading a pickle of plain data and integer arrays, as CIFAR's files are, without letting it call numpy."""

import io
import pickle
import pickletools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Record:
    """Stands in for an array or a dtype, and only notes what the file says of it."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Latin1:
    """How protocol 2 spells bytes."""

    def __new__(cls, text: str, encoding: str) -> Any:
        return str.encode(text, "latin1")

    def __setstate__(self, state: Any) -> None:
        raise pickle.UnpicklingError("it alters its reader")


class Refused(pickle.UnpicklingError):
    """The pickle may be intact, but holds more than plain data."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        full = f"{module}.{name}".replace("numpy._core", "numpy.core")
        if full in ("numpy.core.multiarray._reconstruct", "numpy.ndarray", "numpy.dtype"):
            return _Record
        if full == "_codecs.encode":
            return _Latin1
        raise Refused(f"it asks for {module}.{name}")


def unpickle(data: bytes) -> Any:
    """Arrays come back as records, for `integers`."""
    # The unpickler would allocate a memo of whatever size the file names.
    if any(op.name.endswith("PUT") and int(at or 0) > len(data) for op, at, _ in pickletools.genops(data)):
        raise pickle.UnpicklingError("a memo index is out of range")
    return _Unpickler(io.BytesIO(data), encoding="latin1").load()


def integers(value: Any) -> NDArray[Any]:
    """A list of integers or a recorded array of them, as an array no larger than its bytes in the file."""
    if isinstance(value, list) and all(type(item) is int for item in value):
        return np.array(value, np.int64)
    match getattr(value, "state", None):
        case (
            _,
            tuple(shape),
            _Record(arguments=(str(code), *_), state=(_, order, *_)),
            fortran,
            bytes() | str() as raw,
        ):
            if re.fullmatch("[iu][1248]", code):
                data = raw.encode("latin1") if isinstance(raw, str) else raw
                flat = np.frombuffer(data, (">" if order == ">" else "<") + code)
                return flat.reshape(shape, order="F" if fortran else "C")
    raise Refused("it holds something else where integers belong")
