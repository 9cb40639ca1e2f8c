"""The C runtime against onnxruntime, on every kernel path that this machine can build and run."""

import platform
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, mutants, resealed

from cbp_compress import InputError, PackedModel
from cbp_compress.exporters import Predictor, load_cbp, save_c, save_cbp
from cbp_compress.exporters.c_support import check_supported
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.packing.packed_model import Metadata, Node, PackedTensor

STRICT = "-Wall -Wextra -Werror"
SANITIZED = f"CFLAGS=-O1 {STRICT} -fsanitize=address,undefined -fno-sanitize-recover=all"
CPU = Path("/proc/cpuinfo").read_text() if platform.system() == "Linux" else ""
BUILDS = {
    "native": (True, [f"CFLAGS=-O3 {STRICT}"]),
    "sanitized": (True, [SANITIZED]),
    "avx2": (" avx2" in CPU, ["ARCH=-mavx2 -mfma", f"CFLAGS=-O2 {STRICT}"]),
    "four lanes": (True, ["ARCH=", f"CFLAGS=-O1 {STRICT}"]),
    "plain": (True, ["ARCH=-DCBP_PLAIN", "THREADS=-DCBP_NO_THREADS", f"{SANITIZED} -pedantic"]),
    "neon": (
        shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64"),
        ["CC=aarch64-linux-gnu-gcc", "ARCH=", "LDFLAGS=-static", f"CFLAGS=-O2 {STRICT}"],
    ),
}

pytestmark = pytest.mark.xdist_group("c")  # so that each build is made once


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    made = {}

    def run(name, model, inputs, threads=1):
        possible, flags = BUILDS[name]
        if not possible:
            pytest.skip(f"this machine cannot run the {name} build")
        if name not in made:
            made[name] = tmp_path_factory.mktemp("c")
            save_c(load_cbp(SAMPLES / "v1.cbp"), made[name])
            subprocess.run(["make", "-s", *flags], cwd=made[name], check=True)
        folder = made[name]
        inputs.astype("<f4").tofile(folder / "in.f32")
        words = ["./cbp-run", model, "in.f32", "out.f32", "--threads", "1" if name == "plain" else str(threads)]
        done = subprocess.run(["qemu-aarch64"] * (name == "neon") + words, cwd=folder, capture_output=True, text=True)
        return done, None if done.returncode else np.fromfile(folder / "out.f32", "<f4")

    return run


