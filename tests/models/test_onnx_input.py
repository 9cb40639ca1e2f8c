"""An ONNX file as input."""

import base64
import json
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnx_graphs
import pytest
import torch
from helpers import SAMPLES
from onnx_graphs import build, run

from cbp_compress import InputError, Preprocessing, compress
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.models.from_onnx.convert import Untranslatable, convert
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.from_onnx.reading import read_onnx_file

pytestmark = pytest.mark.filterwarnings("ignore:.*stay float32", "ignore:LARGE LOSS")


def noise(*shape, dtype=np.float32):
    rng = np.random.default_rng(1)
    return (rng.normal(size=shape) if np.dtype(dtype).kind == "f" else rng.integers(20, size=shape)).astype(dtype)


def saved(model, folder):
    onnx.save(model, folder / "m.onnx")
    return folder / "m.onnx"


def converted(model, folder, x):
    return convert(read_onnx_file(saved(model, folder)), (torch.from_numpy(x),), lambda _: None)


FILES = {
    "paddle": (onnx_graphs.paddle, [noise(40, 3, 8, 8), noise(40, 3, 8, 12)], noise(3, 3, 6, 20)),
    "keras": (onnx_graphs.keras, [noise(64, 8, 8, 3)], noise(1, 8, 8, 3)),
    "half": (lambda: onnx_graphs.keras("float16", np.float16), [noise(64, 8, 8, 3)], noise(1, 8, 8, 3, dtype="f2")),
    "detector": (onnx_graphs.detector, [noise(64, 3, 8, 8, dtype="u1")], noise(1, 3, 8, 8, dtype="u1")),
    "recurrent": (onnx_graphs.recurrent, [noise(32, n, dtype=int) for n in (5, 7)], noise(1, 9, dtype=int)),
    "transformer": (onnx_graphs.vision_transformer, [noise(64, 4, 6)], noise(1, 4, 6)),
}


@pytest.mark.parametrize("name", FILES)
def test_the_result_replaces_the_original(name, tmp_path):
    make, batches, x = FILES[name]
    result = compress(saved(original := make(), tmp_path), batches, max_download="1MB", fit=32, steps=2)
    save_cbp(result.packed, tmp_path / "m.cbp")
    save_onnx(load_cbp(tmp_path / "m.cbp"), tmp_path / "new.onnx")
    new = onnx.load(tmp_path / "new.onnx")
    onnx.checker.check_model(new)
    assert (list(new.graph.input), list(new.graph.output)) == (list(original.graph.input), list(original.graph.output))
    assert (new.metadata_props[:-1], new.opset_import[0]) == (original.metadata_props[:], original.opset_import[0])
    assert not result.packed.is_own_graph
    for own, true in zip(run(new, x), run(original, x), strict=True):
        assert (own.dtype, own.shape) == (true.dtype, true.shape)
        assert own.dtype.kind != "f" or name == "detector" or np.square(own - true).mean() < 0.3 * true.var()
    assert 0 < result.error < 0.1
    both = (Predictor(tmp_path / file)(batches[0][:3]) for file in ("m.cbp", "new.onnx"))
    for a, b in zip(*both, strict=True):
        np.testing.assert_allclose(a, b, atol=3e-3 if name == "half" else 1e-5)


