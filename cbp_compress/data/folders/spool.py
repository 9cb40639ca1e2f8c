"""Arrays that wait in a temporary file, so that memory does not grow with the data."""

import math
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

_BYTES_AT_ONCE = 1 << 22


class Spool:
    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115  # it lives as long as its arrays do
        weakref.finalize(self, self.file.close)

    def add(self, source: IO[bytes]) -> "SpooledArray":
        """From an .npy file. Raises ValueError if it is damaged, or holds anything but finite numbers."""
        is_first_version = np.lib.format.read_magic(source) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        (shape, is_fortran, dtype), start = read_header(source), self.file.seek(0, 2)
        if dtype.kind not in "fiub":
            raise ValueError("it holds text or objects")
        size = math.prod(shape) * dtype.itemsize
        # In Fortran's order an item's values lie apart, so such an array is turned as a whole.
        while data := source.read(-1 if is_fortran else _BYTES_AT_ONCE):
            if not np.isfinite(values := np.frombuffer(data, dtype)).all():
                raise ValueError("it holds NaN or infinity")
            self.file.write(values.reshape(shape, order="F").tobytes() if is_fortran else data)
        if self.file.tell() - start != size:
            raise ValueError("its size is not what its header says")
        return SpooledArray(self, start, shape, dtype)


@dataclass(frozen=True)
class SpooledArray:
    spool: Spool
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def rows(self, first: int, count: int) -> NDArray[Any]:
        rows = np.empty((count, *self.shape[1:]), self.dtype)
        self.spool.file.seek(self.start + first * rows[:1].nbytes)
        self.spool.file.readinto(rows.reshape(-1).view(np.uint8).data)
        return rows


@dataclass(frozen=True, slots=True, eq=False)
class SpooledItem(Mapping[str, NDArray[Any]]):
    """One row of each array, which is read when it is asked for."""

    arrays: Mapping[str, SpooledArray]
    row: int

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name].rows(self.row, 1)[0, ...]

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)
