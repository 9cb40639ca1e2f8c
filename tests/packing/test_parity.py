"""torch, onnxruntime and the C runtime give one result, or the export is refused."""

import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

from cbp_compress import CBP, GateError, InputError
from cbp_compress.exporters import Predictor, save_c, save_onnx

pytestmark = pytest.mark.xdist_group("engine")  # so that the runtime is built once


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


@pytest.fixture
def hold(tmp_path):
    """Returns whether the C runtime took the model."""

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
        assert_close(Predictor(tmp_path / "c/model.cbp", "c")(x), wanted)
        return True

    return check


def test_random_graphs(hold):
    schemes = ["binary", "ternary", "shift2"]
    assert sum(hold(*random_net(seed), schemes[seed % 3]) for seed in range(10)) >= 4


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


class Excited(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.slope = torchvision.ops.SqueezeExcitation(4, 2, scale_activation=nn.Hardsigmoid), nn.PReLU(4)
        self.up = nn.ConvTranspose2d(4, 4, 2, 2)

    def forward(self, x):
        a, b = self.slope(self.gate(F.silu(x))).chunk(2, 1)
        x = torchvision.models.shufflenetv2.channel_shuffle(torch.cat([F.hardswish(b), F.leaky_relu(a)], 1), 2)
        x = self.up(x) + F.interpolate(x, scale_factor=2)
        return F.interpolate(x, (9, 7), mode="bilinear").softmax(1)


def test_the_operators_of_mobile_networks(hold):
    assert hold(Net(Excited()).eval(), torch.randn(3, 3, 8, 8), "even16")


def test_one_dimension(hold):
    layers = [
        nn.Conv1d(2, 6, 9, 4, 2),
        nn.BatchNorm1d(6),
        nn.MaxPool1d(2),
        nn.ConstantPad1d((2, 0), 0),
        nn.Conv1d(6, 6, 3, dilation=2),
    ]
    ending = [nn.Upsample(scale_factor=2), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(6, 3), nn.LogSoftmax(1)]
    assert hold(nn.Sequential(*layers, *ending).eval(), torch.randn(3, 2, 20000))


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
    assert "lacks Tanh" in cli(*words, "--arch", f"{__file__}:gated", "--format", "c", code=2).err
    assert not (tmp_path / "r/plan.json").exists()


def gated():
    return nn.Sequential(Net(nn.Tanh()), nn.Flatten(), nn.Linear(256, 3))
