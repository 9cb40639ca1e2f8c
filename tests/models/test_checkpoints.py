import argparse
import pathlib
import pickle
import re
import warnings
import zipfile

import numpy as np
import pytest
import torch
import torchvision
from helpers import SAMPLES, TINY, Tiny
from safetensors.torch import save_file
from torch import nn

from cbp_compress import InputError
from cbp_compress.models import catalogue
from cbp_compress.models.loading import load_model
from cbp_compress.models.networks import CifarResNet
from cbp_compress.models.recognise import recognise
from cbp_compress.models.weights import find_weights
from cbp_compress.progress import silent

torch.manual_seed(0)
# Values that half precision holds exactly.
STATE = {key: t.half().to(t.dtype) for key, t in CifarResNet(20).state_dict().items()}
OTHER = {key: t + t.is_floating_point() for key, t in STATE.items()}


def prefixed(prefix, state=STATE):
    return {prefix + key: t for key, t in state.items()}


def load(tmp_path, held, **options):
    torch.save(held, tmp_path / "m.pth")
    return load_model(str(tmp_path / "m.pth"), **options)


def assert_same(loaded, state=STATE):
    torch.testing.assert_close(loaded.module.state_dict(), state, rtol=0, atol=0)


CLUTTER = {
    "optimizer": {"state": {0: {"exp_avg": torch.ones(3, 3)}}, "param_groups": [{"lr": 0.1}]},
    "args": argparse.Namespace(data=pathlib.Path("a/b"), other=pathlib.PureWindowsPath("c:/d")),
    "best": np.float64(0.5),
    "epoch": np.int32(3),
    "curve": np.arange(3.0),
}
FORMS = {
    **{key: {key: STATE, "epoch": 1} for key in ("state_dict", "model", "net", "model_state_dict")},
    "nested twice": {"checkpoint": {"model": STATE}},
    "stacked prefixes": prefixed("module._orig_mod.module."),
    "a wrapper inside": {key.replace("layer1.", "layer1.module."): t for key, t in STATE.items()},
    "lightning": {"state_dict": prefixed("model.backbone.") | {"criterion.weight": torch.ones(10)}},
    "half": {key: t.half() for key, t in STATE.items()},
    "double": {key: t.double() for key, t in STATE.items()},
    "no counters": {key: t for key, t in STATE.items() if "num_batches" not in key},
    "clutter": {"model": STATE, **CLUTTER},
    "clutter among the weights": STATE | {"epoch": 3},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(tmp_path, form):
    loaded = load(tmp_path, FORMS[form])
    assert (loaded.arch, loaded.preprocessing.size) == ("cifar_resnet20", 32)
    assert_same(loaded)


def test_other_containers(tmp_path):
    save_file(STATE, tmp_path / "a.bin")
    torch.save(FORMS["clutter"], tmp_path / "old.pth", _use_new_zipfile_serialization=False)
    old = (tmp_path / "old.pth").read_bytes()
    (tmp_path / "cuda.pth").write_bytes(old.replace(b"\x03\0\0\0cpu", b"\x06\0\0\0cuda:0"))
    (tmp_path / "numpy1.pth").write_bytes(old.replace(b"numpy._core", b"numpy.core"))
    (tmp_path / "windows.pth").write_bytes(old.replace(b"\nPosixPath", b"\nWindowsPath"))
    assert b"cuda:0" in (tmp_path / "cuda.pth").read_bytes()
    for path in tmp_path.iterdir():
        assert_same(load_model(str(path)))


@pytest.mark.parametrize(
    ("held", "average", "plain"),
    [
        ({"model": OTHER, "model_ema": prefixed("module.") | {"n_averaged": torch.tensor(1)}}, "model_ema", "model"),
        ({"state_dict": prefixed("net.", OTHER) | prefixed("ema.module.")}, "state_dict.ema", "state_dict.net"),
    ],
)
def test_the_average_is_taken_and_named(tmp_path, held, average, plain):
    notes = []
    assert_same(load(tmp_path, held, report=notes.append))
    assert f"EMA weights under '{average}'" in notes[0]
    assert_same(load(tmp_path, held, key=plain), OTHER)


@pytest.mark.parametrize(
    ("held", "message"),
    [
        ({"teacher": STATE, "student": OTHER}, "several sets of weights: teacher, student"),
        ({"epoch": 3}, "no weights"),
        (STATE | {"conv1.weight": STATE["conv1.weight"] * np.nan}, "NaN or infinite values in conv1.weight"),
        ({k: t for k, t in STATE.items() if k != "bn1.bias"}, "cifar_resnet20, but has missing keys: bn1.bias"),
        (STATE | {"extra.weight": torch.ones(2)}, "extra keys: extra.weight"),
        (STATE | {"bn1.bias": torch.ones(1)}, "other shapes: bn1.bias"),
        (Tiny().state_dict(), "fits no known architecture"),
    ],
)
def test_unusable_contents(tmp_path, held, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, held)


def test_unusable_files(tmp_path):
    torch.save(STATE, tmp_path / "zip")
    torch.save(STATE, tmp_path / "old", _use_new_zipfile_serialization=False)
    torch.save(STATE, tmp_path / "new", pickle_protocol=5)
    save_file(STATE, tmp_path / "safe")
    with warnings.catch_warnings(action="ignore"):
        torch.jit.trace(nn.Linear(2, 2), torch.ones(2)).save(tmp_path / "script")
    whole = (tmp_path / "zip").read_bytes()
    place = zipfile.ZipFile(tmp_path / "zip").getinfo("zip/data/0").header_offset + 300
    files = [
        *(((tmp_path / name).read_bytes()[:-999], "truncated") for name in ("zip", "old", "safe")),
        (whole[:place] + b"\1\2\3" + whole[place + 3 :], "fails its checksum"),
        (b"", "empty"),
        (pickle.dumps({}, 4), "protocol 4"),
        ((tmp_path / "new").read_bytes(), "protocol 4 and up"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ((tmp_path / "script").read_bytes(), "TorchScript"),
        ((SAMPLES / "v1.onnx").read_bytes(), "ONNX"),
    ]
    for content, message in files:
        (tmp_path / "m.pth").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_model(str(tmp_path / "m.pth"))


def test_keys_beside_the_network_need_a_choice(tmp_path):
    held = {"state_dict": prefixed("net.") | {"projection.weight": torch.ones(2, 2)}}
    with pytest.raises(InputError, match="--key"):
        load(tmp_path, held)
    assert_same(load(tmp_path, held, key="net"))


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_no_code_runs_without_trust(tmp_path):
    held = {"model": STATE, "hook": Touches(tmp_path / "ran")}
    with pytest.raises(InputError, match="--trust-pickle"):
        load(tmp_path, held)
    assert not (tmp_path / "ran").exists()
    assert_same(load(tmp_path, held, trust_pickle=True))
    assert (tmp_path / "ran").exists()


def skeleton(name, **options):
    """A state dict's keys and shapes, without its memory."""
    with warnings.catch_warnings(action="ignore"), catalogue.uninitialised():
        return find_weights(catalogue.builder(name)(**options), None, silent).state


@pytest.mark.parametrize("name", [name for name in catalogue.names() if not name.endswith("_raw")])
def test_every_architecture_is_recognised(name):
    assert recognise(skeleton(name, num_classes=7)) == name


def test_two_fits_ask_for_arch(monkeypatch):
    monkeypatch.setitem(catalogue._BUILDERS, "cifar_resnet_twin", catalogue.builder("cifar_resnet20"))
    with pytest.raises(InputError, match=r"alike\. Say which with --arch"):
        recognise(skeleton("cifar_resnet20"))


@pytest.mark.parametrize(("channels", "small"), [(1, False), (3, True), (1, True)])
def test_changed_stems(tmp_path, channels, small):
    model = torchvision.models.resnet18(num_classes=5).eval()
    model.conv1 = nn.Conv2d(channels, 64, *((3, 1, 1) if small else (7, 2, 3)), bias=False)
    model.maxpool = nn.Identity() if small else model.maxpool
    loaded, x = load(tmp_path, model.state_dict()), torch.randn(1, channels, 32, 32)
    assert (loaded.preprocessing.channels, loaded.preprocessing.size) == (channels, 32 if small else 224)
    assert torch.equal(loaded.module(x), model(x))


@pytest.mark.parametrize("aux", [True, False])
def test_googlenet_transforms_its_input(tmp_path, aux):
    model = torchvision.models.googlenet(aux_logits=aux, transform_input=True, init_weights=False).eval()
    loaded = load(tmp_path, model.state_dict())
    x = torch.randn(1, 3, 64, 64)
    assert loaded.module.transform_input
    assert torch.equal(loaded.module(x), model(x))


def test_old_densenet_keys(tmp_path):
    state = torchvision.models.densenet121().state_dict()
    old = {re.sub(r"(denselayer\d+\.(norm|conv))(\d)", r"\1.\3", key): t for key, t in state.items()}
    assert old.keys() != state.keys()
    assert_same(load(tmp_path, old), state)


def test_weights_by_name_bring_their_preprocessing(monkeypatch):
    state = torchvision.models.resnet50().state_dict()
    monkeypatch.setattr(torchvision.models._api, "load_state_dict_from_url", lambda url, **options: state)
    assert [load_model(f"ResNet50_Weights.IMAGENET1K_V{v}").preprocessing.resize for v in (1, 2)] == [256, 232]
    with pytest.raises(InputError, match="neither a file nor"):
        load_model("resnet50.pth")


def test_factories(tmp_path):
    state = Tiny(num_classes=5).state_dict()
    for arch in (TINY, "helpers:Tiny"):
        assert_same(load(tmp_path, prefixed("module.", state), arch=arch), state)
    wrong = {"helpers:Tinny": "Did you mean 'Tiny'", "helpers:Block": "without arguments", "resnet19": "no known"}
    for arch, message in (wrong | {"resnet18": "does not fit resnet18"}).items():
        with pytest.raises(InputError, match=message):
            load(tmp_path, state, arch=arch)
