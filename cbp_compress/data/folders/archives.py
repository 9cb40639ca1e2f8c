"""CIFAR-10, CIFAR-100 and MNIST-style files, as torchvision downloads them."""

import gzip
import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.folders.listing import Listing
from cbp_compress.data.folders.pickled_arrays import Refused, integers, unpickle
from cbp_compress.data.images import ArrayImages
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.files import read_bytes


def _cifar(meta: Path, batches: list[Path]) -> Listing:
    try:
        about, *parts = (unpickle(read_bytes(path)) for path in (meta, *batches))
        kind = "fine_" if "fine_label_names" in about else ""
        names = about[f"{kind}label_names"]
        pixels = np.concatenate([integers(part["data"]) for part in parts]).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
        labels = np.concatenate([integers(part[f"{kind}labels"]) for part in parts]).reshape(len(pixels))
        if pixels.dtype != np.uint8 or not isinstance(names, list) or not all(isinstance(n, str) for n in names):
            raise Refused("its pixels are not bytes, or its class names no list of strings")
        return Listing(ArrayImages(np.ascontiguousarray(pixels), labels.astype(np.int64)), tuple(names))
    except Refused as error:
        raise InputError(
            f"A file in {meta.parent} is not laid out as CIFAR's are: {error}. "
            "Give the original files, or the images in class folders."
        ) from error
    except (
        pickle.UnpicklingError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
    ) as error:
        raise InputError(
            f"The files in {meta.parent} cannot be read as CIFAR's ({first_line(error)}). Download them again."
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


def find_archives(root: Path) -> dict[Path, str]:
    """The folders of such data sets in `root`, each with the file that tells its kind."""
    places = [root, root / "raw", *root.glob("cifar-10*"), *root.glob("*MNIST/raw")]
    markers = ("batches.meta", "meta", "t10k-images-idx3-ubyte", "t10k-images-idx3-ubyte.gz")
    return {place: marker for place in places for marker in markers if (place / marker).is_file()}


def read_archive(root: Path, split: str) -> Listing | None:
    """The "train" or "test" split of the one such data set in `root`, or None where there is none."""
    if not (found := find_archives(root)):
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
