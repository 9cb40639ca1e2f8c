"""ONNX files that onnxruntime alone runs."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from helpers import SAMPLES
from onnx_graphs import build, run
from packed_layers import LEVELS
from PIL import Image

from cbp_compress import InputError, compress, record
from cbp_compress.data.calls import CallForm
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.exporters.engines import unpacked
from cbp_compress.models.from_onnx.own_graph import as_own_graph, form_of
from cbp_compress.models.from_onnx.reading import read_onnx_file
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.own_graph.module import OwnGraph
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.parity import worst_error
from cbp_compress.packing.protos import nodes_in
from cbp_compress.packing.to_onnx.file import onnx_bytes, with_its_onnx
from cbp_compress.packing.unpacking.archive import unpack
from cbp_compress.quantize.solve.regression import RowFit

pytestmark = pytest.mark.filterwarnings("ignore:LARGE LOSS")
RNG = np.random.default_rng(1)


def noise(*shape):
    """With a few loud directions, which a fit gains from and plain rounding does not."""
    return (RNG.normal(size=shape) * np.geomspace(2, 0.1, shape[-1])).astype("f4")


def saved(model, folder=Path()):
    onnx.save(model, folder / "m.onnx")
    return folder / "m.onnx"


def everywhere(as_nodes=False):
    """Weights in a branch, in a loop, behind a slice, on the left of a product, and of every kind of layer."""
    model = build(
        """g (float[t,12] x, int64[t] ids, int64 turns) => (float[1,3,u] wave, float[t,12] y)
        <int64[1] zero = {0}, int64[1] one = {1}, int64[1] rows = {24}, int64 two = {2}> {
        looked = Gather(table, ids)
        a = Add(x, looked)
        many = Greater(turns, two)
        b = If(many) <then_branch = t () => (float[t,12] p) { p = Gemm(a, often, bias) },
                      else_branch = e () => (float[t,12] q) { q = MatMul(a, never) }>
        y = Loop(turns, , b) <body = l (int64 i, bool go, float[t,12] h) => (bool on, float[t,12] next) {
            on = Identity(go)  m = MatMul(h, again)  next = Tanh(m) }>
        part = Slice(stack, zero, rows, zero)
        w = Unsqueeze(part, zero)
        steps = Unsqueeze(y, one)
        c = LSTM<hidden_size=6>(steps, w, r)
        d = Squeeze(c, one)
        f = Transpose<perm=[1,2,0]>(d)
        g = MatMul(left, f)
        wave = ConvTranspose<strides=[2]>(g, up) }""",
        15,
        np.float32,
        as_nodes,
        **dict.fromkeys(("often", "never", "again"), (12, 12)),
        **{"table": (9, 12), "bias": (12,), "stack": (30, 12), "r": (1, 24, 6), "left": (8, 6), "up": (8, 3, 4)},
    )
    for number, node in enumerate(model.graph.node):
        node.name = f"node{number}"
    model.metadata_props.add(key="mine", value="kept")
    return model


def calls_of_everywhere(count):
    lengths = RNG.integers(20, 30, count)
    return [{"x": noise(t, 12), "ids": RNG.integers(9, size=t), "turns": np.array(3)} for t in lengths]


@pytest.mark.parametrize("as_nodes", [False, True])
def test_the_result_is_the_users_graph(as_nodes, tmp_path, nothing_expanded):
    said, original = [], everywhere(as_nodes)
    result = compress(
        saved(original, tmp_path), calls_of_everywhere(30), max_download="1MB", steps=8, report=said.append
    )
    assert len(result.schemes) == 8
    assert any("No call took the branch with MatMul" in str(x) for x in said)
    save_cbp(result.packed, tmp_path / "m.cbp")
    save_onnx(load_cbp(tmp_path / "m.cbp"), tmp_path / "new.onnx")
    assert unpack((tmp_path / "m.cbp").read_bytes())["model.onnx"] == (tmp_path / "new.onnx").read_bytes()
    new = onnx.load(tmp_path / "new.onnx")
    onnx.checker.check_model(new)
    for part in ("input", "output"):
        assert list(getattr(new.graph, part)) == list(getattr(original.graph, part))
    assert (new.opset_import[0], new.metadata_props[0]) == (original.opset_import[0], original.metadata_props[0])
    assert {x.name for x in original.graph.node if x.op_type != "Constant"} <= {x.name for x in new.graph.node}
    (call,) = calls_of_everywhere(1)
    save_onnx(result.packed, tmp_path / "plain.onnx", plain=True)
    assert {node.domain for node in nodes_in(onnx.load(tmp_path / "plain.onnx").graph)} == {""}
    for each in (call, call | {"turns": np.array(1)}):
        true = run(original, *each.values())
        for own in (
            run(new, *each.values()),
            run(tmp_path / "plain.onnx", *each.values()),
            Predictor(tmp_path / "m.cbp")(each),
        ):
            assert all(0 < np.square(x - y).mean() < 0.005 * y.var() for x, y in zip(own, true, strict=True))


@pytest.mark.parametrize(("kind", "dtype"), [("float", "f4"), ("float16", "f2")])
def test_the_fit_beats_plain_rounding_and_more_steps_beat_one(kind, dtype, tmp_path):
    text = f"""g ({kind}[t,32] x, {kind} gain) => ({kind}[t,4] y) {{
        a = MatMul(x, w1)  b = Relu(a)  c = Gemm<transB=1>(b, w2, b2)  d = Relu(c)  e = MatMul(d, w3)
        f = Mul(e, gain)  y = MatMul(f, w4) }}"""
    model = build(text, dtype=dtype, w1=(32, 48), w2=(48, 48), b2=(48,), w3=(48, 48), w4=(48, 4))
    calls = [{"x": (noise(40, 32) ** 3 / 10).astype(dtype), "gain": np.ones((), dtype)} for _ in range(40)]
    path, budgets = saved(model, tmp_path), ({"fit": 0}, {"steps": 1}, {"steps": 4})
    plain, at_once, in_steps = (compress(path, calls, "even4", **budget).error for budget in budgets)
    assert in_steps < 0.8 * at_once < 0.4 * plain


@pytest.mark.parametrize("opset", [7, 10, 11, 13, 14, 21])
def test_weights_stay_packed_in_any_opset(opset, tmp_path, nothing_expanded):
    text = """g (float[1,20,9] x, int64[5] ids) => (float[] y, float[] z) {
        a = Conv(x, kernel)  b = Transpose<perm=[0,2,1]>(a)  y = MatMul(b, w)
        c = Gather(table, ids)  z = MatMul(c, w) }"""
    file = read_onnx_file(saved(build(text, opset, kernel=(40, 20, 3), w=(40, 31), table=(50, 40)), tmp_path))
    network, inputs = as_own_graph(file, form_of(file), (), iter(()), print)[0], (noise(1, 20, 9), np.arange(5))
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "loaded.onnx"), 3
    for levels in LEVELS[:: 1 if opset < 14 else 4]:
        codes = {key: RNG.integers(len(levels), size=x.shape, dtype="u1") for key, x in network.tensors.items()}
        tensors = {key: PackedTensor.from_codes(x, levels, noise(len(x))) for key, x in codes.items()}
        save_cbp(model := replace(network, tensors=tensors), tmp_path / "m.cbp")
        assert load_cbp(tmp_path / "m.cbp").skeleton == network.skeleton
        packed, plain, true = (
            onnx.load_from_string(x) for x in (onnx_bytes(model), onnx_bytes(model, True), onnx_bytes(unpacked(model)))
        )
        assert packed.opset_import[0].version == opset
        assert max(worst_error(run(x, *inputs), run(true, *inputs)) for x in (packed, plain)) < 3e-6, levels
        onnxruntime.InferenceSession(packed.SerializeToString(), options)
        assert all(
            np.prod(x.dims) < 200 for x in onnx.load(tmp_path / "loaded.onnx").graph.initializer if x.data_type == 1
        )


def test_a_tail_keeps_its_meaning(tmp_path):
    text = """g (float[n,4,8] x) => (float[n,4,8,2] y) <int64[1] last = {-1}> {
        a = MatMul(x, w1)  b = MatMul(a, w2)  c = MatMul(b, w3)  real = Unsqueeze(c, last)  y = DFT(real) }"""
    original, x = build(text, 20, w1=(8, 8), w2=(8, 8), w3=(8, 8)), noise(16, 4, 8)
    save_onnx(compress(saved(original, tmp_path), [x], "even16", steps=1).packed, tmp_path / "new.onnx")
    (own,), (true,) = run(tmp_path / "new.onnx", x), run(original, x)
    assert np.square(own - true).mean() < 0.02 * true.var()


def test_nodes_out_of_order_and_links_as_in_the_hubs_cache(tmp_path):
    model = build("g (float[n,8] x) => (float[n,8] y) { y = MatMul(a, w2)  a = MatMul(x, w1) }", w1=(8, 8), w2=(8, 8))
    blobs, snapshot = tmp_path / "blobs", tmp_path / "snapshot"
    blobs.mkdir(), snapshot.mkdir()
    onnx.save(model, blobs / "m.onnx", save_as_external_data=True, location="data", size_threshold=0)
    for name in ("m.onnx", "data"):
        (snapshot / name).symlink_to((blobs / name).rename(blobs / name.upper()))
    graph = read_onnx_file(snapshot / "m.onnx").original.graph
    assert ([x.output[0] for x in graph.node], len(graph.initializer[0].raw_data)) == (["a", "y"], 256)


def test_a_file_that_onnxruntime_refuses_gets_its_reason(cli):
    np.savez("a.npz", x=noise(9, 4))
    path = saved(build("g (float[n,4] x) => (float[n,4] y) { a = MatMul(x, w)  y = Unheard(a) }", w=(4, 4)))
    assert "No Op registered for Unheard" in cli("load", path, "--data", "a.npz", "--out", "r", code=2).err


def voice():
    """It draws noise, and its length follows from a rounded duration."""
    return build(
        """g (float[1,8,t] x, float[2] scales) => (float[1,1,n] sound)
        <int64[1] zero = {0}, int64[1] two = {2}, float[1] many = {3000},
         float[1] more = {6000}, float quiet = {0.05}> {
        a = Conv(x, w1)  noise = RandomNormalLike(a)  gain = ReduceMax(scales)  drawn = Mul(noise, gain)
        b = Add(a, drawn)  c = Conv(b, w2)  d = Tanh(c)
        level = ReduceMean<axes=[1,2], keepdims=0>(d)  longer = Mul(level, many)  long = Add(longer, more)
        whole = Ceil(long)  count = Cast<to=7>(whole)
        e = ConvTranspose<strides=[64]>(d, up)  f = Conv(e, varsmooth)  g = Mul(f, quiet)
        sound = Slice(g, zero, count, two) }""",
        15,
        **{"w1": (16, 8, 3), "w2": (16, 16, 3), "up": (16, 1, 64), "varsmooth": (1, 1, 8)},
    )


def recorded_voice():
    session = onnxruntime.InferenceSession(saved(voice()))
    with record("calls"):
        for length in RNG.integers(160, 180, 20):
            session.run(None, {"x": noise(1, length, 8).transpose(0, 2, 1), "scales": np.array([0.5, 0.2], "f4")})
    return ["quantize", "m.onnx", "--data", "calls", "--json"]


def test_a_voice_is_judged_by_its_spectra_with_its_draws_and_durations_pinned(cli):
    words = recorded_voice()
    Path("m.onnx.json").write_text(json.dumps({"audio": {"sample_rate": 8000}}))
    fine = cli(*words, "--max-download", "9kB", "--format", "unpack", "--out", "r").json
    assert (fine["passed"], fine["models"]["float"]["spectral_error"], len(fine["errors"])) == (True, 0, 2)
    assert (0 < fine["spectral_error"] < 0.5, fine["file"]["bytes"] <= 9000) == (True, True)
    assert Path("r/report.html").read_text().count('<audio controls src="data:audio/wav') == 4
    assert "RandomNormalLike" in {x.op_type for x in onnx.load("r/model.onnx").graph.node}
    coarse = cli(*words, "--scheme", "binary", "--layer", "*=binary", "--max-drop", 1, "--out", "b", code=3).json
    assert (coarse["spectral_error"] > 5 * fine["spectral_error"], coarse["verdict"]["warning"]) == (True, True)
    assert "gives no gradients" in cli(*words, "--scheme", "even16", "--recipe", "paper", code=2).err
    Path("m.onnx").unlink()
    assert cli("validate", "r", "--data", "calls/m", "--json").json["images"] == 20
    assert "Only onnxruntime runs" in cli("export", "r", "--format", "c", code=2).err


def test_a_stopped_fit_resumes_to_the_same_file(cli, monkeypatch):
    words = [*recorded_voice(), "--max-download", "4500", "--steps", 4, "--format", "cbp"]
    cli(*words, "--out", "whole")
    fit, keys = RowFit.__call__, []

    def stopping(self, layer, *arguments):
        keys.append(layer.key)
        if len(keys) == 1:
            os.kill(os.getpid(), signal.SIGINT)
        return fit(self, layer, *arguments)

    monkeypatch.setattr(RowFit, "__call__", stopping)
    assert "Run the same command" in cli(*words, "--out", "r", code=130).err
    cli(*words, "--out", "r")
    assert (len(keys), Path("r/model.cbp").read_bytes()) == (7, Path("whole/model.cbp").read_bytes())


def test_a_stream_is_judged_on_its_own_state_and_held_out_in_whole_runs(cli):
    text = """g (float[n,8] x, float[n,8] state) => (float[n,8] y, float[n,8] next) {
        a = MatMul(x, w1)  b = MatMul(a, w2)  next = Add(state, b)  c = MatMul(next, w3)  y = Sigmoid(c) }"""
    session, runs = (
        onnxruntime.InferenceSession(saved(build(text, w1=(8, 8), w2=(8, 8), w3=(8, 8)))),
        noise(12, 30, 1, 8),
    )

    def stream(session, run):
        state, outputs = np.zeros((1, 8), "f4"), []
        for x in run:
            y, state = session.run(None, {"x": x, "state": state})
            outputs.append(y)
        return outputs

    with record("calls"):
        true = np.array([stream(session, x) for x in runs])
    done = cli("quantize", "m.onnx", "--data", "calls", "--scheme", "even4", "--out", "r")
    assert "holding out 30 calls, in whole runs" in done.err
    found = cli("validate", "r", "--data", "calls/m", "--json").json
    own = np.array([stream(onnxruntime.InferenceSession("r/model.onnx"), x) for x in runs])
    assert found["error"] == pytest.approx(np.square(own - true).mean() / true.var(0, ddof=1).mean(), rel=1e-3)
    assert found["same_decisions"] == pytest.approx(100 * np.mean((own > 0.5) == (true > 0.5)))


def test_one_call_with_many_items_is_split(cli):
    text = """g (float[n,8] x, float[2,n,8] h, float gain) => (float[] y) {
        a = Add(x, h)  b = MatMul(a, w)  y = Mul(b, gain) }"""
    np.savez("a.npz", x=noise(40, 8), h=noise(2, 40, 8), gain=np.float32(2))
    done = cli("load", saved(build(text, w=(8, 8))), "--data", "a.npz", "--max-bytes", "5kB", "--out", "r")
    assert "holding out 4 calls" in done.err


def test_a_layer_that_8_bits_would_harm_stays_float(cli):
    text = """g (float[n,64] x, float gain) => (float[n,4] y) {
        a = MatMul(x, bank)  b = Abs(a)  c = Log(b)  d = MatMul(c, w)  y = Mul(d, gain) }"""
    model, cosines = build(text, w=(16, 4)), np.cos(np.outer(np.arange(64) + 0.5, np.arange(17)) * np.pi / 64)
    model.graph.initializer.append(onnx.numpy_helper.from_array(cosines[:, 1:].astype("f4"), "bank.weight"))
    model.graph.node[0].input[1] = "bank.weight"
    np.savez("a.npz", x=1000 * cosines[:, 1].astype("f4") + noise(40, 64), gain=np.float32(1))
    summary = cli("quantize", saved(model), "--data", "a.npz", "--max-download", "8kB", "--out", "r", "--json").json
    assert ("8 bits would harm them: bank." in summary["notes"][-1], summary["error"] < 0.01) == (True, True)


def test_images_go_in_as_the_file_takes_them(cli, data):
    text = """g (uint8[1,8,8,3] pixels) => (float[1,3] p) <float scale = {255}> {
        x = Cast<to=1>(pixels)  unit = Div(x, scale)  a = Transpose<perm=[0,3,1,2]>(unit)  b = Conv(a, w1)
        c = Shrink(b)  d = Conv(c, w2)  e = GlobalAveragePool(d)  f = Flatten(e)  g = MatMul(f, w3)  p = Softmax(g) }"""
    original = build(text, w1=(8, 3, 3, 3), w2=(16, 8, 3, 3), w3=(16, 3))
    words = ["--data", data / "train/red", "--scheme", "even16", "--no-crop", "--out", "r"]
    assert "since torch lacks Shrink" in cli("quantize", saved(original), *words).err
    (found,) = cli("predict", "r/model.cbp", image := data / "val/red/0.png", "--json").json["predictions"]
    (true,) = run(original, np.asarray(Image.open(image))[None])
    assert [x["probability"] for x in sorted(found["classes"], key=lambda x: x["index"])] == pytest.approx(
        true[0], abs=0.05
    )


def test_recording_needs_no_torch_keeps_models_apart_and_adds_to_a_folder(tmp_path, cli):
    model = build("g (float[2] file) => (float[2] y) { y = MatMul(file, w) }", w=(2, 2))
    onnx.save(model, "first.onnx"), onnx.save(model, "second.onnx")
    script = """
