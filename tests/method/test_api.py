import copy
import io

import numpy as np
import pytest
import torch
from helpers import Tiny
from torch import nn

import cbp_compress
from cbp_compress import CBP, GateError, InputError, exporters, load_into
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.method.layer_plan import plan_layers

IMAGES = torch.randn(4, 3, 8, 8, generator=torch.Generator().manual_seed(0))


class Denoiser(nn.Module):
    """Audio in, two tensors out: with a tied weight, groups, a depthwise layer and a layer that never runs."""

    def __init__(self):
        super().__init__()
        self.first = nn.Conv1d(1, 8, 5, padding=2)
        self.a, self.b = nn.Conv1d(8, 8, 3, padding=1), nn.Conv1d(8, 8, 3, padding=1)
        self.b.weight = self.a.weight
        self.norm = nn.BatchNorm1d(8, affine=False)
        self.grouped = nn.Conv1d(8, 8, 3, padding=1, groups=2)
        self.depthwise = nn.Conv1d(8, 8, 3, padding=1, groups=8)
        self.mix = nn.Linear(8, 8)
        self.last = nn.Conv1d(8, 1, 1)
        self.unused = nn.Linear(2, 2)

    def forward(self, x):
        y = self.depthwise(self.grouped(self.norm(self.b(self.a(self.first(x)).tanh()))))
        y = self.mix(y.transpose(1, 2)).transpose(1, 2)
        return self.last(y), y.mean(2)


def train(model, cbp, steps):
    for _ in range(steps):
        model(IMAGES).square().mean().backward()
        cbp.step()


def test_a_model_that_is_no_classifier(tmp_path):
    torch.manual_seed(0)
    model, clean = Denoiser(), torch.sin(torch.linspace(0, 9, 32) + 6 * torch.rand(16, 1, 1))
    noisy = clean + 0.2 * torch.randn_like(clean)
    model.grouped.weight.data[3] = 0
    cbp, losses = CBP(model, noisy, "binary", steps=150, layer_schemes={"mix": "-3,-1,1,3"}), []
    for _ in range(150):
        losses.append(nn.functional.l1_loss(model(noisy)[0], clean))
        losses[-1].backward()
        cbp.step()
    assert losses[-1] < losses[0] / 4
    assert [layer.name for layer in cbp.verify().layers] == ["a", "grouped", "mix"]

    packed = cbp.pack(keep_as="float32")
    assert "b.weight" not in packed.tensors
    assert not packed.tensors["grouped.weight"].values()[3].any()
    save_cbp(packed, tmp_path / "m.cbp")
    save_onnx(packed, tmp_path / "m.onnx")
    fresh = Denoiser().eval()
    load_into(fresh, load_cbp(tmp_path / "m.cbp"))
    with torch.no_grad():
        expected = model.eval()(noisy[:3])
        for run in (Predictor(tmp_path / "m.cbp"), Predictor(tmp_path / "m.onnx"), fresh):
            for got, wanted in zip(run(noisy[:3]), expected, strict=True):
                np.testing.assert_allclose(got, wanted, atol=1e-5)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
@pytest.mark.parametrize(("scheme", "levels"), [("binary", 2), ("ternary", 3), ("shift1", 5), ("shift2", 7)])
def test_the_forward_pass_ends_on_the_levels_even_in_channels_last(scheme, levels, recipe):
    torch.manual_seed(0)
    model = Tiny().to(memory_format=torch.channels_last)
    train(model, CBP(model, IMAGES, scheme, steps=4, recipe=recipe), 3)
    weight = model.blocks[0].first.weight
    assert max(len(channel.unique()) for channel in (weight if recipe == "fast" else [weight])) == levels


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_resuming_gives_the_same_weights(recipe):
    whole = Tiny().eval()
    halves, other = copy.deepcopy(whole), Tiny().eval()
    uninterrupted = CBP(whole, IMAGES, steps=20, recipe=recipe)
    train(whole, uninterrupted, 20)
    first, file = CBP(halves, IMAGES, steps=20, recipe=recipe), io.BytesIO()
    train(halves, first, 9)
    torch.save(first.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed = CBP(other, IMAGES, steps=20, recipe=recipe, resume=state)
    train(other, resumed, 11)
    torch.testing.assert_close(other.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert resumed.verify() == uninterrupted.verify()
    with pytest.raises(InputError, match="same arguments"):
        CBP(Tiny(), IMAGES, "ternary", steps=20, recipe=recipe, resume=state)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_resuming_in_another_memory_layout(recipe):
    model, other = Tiny().eval(), Tiny().eval().to(memory_format=torch.channels_last)
    cbp = CBP(model, IMAGES, steps=20, recipe=recipe, check_export=False)
    train(model, cbp, 9)
    resumed = CBP(other, IMAGES, steps=20, recipe=recipe, resume=copy.deepcopy(cbp.state_dict()))
    train(model, cbp, 2)
    train(other, resumed, 2)
    for part in ("model", "layers"):
        torch.testing.assert_close(resumed.state_dict()[part], cbp.state_dict()[part])


def test_misuse_is_refused():
    model = Tiny()
    cbp = CBP(model, IMAGES, steps=2)
    with pytest.raises(GateError, match=r"worst layers are blocks\."):
        cbp.pack()
    with pytest.raises(InputError, match="backward"):
        cbp.step()
    train(model, cbp, 2)
    with pytest.raises(InputError, match="steps are done"):
        train(model, cbp, 1)
    model.blocks[0].first.weight.data += 0.01
    with pytest.raises(cbp_compress.CBPError, match="not on its levels"):
        cbp.pack()


def test_load_into_is_all_or_nothing(packed):
    model = Tiny(num_classes=4)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(InputError, match=r"shapes differ at head\.bias, head\.weight"):
        load_into(model, packed)
    torch.testing.assert_close(model.state_dict(), before)


def test_the_plan_follows_the_running_order_and_the_patterns():
    plan = plan_layers(Tiny(), IMAGES, "binary", ["*.1.second"], {"blocks.0": "shift1"})
    assert [(x.key, x.scheme.name if x.scheme else x.kept_because) for x in plan] == [
        ("stem.weight", "first"),
        ("blocks.0.first.weight", "shift1"),
        ("blocks.0.second.weight", "shift1"),
        ("blocks.1.first.weight", "binary"),
        ("blocks.1.second.weight", "requested"),
        ("head.weight", "last"),
    ]
    with pytest.raises(InputError, match=r"matches no layer. Did you mean 'stem'"):
        plan_layers(Tiny(), IMAGES, "binary", ["stern"], {})
    with pytest.raises(InputError, match="No layer is left"):
        plan_layers(Tiny(), IMAGES, "binary", ["*"], {})


def test_attention_weights_are_planned():
    model = nn.Sequential(nn.Linear(3, 4), nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), nn.Linear(4, 2))
    keys = [x.key for x in plan_layers(model, torch.zeros(2, 5, 3), "binary", [], {}) if x.scheme]
    assert keys == ["1.self_attn.in_proj_weight", "1.self_attn.out_proj.weight", "1.linear1.weight", "1.linear2.weight"]


def test_every_public_name_exists():
    for module in (cbp_compress, exporters):
        assert all(getattr(module, name).__name__ == name for name in module.__all__)
