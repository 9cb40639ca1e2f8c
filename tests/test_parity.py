"""torch, onnxruntime and the C runtime give one result, or the export is refused."""

import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from cbp_compress import CBP, GateError, InputError
from cbp_compress.exporters import Predictor, c_engine, save_c, save_onnx
from cbp_compress.exporters.c_build import Program

pytestmark = pytest.mark.xdist_group("parity")  # so that the runtime is built once


class Net(nn.Module):
    def __init__(self, *parts):
        super().__init__()
        self.front = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1), nn.Conv2d(4, 4, 1))
        self.parts, self.own = parts, nn.ModuleList(part for part in parts if isinstance(part, nn.Module))

    def forward(self, x):
        x = self.front(x)
        for part in self.parts:
            x = part(x)
        return x


def random_part(rng, channels):
    kernel, stride = rng.randint(2, 3), rng.randint(1, 3)
    window = {"kernel_size": kernel, "stride": stride, "padding": rng.randint(0, 1), "ceil_mode": rng.random() < 0.6}
    pads, start = [rng.randint(-1, 2) for _ in range(4)], rng.randint(0, 2)
    norm = nn.BatchNorm2d(channels)
    for tensor in (norm.weight, norm.bias, norm.running_mean):
        nn.init.normal_(tensor)
    groups = rng.choice([1, channels])
    conv = nn.Conv2d(channels, channels, kernel, stride, rng.randint(0, 2), rng.randint(1, 2), groups)
    return rng.choice(
        [
            conv,
            nn.Sequential(conv, norm, nn.ReLU6()),
            norm,
            nn.MaxPool2d(**window, dilation=rng.randint(1, 2)),
            nn.AvgPool2d(**window, count_include_pad=rng.random() < 0.5),
            nn.AvgPool2d(**window),
            partial(F.pad, pad=pads),
            lambda x: x[:, :, start::stride, : -start or None],
            lambda x: torch.cat([x, 1 - start * x.relu()], 1)[:, start:],
            lambda x: torch.add(x, x.relu(), alpha=0.3).clamp(min=-0.1),
            lambda x: x + x.mean((2, 3), keepdim=True),
        ]
    )


def random_net(seed):
    rng, parts = random.Random(seed), []
    torch.manual_seed(seed)
    x = torch.randn(3, 3, rng.randint(9, 20), rng.randint(9, 20))
    for _ in range(6):
        shape = Net(*parts).eval()(x).shape
        if min(shape[2:]) >= 5:
            parts.append(random_part(rng, shape[1]))
    return Net(*parts).eval(), x


@pytest.fixture(scope="module")
def runtime():
    return Program("cbp-run", "CFLAGS=-O1")


@pytest.fixture
def hold(runtime, tmp_path, monkeypatch):
    """Returns whether the C runtime took the model."""
    monkeypatch.setattr(c_engine, "Program", lambda name: runtime)

    def check(model, x, scheme="binary"):
        packed = CBP(model, x, scheme, steps=1, check_export=False).pack(max_cfs=9, keep_as="float32")
        save_onnx(packed, tmp_path / "m.onnx")
        packed_into = {key: torch.tensor(packed.tensors[key].values()) for key in packed.metadata.layers}
        wanted = torch.func.functional_call(model, packed_into, x).detach().numpy()
        assert_close = partial(np.testing.assert_allclose, atol=1e-4 * np.abs(wanted).max())
        assert_close(Predictor(tmp_path / "m.onnx")(x), wanted)
        try:
            save_c(packed, tmp_path / "c")
        except InputError:
            return False
        assert_close(Predictor(tmp_path / "c/model.cbp", "c")(x).reshape(wanted.shape), wanted)
        return True

    return check


def test_random_graphs(hold):
    schemes = ["binary", "ternary", "shift2"]
    assert sum(hold(*random_net(seed), schemes[seed % 3]) for seed in range(16)) >= 6


@pytest.mark.parametrize(
    ("side", "part", "in_c"),
    [
        (7, nn.AvgPool2d(2, ceil_mode=True), True),
        (8, nn.AvgPool2d(3, 2, 1, ceil_mode=True), True),
        (5, nn.Sequential(nn.MaxPool2d(2, 2, 1, ceil_mode=True), nn.Flatten()), True),
        (8, lambda x: x + x.mean((2, 3), keepdim=True), False),
        (8, lambda x: x + torch.arange(8.0), False),
        (36, nn.AvgPool2d(36), False),
    ],
)
def test_awkward_forms(hold, side, part, in_c):
    assert hold(Net(part), torch.randn(3, 3, side, side)) == in_c


def halved():
    return nn.Sequential(Net(nn.AvgPool2d(2, divisor_override=2)), nn.Flatten(), nn.Linear(64, 3))


def test_a_wrong_export_is_foretold_and_refused():
    with pytest.warns(UserWarning, match="going to refuse"):
        cbp = CBP(halved(), torch.zeros(1, 3, 8, 8), steps=1)
    with pytest.raises(GateError, match="differ from torch's"):
        cbp.pack(max_cfs=9)


def test_the_command_refuses_before_it_trains(cli, tmp_path):
    torch.save(halved().state_dict(), "m.pth")
    words = ["quantize", "m.pth", "--scheme", "binary", "--size", 8, "--steps", 2, "--out", "r"]
    assert "differ from torch's" in cli(*words, "--arch", f"{__file__}:halved", code=3).err
    torch.save(gated().state_dict(), "m.pth")
    assert "lacks Sigmoid" in cli(*words, "--arch", f"{__file__}:gated", "--format", "c", code=2).err
    assert not (tmp_path / "r/plan.json").exists()


def gated():
    return nn.Sequential(Net(nn.Sigmoid()), nn.Flatten(), nn.Linear(256, 3))
