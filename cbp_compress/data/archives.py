"""CIFAR-10, CIFAR-100 and MNIST-style files, as torchvision downloads them."""

import codecs
import gzip
import io
import pickle
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import ArrayImages
from cbp_compress.data.listing import Listing
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.files import read_bytes


class _ArraysOnly(pickle.Unpickler):
    """CIFAR's files are pickles, which could otherwise run any code."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {
            "numpy.core.multiarray._reconstruct": np.zeros(0).__reduce__()[0],
            "numpy.ndarray": np.ndarray,
            "numpy.dtype": np.dtype,
            "_codecs.encode": codecs.encode,
        }
        try:
            return allowed[f"{module}.{name}".replace("numpy._core", "numpy.core")]
        except KeyError:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}") from None


def _cifar(meta: Path, batches: list[Path]) -> Listing:
    try:
        names, *parts = (_ArraysOnly(io.BytesIO(read_bytes(p)), encoding="latin1").load() for p in (meta, *batches))
        kind = "fine_" if "fine_label_names" in names else ""
        pixels = np.concatenate([part["data"] for part in parts]).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
        labels = np.concatenate([part[f"{kind}labels"] for part in parts]).astype(np.int64).reshape(len(pixels))
        return Listing(ArrayImages(np.ascontiguousarray(pixels), labels), tuple(names[f"{kind}label_names"]))
    except (pickle.UnpicklingError, EOFError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The CIFAR files in {meta.parent} are damaged ({first_line(error)}). Download them again."
        ) from error


def _idx(stem: Path, rank: int) -> NDArray[np.uint8]:
    path = stem if stem.exists() else stem.with_name(stem.name + ".gz")
    data = read_bytes(path)
    try:
        data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
        magic, *shape = struct.unpack_from(f">{rank + 1}I", data)
        if magic != 0x800 + rank:
            raise ValueError("wrong magic number")
        return np.frombuffer(data, np.uint8, offset=4 * (rank + 1)).reshape(shape)
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise InputError(f"{path} is damaged ({first_line(error)}). Download it again.") from error


def _mnist(folder: Path, split: str) -> Listing:
    pixels, labels = (_idx(folder / f"{split}-images-idx3-ubyte", 3), _idx(folder / f"{split}-labels-idx1-ubyte", 1))
    if len(pixels) != len(labels):
        raise InputError(f"{folder} has {len(pixels)} {split} images but {len(labels)} labels. Download it again.")
    return Listing(ArrayImages(pixels[..., None], labels.astype(np.int64)))


def read_archive(root: Path, split: str) -> Listing | None:
    """The "train" or "test" split of the one such data set in `root`, or None where there is none."""
    places = [root, root / "raw", *root.glob("cifar-10*"), *root.glob("*MNIST/raw")]
    markers = ("batches.meta", "meta", "t10k-images-idx3-ubyte", "t10k-images-idx3-ubyte.gz")
    found = {place: marker for place in places for marker in markers if (place / marker).is_file()}
    if not found:
        return None
    if len(found) > 1:
        raise InputError(f"{root} holds several data sets ({some(map(str, found))}). Give one of them.")
    [(folder, marker)] = found.items()
    if marker == "meta":
        return _cifar(folder / marker, [folder / split])
    if marker == "batches.meta":
        batches = [f"data_batch_{number}" for number in range(1, 6)] if split == "train" else ["test_batch"]
        return _cifar(folder / marker, [folder / name for name in batches])
    return _mnist(folder, "train" if split == "train" else "t10k")
