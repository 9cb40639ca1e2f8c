"""The C runtime against onnxruntime, on every kernel path that this machine can build and run."""

import struct
import subprocess
from itertools import product

import numpy as np
import pytest
import torch
from helpers import SAMPLES, mutants, needs, resealed
from normed_graphs import NormedGraph
from random_graphs import RandomGraph, WideGraph, worst_case
from small_transformers import NAMES, small_transformer

from cbp_compress import InputError, PackedModel
from cbp_compress.exporters import Predictor, load_cbp, save_c, save_cbp
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.packing.packed_model import Metadata, Node
from cbp_compress.packing.ranges import calibrated
from cbp_compress.packing.tighten import entropy_coded

STRICT = "-Wall -Wextra -Werror"
SANITIZED = f"CFLAGS=-O0 {STRICT} -fsanitize=address,undefined -fno-sanitize-recover=all"
BUILDS = {
    "usual": [f"CFLAGS=-O2 {STRICT}"],
    "sanitized": [SANITIZED],
    "plain": ["ARCH=-DCBP_PLAIN", "THREADS=-DCBP_NO_THREADS", f"{SANITIZED} -pedantic"],
    "vnni": ["ARCH=-mavx2 -mfma -DCBP_EMULATE_VNNI", f"CFLAGS=-O0 {STRICT}"],
    "arm": ["CC=aarch64-linux-gnu-gcc", "LDFLAGS=-static", f"CFLAGS=-O1 {STRICT}"],
}
# A build, and the most that it may use. On x86 the reference comes with four float lanes.
PATHS = {
    "best": ("usual", "best"),
    "avx2": ("usual", "basic"),
    "four lanes": ("usual", "reference"),
    "sanitized": ("sanitized", "best"),
    "sanitized avx2": ("sanitized", "basic"),
    "plain": ("plain", "best"),
    "emulated avx-vnni": ("vnni", "best"),
    "neon with dot products": ("arm", "best"),
    "neon": ("arm", "basic"),
}
QEMU = {"best": ["qemu-aarch64", "-cpu", "cortex-a76"], "basic": ["qemu-aarch64", "-cpu", "cortex-a53"]}

pytestmark = pytest.mark.xdist_group("c")  # so that each build is made once


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    made = {}

    def run(path_name, model, inputs, activations="file", threads=1, length=0):
        name, kernels = PATHS[path_name]
        if name == "arm":
            needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
        if name == "vnni" and "avx2" not in torch.backends.cpu.get_cpu_capability().lower().replace("512", "2"):
            pytest.skip("needs AVX2")
        if name not in made:
            made[name] = tmp_path_factory.mktemp("c")
            save_c(load_cbp(SAMPLES / "v1.cbp"), made[name])
            subprocess.run(["make", "-s", "-j2", *BUILDS[name]], cwd=made[name], check=True)
        folder = made[name]
        inputs.astype("<i4" if length else "<f4").tofile(folder / "in.f32")
        words = ["./cbp-run", model, "in.f32", "out.f32", "--threads", "1" if name == "plain" else str(threads)]
        # On ARM the emulated CPU chooses, so that the question to it is tested too.
        words = QEMU[kernels] + words if name == "arm" else [*words, "--kernels", kernels]
        words += ["--length", str(length)] * bool(length)
        done = subprocess.run([*words, "--activations", activations], cwd=folder, capture_output=True, text=True)
        return done, None if done.returncode else np.fromfile(folder / "out.f32", "<f4")

    return run


def joined(outputs):
    return np.concatenate(
        [x.reshape(len(x), -1) for x in (outputs if isinstance(outputs, tuple) else [outputs])], 1
    ).reshape(-1)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """Each file has ranges, so it runs in float and in 8 bits."""
    found, folder = [], tmp_path_factory.mktemp("cases")
    for seed in range(128):
        graph, path = RandomGraph(seed) if seed < 104 else WideGraph(seed - 104), folder / f"{seed}.cbp"
        inputs = graph.floats(2 if seed < 104 else 1, *graph.input_shape)
        save_cbp(calibrated(graph.model(), [[inputs]]), path)
        found.append((path, inputs, joined(Predictor(path)(inputs))))
    return found


@pytest.mark.parametrize("path_name", PATHS)
def test_random_graphs_match_onnxruntime(build, cases, path_name):
    for number, (path, inputs, expected) in enumerate(cases):
        done, logits = build(path_name, path, inputs, "float32", threads=1 + number % 3)
        assert done.returncode == 0, (path.name, done.stderr)
        np.testing.assert_allclose(
            logits, expected, rtol=0, atol=1e-4 * np.abs(expected).max() + 1e-6, err_msg=path.name
        )