import sys, numpy, onnxruntime
sys.modules["torch"] = None
from cbp_compress import record
for name in ("first", "second", "first"):
    session = onnxruntime.InferenceSession(name + ".onnx")
    with record("calls"):
        session.run(None, {"file": numpy.ones(2, "f4")})
    session.run(None, {"file": numpy.ones(2, "f4")})"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert sorted(x.as_posix() for x in Path().glob("calls/*/*")) == [
        f"calls/{x}.npz" for x in ("first/0000001", "first/0000002", "second/0000001")
    ]
    assert np.load("calls/first/0000002.npz")["file"].tolist() == [1, 1]
    assert "calls of several models" in cli("load", "first.onnx", "--data", "calls", "--out", "r", code=2).err
    with pytest.raises(InputError, match="nothing was recorded"), record("none"):
        pass


def test_a_stored_own_graph_still_runs_and_one_that_reads_files_is_refused(tmp_path):
    model, call = load_cbp(SAMPLES / "v4-own-graph.cbp"), calls_of_everywhere(1)[0]
    for own, true in zip(Predictor(SAMPLES / "v4-own-graph.cbp")(call), run(everywhere(), *call.values()), strict=True):
        assert np.square(own - true).mean() < 0.05 * true.var()
    assert isinstance(OwnGraph(unpacked(model)).form, CallForm)
    skeleton = onnx.load_from_string(model.skeleton)
    skeleton.graph.initializer[0].external_data.add(key="location", value="w")
    for bad in (with_its_onnx(replace(model, skeleton=skeleton.SerializeToString())), replace(model, files={})):
        (tmp_path / "m.cbp").write_bytes(to_bytes(bad))
        with pytest.raises(InputError, match="damaged"):
            load_cbp(tmp_path / "m.cbp")