@pytest.mark.parametrize(
    "body",
    [
        "y = MaxPool<kernel_shape=[3,3], strides=[2,2], pads=[0,0,1,1]>(a)",
        "y = MaxPool<kernel_shape=[2,2], strides=[2,2], ceil_mode=1>(a)",
        'y = AveragePool<kernel_shape=[3,3], strides=[2,2], auto_pad="SAME_LOWER">(a)',
        "y = AveragePool<kernel_shape=[3,3], pads=[1,1,1,1], count_include_pad=1>(a)",
        "y = ConvTranspose<strides=[2,2], pads=[1,0,0,1], group=2>(a, up)",
        "b = ConvTranspose<strides=[2,2], output_padding=[1,1], group=2>(a, up)  y = Mul(b, each)",
        *(
            f'y = Resize<mode="{mode}", coordinate_transformation_mode="{places}", nearest_mode="{near}">(a, , scales)'
            for mode, near in (
                ("nearest", "floor"),
                ("nearest", "round_prefer_floor"),
                ("linear", "ceil"),
                ("cubic", "ceil"),
            )
            for places in ("half_pixel", "asymmetric", "align_corners")
        ),
        'y = Pad<mode="reflect">(a, pads)',
        'y = Pad<mode="edge">(a, pads)',
        "y = Slice(a, last, least, last, last)",
        "b, c = Split<axis=1>(a)  y = Max(b, c)",
        "b = Pad(a, pads)  c = SpaceToDepth<blocksize=2>(b)  d = Mul(c, c)  y = DepthToSpace<blocksize=2>(d)",
        "y = InstanceNormalization(a, var, var)",
        "y = LRN<size=3>(a)",
        "y = PRelu(a, each)",
        "y = Sub(each, a)",
        "b = Div(a, each)  y = Selu(b)",
        "b = GlobalMaxPool(a)  y = Flatten(b)",
        "y = ReduceL2<axes=[2], keepdims=0>(a)",
        "s = Shape(a)  b = ConstantOfShape<value=float[1]{2}>(s)  y = Pow(a, b)",
    ],
)
def test_operators_compute_what_onnxruntime_does(body, tmp_path):
    constants = "float[4] scales = {1,1,2,1.5}, int64[8] pads = {0,0,1,2,0,0,2,1}, int64[1] last = {-1}, "
    constants += "int64[1] least = {-9223372036854775807}"
    text = f"g (float[n,3,h,w] x) => (float[] y) <{constants}> {{ a = Conv(x, w1) {body} }}"
    model = build(text, w1=(4, 3, 1, 1), up=(4, 2, 3, 3), each=(4, 1, 1), var=(4,))
    network = OnnxNetwork(converted(model, tmp_path, noise(2, 3, 5, 7)))
    x = noise(3, 3, 7, 9)
    np.testing.assert_allclose(network(torch.from_numpy(x)).detach(), run(model, x)[0], atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_attention_that_torch_exported_for_a_batch_of_one(tmp_path):
    model, x = torch.nn.Sequential(torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)), torch.randn(3, 5, 8)
    torch.onnx.export(model.eval(), (x[:1],), tmp_path / "t.onnx", opset_version=14, dynamo=False)
    network = OnnxNetwork(converted(onnx.load(tmp_path / "t.onnx"), tmp_path, x.numpy()))
    torch.testing.assert_close(network(x), model(x))


def test_layers_are_folded_and_blocks_are_found(tmp_path):
    network = converted(onnx_graphs.paddle(), tmp_path, x := noise(2, 3, 8, 8))
    assert [node.op for node in network.nodes[:5]] == ["Conv", "HardSigmoid", "Mul", "Conv", "Relu"]
    assert len(find_blocks(OnnxNetwork(network), torch.from_numpy(x), with_first=True)) == 2
    assert len(converted(onnx_graphs.vision_transformer(), tmp_path, noise(2, 4, 6)).metadata.layers) == 2


def test_no_float_layer_is_left_for_its_shape_or_its_name(tmp_path):
    text = """g (float[1,4,5] x) => (float[1,8,5] y) {
        a = Conv(x, w1)  b = Mul(a, each)  c = Conv(b, w2)  shape = Shape(a)  y = Reshape(c, shape) }"""
    model = build(text, w1=(8, 4, 1), each=(8, 1), w2=(8, 8, 1))
    model.graph.initializer[2].name = model.graph.node[2].input[1] = "conv.weight"
    network = converted(model, tmp_path, noise(2, 4, 5))
    assert "conv.weight" in network.tensors
    assert not onnx.load_from_string(network.skeleton).graph.initializer


@pytest.mark.parametrize("activation", ["Relu", "Shrink"])  # the second is its own graph
def test_anchors_stay_exact_and_take_next_to_nothing(tmp_path, activation):
    text = f"""g (float[1,900,4] x) => (float[1,900,4] y, float[1,900,4] own) {{
        a = MatMul(x, w1)  b = {activation}(a)  own = MatMul(b, w2)  y = Add(own, anchors) }}"""
    model, cells = build(text, w1=(4, 8), w2=(8, 4)), np.mgrid[:30, :30].reshape(2, -1).T / 30
    anchors = np.hstack([cells, np.full_like(cells, 0.1)]).astype("f4")[None]
    model.graph.initializer.append(onnx.numpy_helper.from_array(anchors, "anchors"))
    result = compress(saved(model, tmp_path), [noise(8, 900, 4)], max_download="1MB", fit=8, steps=4)
    save_onnx(result.packed, tmp_path / "new.onnx")
    assert (result.bytes < 2400, result.packed.is_own_graph) == (True, activation == "Shrink")
    np.testing.assert_allclose(np.subtract(*run(tmp_path / "new.onnx", noise(1, 900, 4))), anchors, atol=1e-6)


def test_every_unsupported_operator_is_named_at_once(tmp_path):
    model = build(
        "g (float[n,4] x) => (float[] y) { a = Hardmax(x)  b = Shrink(a)  c = MatMul(b, w)  y = Sinh(c) }", w=(4, 4)
    )
    with pytest.raises(Untranslatable, match=r"torch lacks Hardmax, Shrink$"):
        converted(model, tmp_path, noise(2, 4))