@pytest.fixture(scope="module")
def references(build, cases):
    return [build("plain", path, inputs)[1] for path, inputs, _ in cases]


def test_the_8_bit_reference_is_near_float(cases, references):
    errors = [
        np.std(got - x) / (np.sqrt(np.mean(x**2)) + 1e-6) for (_, _, x), got in zip(cases, references, strict=True)
    ]
    assert (np.median(errors) < 0.02, max(errors) < 0.25) == (True, True), np.argsort(errors)[-3:]


@pytest.mark.parametrize("path_name", [name for name in PATHS if name != "plain"])
def test_every_8_bit_path_gives_the_references_bytes(build, cases, references, path_name):
    for number, ((path, inputs, _), expected) in enumerate(zip(cases, references, strict=True)):
        done, logits = build(path_name, path, inputs, threads=1 + number % 3)
        assert done.returncode == 0, (path.name, done.stderr)
        np.testing.assert_array_equal(logits, expected, err_msg=path.name)


@pytest.mark.parametrize("path_name", PATHS)
def test_the_worst_case_does_not_overflow(build, tmp_path, path_name):
    # AVX2 takes the second depth four quads at a time, and its int8 weights in 16 bits.
    for scheme, depth in product(("binary", "shift2", "even16", "int8"), (2**15 - 8, 2**14)):
        save_cbp(model := worst_case(scheme, depth), tmp_path / "m.cbp")
        done, sums = build(path_name, tmp_path / "m.cbp", np.ones(model.input_shape))
        assert done.returncode == 0, done.stderr
        np.testing.assert_allclose(sums, np.repeat([-depth, depth], 16), rtol=3e-4)


