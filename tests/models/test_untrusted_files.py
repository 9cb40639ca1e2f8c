"""What a pickle can do without --trust-pickle."""

import collections
import datetime
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch

from cbp_compress import InputError
from cbp_compress.data.folders.archives import read_archive
from cbp_compress.models.checkpoint import read_checkpoint
from cbp_compress.models.loading import load_model

WEIGHTS = {"fc.weight": torch.arange(4.0).view(2, 2)}
RECONSTRUCT = np.zeros(0).__reduce__()[0]


class Call:
    def __init__(self, *reduction):
        self.reduction = reduction

    def __reduce__(self):
        return self.reduction


POINTERS = Call(np.ndarray, ((1,), "O", b"\x08" + bytes(7)))
LYING_DTYPE = Call(np.dtype, ("O8", False, True), (3, "|", None, None, None, -1, -1, 0))
HOSTILE = {
    "pointers": POINTERS,
    "pointers, listed": Call(list, (POINTERS,)),
    "a dtype that hides its objects": Call(
        RECONSTRUCT, (np.ndarray, (0,), b"b"), (1, (1,), LYING_DTYPE, False, b"8" * 8)
    ),
    "a vast array": Call(np.ndarray, ((10**9,),)),
    "a vast list": Call(list, (range(10**7),)),
    "a vast dict": Call(dict, (Call(np.ndarray, ((10**7, 2),)),)),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_allowed_names_build_nothing(tmp_path, name):
    torch.save({"model": WEIGHTS, "x": HOSTILE[name]}, tmp_path / "m.pth")
    tracemalloc.start()
    held = read_checkpoint(tmp_path / "m.pth")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    torch.testing.assert_close(held["model"], WEIGHTS)
    assert peak < 10**7
    assert not isinstance(held["x"], np.ndarray)


@pytest.mark.parametrize("key", ["label_names", "data", "labels"])
@pytest.mark.parametrize("name", HOSTILE)
def test_cifar_files_build_only_integer_arrays(tmp_path, name, key):
    held = {"label_names": ["a"], "data": np.zeros((1, 3072), np.uint8), "labels": np.zeros(1, ">i4")}
    for file in ("batches.meta", "test_batch"):
        (tmp_path / file).write_bytes(pickle.dumps(held, 3))
    assert read_archive(tmp_path, "test").images.labels.tolist() == [0]
    for file in ("batches.meta", "test_batch"):
        (tmp_path / file).write_bytes(pickle.dumps(held | {key: HOSTILE[name]}, 3))
    with pytest.raises(InputError, match="not laid out as CIFAR's"):
        read_archive(tmp_path, "test")


@pytest.mark.parametrize("zipped", [True, False])
def test_ordinary_clutter_opens(tmp_path, zipped):
    held = collections.defaultdict(list, model=WEIGHTS, recent=collections.deque([1.0, 2.0], 5), loss=[1.0])
    held |= {"when": datetime.datetime.now(datetime.UTC), "kind": np.float32, "mixed": np.array([1, "a"], object)}
    torch.save(held | {"torch": torch.__version__}, tmp_path / "m.pth", _use_new_zipfile_serialization=zipped)
    torch.testing.assert_close(read_checkpoint(tmp_path / "m.pth")["model"], WEIGHTS)


def test_an_intact_file_is_never_called_damaged(tmp_path):
    for name, zipped in (("zip", True), ("old", False)):  # the safe reader has no instruction for such a number
        torch.save({"model": WEIGHTS, "x": 10**999}, tmp_path / name, _use_new_zipfile_serialization=zipped)
    (tmp_path / "pickle").write_bytes(pickle.dumps({"a": 1}, 2))
    (tmp_path / "json").write_text('{\n "a": {}}')
    with zipfile.ZipFile(tmp_path / "archive", "w") as archive:
        archive.writestr("model.pth", b"")
    torch.export.save(torch.export.export(torch.nn.ReLU(), (torch.ones(2),)), tmp_path / "m.pt2")
    advice = {"zip": "--trust", "old": "--trust", "pickle": "no PyTorch", "json": "no PyTorch", "archive": "unpack"}
    for name, message in (advice | {"m.pt2": "torch.export archive"}).items():
        with pytest.raises(InputError, match=message) as refusal:
            read_checkpoint(tmp_path / name)
        assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_tensor_larger_than_its_bytes(tmp_path):
    torch.save({"fc.weight": torch.zeros(1).expand(10**6, 10**6)}, tmp_path / "m.pth")
    with pytest.raises(InputError, match="far more values"):
        load_model(str(tmp_path / "m.pth"))