def test_a_graph_that_mixes_its_batch_is_not_translated(tmp_path):
    model = build("g (float[1,4] x) => (float[] y) { a = Softmax<axis=0>(x)  y = MatMul(a, w) }", w=(4, 4))
    with pytest.raises(Untranslatable, match="differs from onnxruntime"):
        converted(model, tmp_path, noise(2, 4))


def test_quantized_and_damaged_files_are_refused(tmp_path):
    text = "g (float[n,4] x) => (float[] y) <int8[1] q = {1}, float s = {1}> { y = DequantizeLinear(q, s) }"
    with pytest.raises(InputError, match="Give the float model"):
        read_onnx_file(saved(build(text), tmp_path))
    whole, rng = onnx_graphs.keras().SerializeToString(), np.random.default_rng(0)
    for length in rng.integers(len(whole) - 20, size=20):
        (tmp_path / "m.onnx").write_bytes(whole[:length])
        with pytest.raises(InputError, match="download it again"):
            read_onnx_file(tmp_path / "m.onnx")


def test_external_data_is_read_only_from_beside_the_file(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    onnx.save(onnx_graphs.keras(), folder / "m.onnx", save_as_external_data=True, location="w", size_threshold=100)
    assert read_onnx_file(folder / "m.onnx").original.graph.initializer[-2].raw_data
    (folder / "w").rename(tmp_path / "w")
    model = onnx.load(folder / "m.onnx", load_external_data=False)
    for location in ("../w", str(tmp_path / "w"), "w"):
        for tensor in (x for x in model.graph.initializer if x.external_data):
            tensor.external_data[0].value = location
        (folder / "m.onnx").write_bytes(model.SerializeToString())
        with pytest.raises(InputError, match="no file beside it"):
            read_onnx_file(folder / "m.onnx")


def test_a_damaged_shell_or_one_that_reads_files_is_refused(tmp_path):
    network = load_cbp(SAMPLES / "v3-shell.cbp")
    reading = build("g (float[n] x) => (float[] y) { y = CbpNetwork(x) }", w=(2,))
    reading.graph.initializer[0].external_data.add(key="location", value="w")
    for shell in (
        "?",
        network.metadata.shell[:-40],
        base64.b64encode(zlib.compress(reading.SerializeToString())).decode(),
    ):
        with pytest.raises(InputError, match="damaged"):
            save_onnx(replace(network, metadata=replace(network.metadata, shell=shell)), tmp_path / "new.onnx")


def test_arrays_from_the_command_line(cli):
    saved(onnx_graphs.paddle(), Path())
    Path("arrays").mkdir()
    for width in (8, 12):
        np.savez(f"arrays/{width}.npz", x=noise(30, 3, 8, width))
    words = ["quantize", "m.onnx", "--scheme", "even16", "--steps", 2, "--fit", 32, "--out", "r"]
    assert "arrays named x" in cli(*words, code=2).err
    summary = cli(*words, "--data", "arrays", "--json").json
    assert 0 < summary["error"] == summary["models"]["onnx"]["errors"][0] < 0.1
    assert "of what varies between them" in summary["verdict"]["text"]
    np.savez("other.npz", x=(x := noise(6, 3, 8, 20)))
    (own,), (true,) = (run(file, x) for file in ("r/model.onnx", "m.onnx"))
    Path("m.onnx").unlink()
    error = cli("validate", "r", "--data", "other.npz", "--json").json["error"]
    assert error == pytest.approx(np.square(own - true).mean() / true.var(0, ddof=1).mean(), rel=0.1)
    assert "run folder" in cli("validate", "r/model.cbp", "--data", "other.npz", code=2).err


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": noise(9, 4, 8, 8)}, r"takes 'x' as float32 (items, 3, any, any)"),
        ({"x": noise(9, 3, 8, 8), "y": noise(9)}, "Name them so"),
        ({"x": noise(9, 3, 8, 8), "labels": noise(8)}, "same items"),
        ({"x": noise(9, 3, 8, 8) * np.inf}, "NaN or infinity"),
        ({"x": np.array([{}] * 9)}, "numpy.savez"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(arrays, message, cli):
    np.savez("a.npz", **arrays)
    assert message in cli("load", saved(onnx_graphs.paddle(), Path()), "--data", "a.npz", "--out", "r", code=2).err


@pytest.mark.xdist_group("engine")
def test_images_from_the_command_line(cli, data):
    saved(onnx_graphs.paddle(), Path())
    assert "Give the usual one" in cli("load", "m.onnx", "--data", data, "--out", "r", code=2).err
    saved(onnx_graphs.keras(), Path())
    words = ["--data", data / "train/red", "--mean", 0.5, "--steps", 2, "--fit", 8, "--out", "r", "--format", "onnx"]
    assert "Give both --mean and --std" in cli("quantize", "m.onnx", "--scheme", "even16", *words, code=2).err
    done = cli("quantize", "m.onnx", "--scheme", "even16", *words, "--std", 0.5, "--format", "c")
    assert "in part ASSUMED" in done.out
    assert "The tail (ArgMax) is kept" in done.err
    assert len(cli("predict", "r/model.onnx", data / "val/red/0.png", "--json").json["predictions"][0]["classes"]) == 4
    assert run("r/model.onnx", noise(1, 8, 8, 3))[0].shape == (1,)


def ultralytics(model):
    onnx.helper.set_model_props(model, {"stride": "32", "imgsz": "[8, 12]", "task": "detect", "names": "{0: 'cat'}"})
    return model


def beside_a_config(model):
    config = {"image_processor_type": "ViTImageProcessor", "size": {"height": 8, "width": 12}, "do_normalize": True}
    Path("preprocessor_config.json").write_text(json.dumps(config | {"image_mean": [0.1] * 3, "image_std": [0.2] * 3}))
    return model


@pytest.mark.parametrize(("stating", "mean", "std"), [(ultralytics, 0, 1), (beside_a_config, 0.1, 0.2)])
def test_preprocessing_comes_from_where_it_is_stated(cli, data, stating, mean, std):
    saved(stating(onnx_graphs.paddle()), Path())
    loaded = cli("load", "m.onnx", "--data", data / "train/red", "--out", "r", "--json").json
    view = Preprocessing(**loaded["preprocessing"])
    assert (view.shape, view.squash, loaded["assumed_preprocessing"]) == ((3, 8, 12), True, None)
    assert [*view.mean, *view.std] == pytest.approx([mean] * 3 + [std] * 3)


@pytest.mark.xdist_group("engine")
def test_labelled_arrays_run_in_8_bits(cli):
    text = """g (float[n,4,20] x) => (float[n,3] y) {
        a = Conv(x, w1)  b = Relu(a)  c = Conv(b, w2)  d = GlobalAveragePool(c)  e = Flatten(d)  y = Gemm(e, w3) }"""
    model, x = build(text, w1=(8, 4, 3), w2=(8, 8, 3), w3=(8, 3)), noise(200, 4, 20) + 3 * noise(200, 4, 1)
    np.savez("a.npz", x=x, labels=run(model, x)[0].argmax(1))
    words = ["--data", "a.npz", "--scheme", "even16", "--steps", 1, "--fit", 32, "--activations", "int8", "--out", "r"]
    models = cli("quantize", saved(model, Path()), *words, "--json").json["models"]
    assert (models["float"]["top1"], models["int8"]["top1"] > 80) == (100, True)


def test_a_stored_file_with_a_shell_still_replaces_its_original(tmp_path):
    save_onnx(load_cbp(SAMPLES / "v3-shell.cbp"), tmp_path / "new.onnx")
    x = noise(1, 8, 8, 3)
    label, shares = run(tmp_path / "new.onnx", x)
    np.testing.assert_allclose(shares, run(onnx_graphs.keras(), x)[1], atol=0.15)
    np.testing.assert_allclose(shares, Predictor(SAMPLES / "v3.onnx")(x), atol=1e-5)
    assert label == shares.argmax()


def test_a_torch_model_takes_arrays_too(cli):
    Path("net.py").write_text(
        "import torch\nclass Net(torch.nn.Module):\n"
        "    def __init__(self):\n        super().__init__()\n"
        "        self.layers = torch.nn.Sequential(*(torch.nn.Linear(6, 6) for _ in range(3)))\n"
        "    def forward(self, signal, gain):\n        y = self.layers(signal)\n"
        "        return {'wave': y * gain, 'level': y.mean(1)}\n"
    )
    torch.save(
        {
            f"layers.{k}": x
            for k, x in torch.nn.Sequential(*(torch.nn.Linear(6, 6) for _ in range(3))).state_dict().items()
        },
        "net.pt",
    )
    np.savez("a.npz", gain=noise(40, 1, 1), signal=noise(40, 5, 6))
    words = ["--arch", "net.py:Net", "--data", "a.npz", "--scheme", "even16", "--steps", 2, "--fit", 16, "--out", "r"]
    assert len(cli("quantize", "net.pt", *words, "--json").json["errors"]) == 2
    graph = onnx.load("r/model.onnx").graph
    assert [x.name for x in (*graph.input, *graph.output)] == ["signal", "gain", "wave", "level"]