@pytest.mark.parametrize("path_name", ["best", "avx2"])
@pytest.mark.parametrize(
    ("scheme", "channels", "side"), [("binary", 8448, 1), ("binary", 8480, 1), ("even16", 972, 3), ("even16", 976, 3)]
)
def test_the_worst_cases_on_both_sides_of_a_kernels_bound(build, tmp_path, path_name, scheme, channels, side):
    depth = channels * side**2
    save_cbp(model := worst_case(scheme, depth, 256, side, (18, 30)), tmp_path / "m.cbp")
    _, sums = build(path_name, tmp_path / "m.cbp", np.ones(model.input_shape))
    np.testing.assert_allclose(sums, np.repeat([-depth, depth], len(sums) // 2), rtol=3e-4)


def test_weights_that_two_layers_share_outlive_the_first(build, tmp_path):
    graph = RandomGraph(0)
    graph.nodes, graph.value, graph.outputs, graph.input_shape = [], "input", [], (96, 2, 2)
    weight, inputs = graph.store(graph.floats(96, 96, 1, 1)), graph.floats(1, 96, 2, 2)
    graph.add("Conv", weight)
    graph.add("Conv", weight)
    save_cbp(graph.model(), tmp_path / "m.cbp")
    expected = joined(Predictor(tmp_path / "m.cbp")(inputs))
    np.testing.assert_allclose(build("best", tmp_path / "m.cbp", inputs)[1], expected, atol=0.01)


def test_a_layer_whose_sums_could_overflow_is_refused():
    with pytest.raises(InputError, match="cannot run"):
        check_supported(worst_case("int8", 2**15))


@pytest.mark.parametrize("path_name", ["sanitized", "sanitized avx2"])
def test_damaged_files_give_an_error_and_never_a_crash(build, cases, tmp_path, path_name):
    refused, old = 0, (SAMPLES / "v1.cbp", np.zeros((3, 8, 8)), None)
    for number, (path, inputs, _) in enumerate([old, *cases[len(path_name) % 4 :: 4]]):
        for file in mutants(path.read_bytes(), 8, seed=number):
            (tmp_path / "m.cbp").write_bytes(file)
            done, _ = build(path_name, tmp_path / "m.cbp", inputs, "file" if number % 3 else "float32")
            assert (done.returncode, done.stderr[:9]) in ((0, ""), (2, "cbp-run: ")), done.stderr
            refused += done.returncode == 2
    assert 100 < refused < 240


def test_entropy_coded_files_give_the_same_bytes_or_a_clean_error(build, cases, references, tmp_path):
    rng, coded, refused = np.random.default_rng(0), 0, 0
    for (path, inputs, _), expected in list(zip(cases, references, strict=True))[::4]:
        save_cbp(model := entropy_coded(load_cbp(path)), tmp_path / "m.cbp")
        np.testing.assert_array_equal(build("sanitized", tmp_path / "m.cbp", inputs)[1], expected)
        file = (tmp_path / "m.cbp").read_bytes()
        for blob in [tensor.coded for tensor in model.tensors.values() if tensor.coded] * 8:
            damaged = bytearray(file)
            damaged[file.index(blob) + rng.integers(min(len(blob), rng.choice([40, 10**6])))] ^= 1 << rng.integers(8)
            (tmp_path / "m.cbp").write_bytes(resealed(damaged))
            done, _ = build("sanitized", tmp_path / "m.cbp", inputs)
            assert (done.returncode, done.stderr[:9]) in ((0, ""), (2, "cbp-run: ")), done.stderr
            coded, refused = coded + 1, refused + (done.returncode == 2)
    assert refused > 0.8 * coded > 5


def test_each_fault_is_named(build, tmp_path):
    file, image = (SAMPLES / "v1.cbp").read_bytes(), np.zeros((3, 8, 8))
    faults = [
        (b"", image, "no intact"),
        (file[:-64], image, "no intact"),
        (file[:-1] + b"\1", image, "no intact"),
        (file[:8] + struct.pack("<I", 5) + file[12:], image, "newer"),
        (resealed(file.replace(b"Relu", b"Tanh")), image, "operator"),
        (file, image[:2], "whole images, 192 floats each"),
    ]
    for content, inputs, message in faults:
        (tmp_path / "m.cbp").write_bytes(content)
        done, _ = build("sanitized", tmp_path / "m.cbp", inputs)
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_other_operators_are_refused_at_export_by_name(tmp_path):
    graph = RandomGraph(0)
    graph.add("Sin")
    graph.add("Mul", graph.value)
    with pytest.raises(InputError, match="lacks Sin"):
        save_c(graph.model(), tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_without_a_compiler_the_unchecked_forms_are_owned_up_to(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="Only the operators' names"):
        save_c(RandomGraph(0).model(), tmp_path / "c")


@pytest.mark.parametrize("name", PATHS)
def test_max_pool_keeps_nan(build, tmp_path, name):
    pool = Node("MaxPool", ("input",), ("#0",), {"kernel_shape": (2, 2), "strides": (2, 2)})
    save_cbp(PackedModel((4, 2, 2), ("#0",), (pool,), {}, Metadata()), tmp_path / "m.cbp")
    assert np.isnan(build(name, tmp_path / "m.cbp", np.where(np.eye(4), np.nan, 1))[1]).tolist() == [True] * 4


@pytest.fixture(scope="module")
def transformers(tmp_path_factory):
    """Each file with its inputs as cbp-run takes them, their length, and onnxruntime's outputs."""
    found, folder = [], tmp_path_factory.mktemp("transformers")
    for name in NAMES:
        model, batches = small_transformer(name)
        save_cbp(model, path := folder / f"{name}.cbp")
        for inputs in batches:
            length = inputs[0].shape[1] * (model.input_type != "float32")
            found.append((path, np.concatenate(inputs, 1), length, joined(Predictor(path)(*inputs))))
    return found


@pytest.mark.parametrize("path_name", PATHS)
def test_transformers_match_onnxruntime_in_float_and_the_reference_in_8_bits(build, transformers, path_name):
    errors = []
    for number, (path, inputs, length, expected) in enumerate(transformers):
        done, floats = build(path_name, path, inputs, "float32", 1 + number % 3, length)
        assert done.returncode == 0, (path.name, done.stderr)
        np.testing.assert_allclose(floats, expected, rtol=0, atol=1e-4 * np.abs(expected).max(), err_msg=path.name)
        own, reference = (build(name, path, inputs, "file", 1 + number % 3, length)[1] for name in (path_name, "plain"))
        assert 0 < np.std(own - expected) < 0.05 * np.std(expected), path.name
        errors += list(np.abs(own - reference) / np.std(expected))
    assert np.median(errors) < 1e-5  # floats round otherwise on each path, so now and then a byte tips over


def test_bad_tokens_and_lengths_get_a_status(build, transformers):
    path, inputs, length, _ = transformers[1]
    for wrong in (50, -1, 2**31 - 1):
        done, _ = build("sanitized", path, np.where(np.arange(inputs.shape[1]) == 1, wrong, inputs), length=length)
        assert (done.returncode, "beyond the model's tables" in done.stderr) == (2, True), done.stderr
    done, _ = build("sanitized", path, np.ones((1, 3 * 41)), length=41)
    assert (done.returncode, "too long" in done.stderr) == (2, True), done.stderr


def test_damaged_transformers_give_an_error_and_never_a_crash(build, transformers, tmp_path):
    outcomes = set()
    for number, (path, inputs, length, _) in enumerate(transformers[1::2]):
        for file in mutants(path.read_bytes(), 25, seed=number):
            (tmp_path / "m.cbp").write_bytes(file)
            done, _ = build("sanitized", tmp_path / "m.cbp", inputs, length=length)
            assert (done.returncode, done.stderr[:9]) in ((0, ""), (2, "cbp-run: ")), done.stderr
            outcomes.add(done.returncode)
    assert outcomes == {0, 2}


@pytest.fixture(scope="module")
def normed(tmp_path_factory):
    found, folder = [], tmp_path_factory.mktemp("normed")
    for seed in range(39):
        save_cbp((graph := NormedGraph(seed)).model(), path := folder / f"{seed}.cbp")
        inputs = graph.floats(1, *graph.input_shape)
        found.append((path, inputs, joined(Predictor(path)(inputs))))
    return found


@pytest.mark.parametrize("path_name", PATHS)
def test_convolutions_with_norms_match_onnxruntime_in_float_and_are_near_it_in_8_bits(build, normed, path_name):
    errors = []
    for number, (path, inputs, expected) in enumerate(normed):
        done, floats = build(path_name, path, inputs, "float32", 1 + number % 4)
        assert done.returncode == 0, (path.name, done.stderr)
        np.testing.assert_allclose(floats, expected, rtol=0, atol=1e-4 * np.abs(expected).max(), err_msg=path.name)
        own = build(path_name, path, inputs, "int8", 1 + number % 4)[1]
        errors.append(np.linalg.norm(own - expected) / np.linalg.norm(expected))
    assert (0 < np.median(errors) < 0.01, max(errors) < 0.05) == (True, True), np.argsort(errors)[-3:]


def test_damaged_convolutions_with_norms_give_an_error_and_never_a_crash(build, normed, tmp_path):
    outcomes = set()
    for number, (path, inputs, _) in enumerate(normed[:26]):
        for file in mutants(path.read_bytes(), 6, seed=number):
            (tmp_path / "m.cbp").write_bytes(file)
            done, _ = build("sanitized", tmp_path / "m.cbp", inputs, "file" if number % 2 else "float32")
            assert (done.returncode, done.stderr[:9]) in ((0, ""), (2, "cbp-run: ")), done.stderr
            outcomes.add(done.returncode)
    assert outcomes == {0, 2}


@pytest.mark.parametrize(
    ("op", "constants", "attributes"),
    [
        ("Conv", [np.ones((4, 3, 1, 1), "f4")], {"group": 2}),  # for 6 channels
        ("Conv", [np.ones((3, 2, 1, 1), "f4")], {"group": 2}),
        ("Conv", [np.ones((4, 1, 1, 1), "f4"), np.ones(3, "f4")], {"group": 4}),
        ("Conv", [np.ones((4, 1, 7, 7), "f4")], {"group": 4}),  # wider than its input
        ("Conv", [np.ones((4, 1, 3), "f4")], {"group": 4}),
        ("Conv", [np.ones((4, 1, 3, 3), "f4")], {"group": 4, "auto_pad": "SAME_UPPER"}),
        ("MaxPool", [], {"kernel_shape": (2, 2, 2)}),
        ("AveragePool", [], {"kernel_shape": (2, 2), "strides": (0, 1)}),
        ("Pad", [np.int64([0, 0, 1, 1] * 2)], {"mode": "reflect"}),
        ("Pad", [np.int64([0, 0, -1, 0] * 2)], {}),
        ("Pad", [np.int64([1, 1])], {}),
    ],
)
def test_other_forms_beside_a_norm_are_refused_by_name(op, constants, attributes):
    graph = NormedGraph(0)
    graph.nodes, graph.value, graph.outputs = [], "input", []
    graph.input_shape = graph.shape = (4, 5, 5)
    graph.norm()
    graph.add(op, *map(graph.store, constants), **attributes)
    with pytest.raises(InputError, match=f"lacks this form of {op}"):
        check_supported(graph.model())


@pytest.mark.parametrize("op", ["Erf", "Pow", "Sqrt"])
def test_the_parts_of_gelu_and_of_norms_need_no_other_sign_of_a_transformer(build, tmp_path, op):
    graph = NormedGraph(0)
    graph.nodes, graph.value, graph.outputs, graph.shape = [], "input", [], graph.input_shape
    graph.depthwise()
    graph.add("Relu")
    graph.add(op, *[graph.number(3)] * (op == "Pow"))
    save_cbp(model := graph.model(), tmp_path / "m.cbp")
    expected = joined(Predictor(tmp_path / "m.cbp")(inputs := graph.floats(1, *graph.input_shape)))
    floats = build("sanitized", tmp_path / "m.cbp", inputs, "float32")[1]
    np.testing.assert_allclose(floats, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
    assert model.is_transformer