class RandomGraph:
    """Odd shapes, strides, padding, dilation and groups, with every kind of weight."""

    def __init__(self, seed):
        self.rng, self.nodes, self.tensors = np.random.default_rng(seed), [], {}
        self.input_shape = self.shape = (self.pick(1, 12), self.pick(1, 24), self.pick(1, 24))
        self.value = "input"
        for _ in range(self.pick(1, 4)):
            self.rng.choice([self.conv, self.conv, self.conv, self.residual, self.pool, self.window, self.branches])()
        if self.rng.random() < 0.4:
            self.head()

    def pick(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def store(self, tensor):
        name = f"t{len(self.tensors)}"
        self.tensors[name] = tensor if isinstance(tensor, PackedTensor) else PackedTensor.plain(np.asarray(tensor))
        return name

    def floats(self, *shape):
        return self.rng.standard_normal(shape, np.float32)

    def weight(self, *shape):
        kind = self.pick(-1, 8)
        if kind < 2:
            values = self.floats(*shape)
            return self.store(PackedTensor.int8(values) if kind == 1 else values.astype(["f4", "f2"][kind]))
        # The named schemes have tables of their own.
        named = parse_scheme(self.rng.choice(["binary", "ternary", "shift1", "shift2"]).item())
        levels = named.levels if self.pick(0, 1) else tuple(sorted(self.floats(kind)))
        codes = self.rng.integers(len(levels), size=shape, dtype=np.uint8)
        return self.store(PackedTensor.from_codes(codes, levels, self.floats(shape[0] if kind % 2 else 1)))

    def add(self, op, *inputs, **attributes):
        self.nodes.append(Node(op, (self.value, *inputs), (f"#{len(self.nodes)}",), attributes))
        self.value = self.nodes[-1].outputs[0]

    def conv(self):
        channels, *sides = self.shape
        groups = self.rng.choice([1, 1, *(g for g in range(1, channels + 1) if channels % g == 0)]).item()
        kernel, strides, dilations = ((self.pick(1, most), self.pick(1, most)) for most in (4, 3, 2))
        pads, reach = (
            [self.pick(0, 3) for _ in range(4)],
            [(k - 1) * d + 1 for k, d in zip(kernel, dilations, strict=True)],
        )
        pads[2:] = [max(pads[i + 2], reach[i] - sides[i] - pads[i]) for i in (0, 1)]
        outputs = groups * self.pick(1, 1 + 20 // groups)
        weight = self.weight(outputs, channels // groups, *kernel)
        bias = [self.store(self.floats(outputs))] * self.pick(0, 1)
        self.add("Conv", weight, *bias, group=groups, strides=strides, dilations=dilations, pads=tuple(pads))
        self.shape = (outputs, *((sides[i] + pads[i] + pads[i + 2] - reach[i]) // strides[i] + 1 for i in (0, 1)))
        self.tail()

    def tail(self):
        for kind in self.rng.integers(4, size=self.pick(0, 3)):
            if kind < 2:
                self.add(["Mul", "Add"][kind], self.store(self.floats(self.shape[0], 1, 1)))
            else:
                self.add("Relu") if kind == 2 else self.add(
                    "Clip", self.store(np.float32(-3)), self.store(np.float32(6))
                )

    def same_size(self, outputs):
        side = self.pick(0, 1)
        self.add("Conv", self.weight(outputs, self.shape[0], 2 * side + 1, 2 * side + 1), pads=(side,) * 4)

    def residual(self):
        shortcut = self.value
        for _ in range(self.pick(1, 2)):
            self.same_size(self.shape[0])
            self.tail()
        self.add("Add", shortcut)
        self.tail()

    def branches(self):
        other, outputs = self.value, self.pick(1, 70)
        self.same_size(outputs)
        self.add("Concat", other, axis=1)
        self.shape = (self.shape[0] + outputs, *self.shape[1:])

    def pool(self):
        kernel = tuple(self.pick(1, min(3, side)) for side in self.shape[1:])
        pads, strides, ceil = (
            tuple(self.pick(0, k // 2) for k in kernel),
            (self.pick(1, 2), self.pick(1, 2)),
            self.pick(0, 1),
        )
        ceil *= min(kernel) == 3
        kind = (
            {"op": "MaxPool"} if self.pick(0, 1) else {"op": "AveragePool", "count_include_pad": self.pick(0, 1 - ceil)}
        )
        self.add(**kind, kernel_shape=kernel, pads=pads * 2, strides=strides, ceil_mode=ceil)
        sizes = zip(self.shape[1:], kernel, pads, strides, strict=True)
        self.shape = (self.shape[0], *((n + 2 * p - k + ceil * (s - 1)) // s + 1 for n, k, p, s in sizes))
        self.tail()

    def window(self):
        starts, steps = [self.pick(0, side - 1) // 2 for side in self.shape], [self.pick(1, 3) for _ in range(3)]
        self.add("Slice", *(self.store(np.int64(each)) for each in (starts, [2**62] * 3, [1, 2, -1], steps)))
        pads = np.int64([0, *self.rng.integers(3, size=3), 0, *self.rng.integers(3, size=3)])
        self.add("Pad", self.store(pads))
        kept = [len(range(*each)) for each in zip(starts, self.shape, steps, strict=True)]
        self.shape = tuple((kept + pads[1:4] + pads[5:]).tolist())

    def head(self):
        if self.pick(0, 1):
            self.add("ReduceMean", self.store(np.int64([-1, -2])))
            self.shape = (self.shape[0], 1, 1)
            self.same_size(self.shape[0])
        count, outputs = int(np.prod(self.shape)), self.pick(1, 20)
        self.add("Reshape", self.store(np.int64([-1, count])))
        self.add("Gemm", self.weight(outputs, count), self.store(self.floats(outputs)), transB=1)

    def model(self):
        return PackedModel(self.input_shape, (self.value,), tuple(self.nodes), self.tensors, Metadata())


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    found = []
    for seed in range(150):
        graph, path = RandomGraph(seed), tmp_path_factory.mktemp("case") / f"{seed}.cbp"
        check_supported(graph.model())
        save_cbp(graph.model(), path)
        inputs = graph.floats(2, *graph.input_shape)
        found.append((path, inputs, Predictor(path)(inputs).reshape(-1)))
    return found


@pytest.mark.parametrize("name", BUILDS)
def test_random_graphs_match_onnxruntime(build, cases, name):
    for number, (path, inputs, expected) in enumerate(cases):
        done, logits = build(name, path, inputs, threads=1 + number % 3)
        assert done.returncode == 0, (path.name, done.stderr)
        np.testing.assert_allclose(
            logits, expected, rtol=0, atol=1e-4 * np.abs(expected).max() + 1e-6, err_msg=path.name
        )


def test_damaged_files_give_an_error_and_never_a_crash(build, cases, tmp_path):
    refused = 0
    for number, (path, inputs, _) in enumerate(cases[:25]):
        for file in mutants(path.read_bytes(), 16, seed=number):
            (tmp_path / "m.cbp").write_bytes(file)
            done, _ = build("sanitized", tmp_path / "m.cbp", inputs)
            assert (done.returncode, done.stderr[:9]) in ((0, ""), (2, "cbp-run: ")), done.stderr
            refused += done.returncode == 2
    assert refused > 200


def test_each_fault_is_named(build, tmp_path):
    file, image = (SAMPLES / "v1.cbp").read_bytes(), np.zeros((3, 8, 8))
    faults = [
        (b"", image, "no intact"),
        (file[:-64], image, "no intact"),
        (file[:-1] + b"\1", image, "no intact"),
        (file[:8] + struct.pack("<I", 2) + file[12:], image, "newer"),
        (resealed(file.replace(b"Relu", b"Tanh")), image, "operator"),
        (file, image[:2], "whole images, 192 floats each"),
    ]
    for content, inputs, message in faults:
        (tmp_path / "m.cbp").write_bytes(content)
        done, _ = build("sanitized", tmp_path / "m.cbp", inputs)
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_other_operators_are_refused_at_export_by_name(tmp_path):
    graph = RandomGraph(0)
    graph.add("Sigmoid")
    graph.add("Mul", graph.value)
    with pytest.raises(InputError, match="lacks Sigmoid"):
        save_c(graph.model(), tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_without_a_compiler_the_unchecked_forms_are_owned_up_to(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="Only the operators' names"):
        save_c(RandomGraph(0).model(), tmp_path / "c")


@pytest.mark.parametrize("name", BUILDS)
def test_max_pool_keeps_nan(build, tmp_path, name):
    pool = Node("MaxPool", ("input",), ("#0",), {"kernel_shape": (2, 2), "strides": (2, 2)})
    save_cbp(PackedModel((4, 2, 2), ("#0",), (pool,), {}, Metadata()), tmp_path / "m.cbp")
    assert np.isnan(build(name, tmp_path / "m.cbp", np.where(np.eye(4), np.nan, 1))[1]).tolist() == [True] * 4
