"""The one call, on networks that are no image classifiers, and CBP in an existing loop."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from cbp_compress import CBP, CBPError, InputError, compress
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.hardware import Hardware
from cbp_compress.packing.plain_module import plain_torch
from cbp_compress.quantize.quantization import Quantization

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
    result = compress(model, batches, max_bytes="6kB", steps=5, layer_schemes={"words": "even4"}, free_axes=[1])
    assert (result.schemes["words"], result.bytes <= 6000) == ("even4", True)
    assert_files_match(result, (torch.randint(300, (3, 9)), torch.rand(3, 9)), tmp_path)
    with pytest.raises(InputError, match=r"int64 \(batch, any\) and float32"):
        Predictor(tmp_path / "m.onnx")(batches[0][0])


def test_a_tuple_of_tokens_keeps_its_length():
    class Fixed(nn.Sequential):
        def forward(self, input_ids):
            return super().forward(input_ids)

    model = Fixed(nn.Embedding(9, 2), nn.Flatten(), *mlp())
    assert compress(model, torch.randint(9, (16, 4)), "even16", steps=1, fit=0).packed.input_shape == (4,)


def test_linear_blocks_are_refined_in_any_precision():
    model, batches = mlp(), torch.randn(64, 8).split(8)
    assert compress(model, batches, "binary", steps=1, fit=128).error < 1


@pytest.mark.parametrize("size", [{"scheme": "ternary"}, {"max_download": 2800}], ids=str)
def test_the_command_and_the_call_give_the_same_weights(cli, size):
    torch.manual_seed(0)
    model, x = mlp().eval(), torch.randn(96, 8)
    torch.save(model.state_dict(), "m.pth"), np.savez("x.npz", x=x)
    torch.onnx.export(model, (x[:2],), "m.onnx", dynamic_shapes=[{0: "batch"}], external_data=False, verbose=False)
    flags = [word for name, value in size.items() for word in (f"--{name.replace('_', '-')}", value)]
    ways = {"torch": (model, ["m.pth", "--arch", f"{__file__}:mlp"]), "onnx": ("m.onnx", ["m.onnx"])}
    found = []
    for name, (given, words) in ways.items():
        cli("quantize", *words, *flags, "--data", "x.npz", "--steps", 6, "--fit", 64, "--out", name)
        for packed in (load_cbp(f"{name}/model.cbp"), compress(given, x.split(5), steps=6, fit=64, **size).packed):
            found.append([packed.tensors[key].values() for key in packed.metadata.layers])
    np.testing.assert_equal(found[0], found[1]), np.testing.assert_equal(found[2], found[3])
    if "scheme" in size:  # under a download, the graph's own bytes leave the weights other room
        torch.testing.assert_close(found[0], found[2], atol=1e-4, rtol=0)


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


QUICK = {"scheme": "even16", "steps": 2, "fit": 16}


def test_a_forward_that_changes_its_input_gives_the_same_model():
    class Centring(nn.Sequential):
        in_place = False

        def forward(self, x):
            return super().forward(x.sub_(0.5) if self.in_place else x - 0.5)

    model, x = Centring(*mlp()), torch.rand(48, 8)
    plain, given = compress(model, x.split(8), **QUICK), x.clone()
    model.in_place = True
    result = compress(model, given.split(8), **QUICK)
    assert (result.error, torch.equal(given, x)) == (pytest.approx(plain.error), True)


@pytest.mark.parametrize(
    "takes_the_other", [lambda x: x.shape[1] > 100, lambda x: x.shape[1] % 7 == 0, lambda x: len(x) == 1]
)
def test_a_branch_on_a_free_axis_is_named(takes_the_other):
    class Branching(nn.Sequential):
        def forward(self, x):
            return super().forward(2 * x if takes_the_other(x) else x)

    with pytest.warns(UserWarning, match="branches on the size of a free axis"):
        compress(Branching(*mlp()), torch.randn(16, 5, 8).split(8), "even16", steps=1, fit=0, free_axes=[1])


def test_labels_are_no_input_of_the_files():
    class WithLoss(nn.Sequential):
        def forward(self, x, y=None):
            logits = super().forward(x)
            return logits if y is None else (nn.functional.cross_entropy(logits, y), logits)

    with pytest.warns(UserWarning, match="hold labels"):
        result = compress(WithLoss(*mlp()), [(torch.randn(16, 8), torch.randint(2, (16,)))], **QUICK)
    assert (len(result.packed.inputs), len(result.packed.outputs)) == (1, 1)


def test_a_ruined_model_gets_a_warning_and_a_good_one_none():
    torch.manual_seed(0)
    model, batches = nn.Sequential(*mlp()[:4], *mlp()[2:4], nn.Linear(16, 1)), torch.randn(200, 8).split(8)
    model[-1].bias.data += 100  # which is easy to get right
    with pytest.warns(UserWarning, match="LARGE LOSS.*max_download="):
        compress(model, batches, "binary", steps=1, fit=0)
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert "squared error" in compress(model, batches, "even16", steps=1, fit=128, free_axes=[]).verdict
    assert not [x for x in seen if "LARGE LOSS" in str(x.message) or "branches" in str(x.message)]


def test_the_callers_modes_and_wrappers_change_nothing():
    model, x = mlp().bfloat16(), torch.randn(48, 8).bfloat16()
    wanted = compress(copy.deepcopy(model).float(), x.float().split(8), **QUICK).packed.tensors
    with torch.inference_mode(), torch.autocast("cpu"):
        assert compress(nn.DataParallel(copy.deepcopy(model)), x.clone().split(8), **QUICK).packed.tensors == wanted


def test_mixed_precision_sees_each_steps_weights_inside_a_callers_autocast():
    layer, x, hardware = nn.Linear(2, 1, bias=False), torch.ones(1, 2), Hardware(torch.device("cpu"), bfloat16=True)
    with plain_torch():
        for value in (1.0, 2.0):
            nn.init.constant_(layer.weight, value)
            with hardware.autocast():
                assert layer(x).item() == 2 * value


def test_recurrent_layers_learn_as_cudnn_requires():
    class Watched(Recurrent):
        def forward(self, x):
            y = self.rnn(x)[0]
            if type(y) is torch.Tensor and y.requires_grad:
                refused = torch.backends.cudnn.enabled and not self.rnn.training
                y.register_hook(lambda _: seen.append(refused))
            return self.head(y[:, -1])

    seen = []
    compress(
        Watched(lambda *sizes, **more: nn.GRU(*sizes, dropout=0.1, **more)),
        torch.randn(16, 3, 12).split(8),
        "ternary",
        steps=30,
    )
    assert set(seen) == {False}


def test_a_model_beyond_onnxs_limit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("cbp_compress.packing.to_onnx.graph.MOST_BYTES", 900)
    monkeypatch.delattr(Quantization, "run")
    with pytest.raises(InputError, match="holds 2 GB at most"):
        compress(mlp(), [torch.randn(4, 8)], "binary", keep_as="float32")


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.gains = nn.Sequential(*(nn.Linear(6, 6) for _ in range(3))), torch.linspace(1, 2, 6)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(5))

    def forward(self, x):
        y = self.layers(x * self.gains)
        return (y @ y.mT + self.mask).softmax(-1) @ y


def test_a_causal_mask_is_no_fault(tmp_path):
    model, x = Masked(), torch.randn(40, 5, 6)
    result = compress(model, x.split(8), "even16", steps=1, fit=32)
    save_cbp(result.packed, tmp_path / "m.cbp")
    np.testing.assert_allclose(Predictor(tmp_path / "m.cbp")(x.numpy()), result.model(x).detach(), atol=1e-5)
    model.layers[0].weight.data[0, 0] = torch.inf
    with pytest.raises(CBPError, match="NaN or infinity"):
        compress(model, x.split(8), "even16", steps=1, fit=32)


def test_a_tensor_that_is_a_plain_attribute_moves_with_its_module():
    x = torch.randn(2, 5, 6)
    assert Hardware(torch.device("meta")).place(Masked(), (x,))(x.to("meta")).device.type == "meta"


@pytest.mark.parametrize(("scheme", "for_the_table"), [("binary", "even16"), ("even16", "int8")])
def test_a_table_gets_a_width_that_suits_the_scheme(scheme, for_the_table):
    batches = [(torch.randint(300, (8, 5)), torch.rand(8, 5)) for _ in range(5)]
    result = compress(Tagger(), batches, scheme, steps=1, fit=32)
    assert result.schemes["words"] == for_the_table
    assert result.packed.tensors["words.weight"].encoding != "float32"


def test_a_large_tensor_that_stays_float32_is_named():
    with pytest.warns(UserWarning, match="stay float32: mask"):
        CBP(Masked(), torch.randn(2, 5, 6), steps=1, check_export=False).pack(max_cfs=9)


def test_the_precision_is_taken_as_by_the_command():
    model, notes = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 8), nn.Linear(8, 2)), []
    compress(model, [torch.randn(40, 4)], "even16", steps=1, fit=0, precision="bfloat16", report=notes.append)
    assert any("on cpu, bfloat16" in str(note) for note in notes)
    with pytest.raises(InputError, match="'half' is no precision"):
        compress(model, [torch.randn(40, 4)], "even16", precision="half")
