"""The one call, on networks that are no image classifiers, and CBP in an existing loop."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from cbp_compress import CBP, InputError, compress
from cbp_compress.exporters import Predictor, save_cbp, save_onnx

pytestmark = pytest.mark.filterwarnings("ignore:.*stay float32")


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.rnn, self.head = kind(12, 32, 2, batch_first=True), nn.Linear(32, 4)

    def forward(self, x):
        return self.head(self.rnn(x)[0][:, -1])


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.mix, self.out = (
            nn.Embedding(300, 16),
            nn.Sequential(*mlp()[2:4], *mlp()[2:4]),
            nn.Linear(16, 2),
        )

    def forward(self, ids, weights):
        return {"tags": self.out(self.mix(self.words(ids) * weights[..., None]))}


def mlp():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 2))


def unet():
    hidden = [nn.Conv2d(8, 8, 3, 1, 1), nn.BatchNorm2d(8), nn.ReLU(), nn.ConvTranspose2d(8, 8, 2, 2), nn.ReLU()]
    return nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.ReLU(), *hidden, nn.Conv2d(8, 1, 1))


def assert_files_match(result, inputs, folder):
    save_onnx(result.packed, folder / "m.onnx"), save_cbp(result.packed, folder / "m.cbp")
    wanted = result.model(*inputs)
    for name in ("m.onnx", "m.cbp"):
        got = Predictor(folder / name)(*inputs)
        np.testing.assert_allclose(got, (wanted["tags"] if isinstance(wanted, dict) else wanted).detach(), atol=1e-4)
    assert result.bytes == (folder / "m.cbp").stat().st_size


def test_a_denoiser_of_any_size(tmp_path):
    torch.manual_seed(0)
    model, batches = unet().eval(), [torch.rand(8, 3, 8 + 4 * (i % 2), 12) for i in range(8)]
    before = copy.deepcopy(model.state_dict())
    result = compress(model, iter(batches), "ternary", steps=30, free_axes=[3])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert list(result.schemes.values()) == ["int8", "ternary", "ternary", "int8"]
    assert result.error < compress(model, batches, "ternary", steps=1, fit=0).error / 2
    assert_files_match(result, (torch.rand(1, 3, 20, 6),), tmp_path)


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_recurrent_layers_are_constrained(kind, tmp_path):
    model, x = Recurrent(kind), torch.randn(48, 6, 12)
    result = compress(model, [x[:24], x[24:, :4]], "binary", steps=5, batch_size=8)
    assert list(result.schemes.values()) == ["binary"] * 4 + ["int8"]
    assert result.bytes < sum(p.nbytes for p in model.parameters()) / 3
    assert_files_match(result, (torch.randn(3, 9, 12),), tmp_path)


def test_integer_inputs_several_inputs_and_embeddings(tmp_path):
    model, batches = Tagger(), [(torch.randint(300, (8, 5)), torch.rand(8, 5)) for _ in range(6)]
    with pytest.warns(UserWarning, match=r"stay float32: words\.weight"):
        CBP(model := Tagger(), batches[0], steps=1, check_export=False).pack()
    result = compress(model, batches, max_bytes="6kB", steps=5, layer_schemes={"words": "even4"}, free_axes=[1])
    assert (result.schemes["words"], result.bytes <= 6000) == ("even4", True)
    assert_files_match(result, (torch.randint(300, (3, 9)), torch.rand(3, 9)), tmp_path)
    with pytest.raises(InputError, match=r"int64 \(batch, any\) and float32"):
        Predictor(tmp_path / "m.onnx")(batches[0][0])


def test_linear_blocks_are_refined_in_any_precision():
    model, batches = mlp(), torch.randn(64, 8).split(8)
    assert compress(model, batches, "binary", steps=1, fit=128).error < 1


def test_a_timed_run_can_be_repeated():
    model, batches = mlp(), torch.randn(64, 8).split(8)
    timed = compress(model, batches, "binary", time=2)
    assert compress(model, batches, "binary", **timed.repeat).packed.tensors == timed.packed.tensors


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ([torch.randn(4, 8)], {"scheme": None}, "Give a scheme"),
        ([torch.randn(4, 8)], {"scheme": 2}, "is a string"),
        ([torch.randn(4, 8)], {"time": "soon"}, "no duration"),
        ([torch.randn(4, 8)], {"time": 5, "steps": 5}, "one of them"),
        ([torch.randn(4, 8)], {"steps": 1.5}, "number of steps"),
        ([torch.randn(4, 8)], {"free_axes": [2]}, "does not fit inputs with 2 axes"),
        ([torch.randn(4, 8)], {"keep": 3}, "takes a list"),
        ([torch.randn(4, 8)], {"max_bytes": 10}, "The smallest"),
        ([(torch.randn(4, 8), torch.zeros(4).long())], {}, "leave labels out"),
        ([np.zeros((4, 8))], {}, "from_numpy"),
        ([torch.randn(4, 8).double()], {}, r"Call \.float\(\)"),
        ([torch.full((4, 8), torch.nan)], {}, "NaN"),
        ([], {}, "no batch"),
        (3, {}, "iterable"),
    ],
)
def test_wrong_arguments_get_advice(inputs, options, message):
    with pytest.raises(InputError, match=message):
        compress(mlp(), inputs, **{"scheme": "binary"} | options)


def test_a_loop_with_a_gradient_scaler_and_clipping():
    x, results = torch.randn(4, 8), []
    for scaled in (False, True):
        torch.manual_seed(0)
        model, scaler = mlp(), torch.amp.GradScaler("cpu", enabled=scaled)
        cbp = CBP(model, x, steps=4, check_export=False)
        for _ in range(4):
            model(x).sum().backward()
            cbp.zero_grad()
            scaler.scale(model(x).square().mean()).backward()
            scaler.unscale_(cbp)
            nn.utils.clip_grad_norm_(model.parameters(), 0.01)
            scaler.step(cbp)
            scaler.update()
        results.append(cbp.state_dict()["layers"])
    torch.testing.assert_close(*results)


def test_frozen_layers_and_infinite_gradients_do_not_pass_in_silence():
    model, x = mlp(), torch.randn(4, 8)
    model[2].requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen.*: 2"):
        CBP(model, x, steps=1, check_export=False)
    with warnings.catch_warnings(action="error"):
        cbp = CBP(model.requires_grad_(), x, steps=1, check_export=False)
    before = copy.deepcopy(model.state_dict())
    model(x).sum().backward()
    model[2].weight.grad[0, 0] = torch.inf
    with pytest.warns(UserWarning, match="infinite gradients"):
        cbp.step()
    torch.testing.assert_close(model.state_dict(), before)
