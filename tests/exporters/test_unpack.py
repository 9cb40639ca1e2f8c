"""The three decoders that turn model.cbp into its ONNX files. They must agree on every file, whole or damaged."""

import gzip
import hashlib
import json
import runpy
import struct
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import SAMPLES, head_of, mutants, needs, resealed, with_head
from packed_layers import CASES, packed_layer

from cbp_compress.exporters import load_cbp, save_c, save_unpack
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.tighten import entropy_coded
from cbp_compress.packing.to_onnx.file import cbp_bytes, onnx_bytes, with_its_onnx
from cbp_compress.packing.unpacking.gaps import CODES, Gap, Layout

pytestmark = pytest.mark.xdist_group("unpack")  # so that the C program is built once

SANITIZED = "CFLAGS=-O0 -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"
IN_NODE = """
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { unpack } from "./unpack.js";
const answers = [], digest = (files) => createHash("sha256").update(files["model.onnx"] ?? "").digest("hex");
for (const path of process.argv.slice(1)) {
  answers.push(await unpack(readFileSync(path)).then(digest, (error) => {
    if (error.constructor !== Error) throw error;
    return null;
  }));
}
console.log(JSON.stringify(answers));
"""


def digest(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    save_unpack(folder := tmp_path_factory.mktemp("unpack"))
    return folder


@pytest.fixture(scope="module")
def decoders(folder, tmp_path_factory):
    """Each gives for every file the digest of its model.onnx, or None if it refuses the file."""
    needs("node")
    save_c(load_cbp(SAMPLES / "v1.cbp"), sources := tmp_path_factory.mktemp("c"))
    subprocess.run(["make", "-s", "-j2", "cbp-unpack", "ARCH=-DCBP_PLAIN", SANITIZED], cwd=sources, check=True)
    unpack = runpy.run_path(folder / "unpack.py")["unpack"]

    def in_python(path):
        try:
            return digest(unpack(path.read_bytes()).get("model.onnx", b""))
        except ValueError:
            return None

    def in_c(path):
        done = subprocess.run([sources / "cbp-unpack", path], capture_output=True)
        assert (done.returncode, done.stderr[:12]) in ((0, b""), (2, b"cbp-unpack: ")), done.stderr.decode()
        return None if done.returncode else digest(done.stdout)

    def run(files):
        paths = [sources / f"{number}.cbp" for number in range(len(files))]
        for path, file in zip(paths, files, strict=True):
            path.write_bytes(file)
        in_node = subprocess.check_output(["node", "--input-type=module", "-e", IN_NODE, *paths], cwd=folder)
        return {"python": list(map(in_python, paths)), "js": json.loads(in_node), "c": list(map(in_c, paths))}

    return run


def skewed(model):
    """With codes that the entropy coder gains on."""
    symbols = model.tensors["w"].symbols()
    rare = np.random.default_rng(0).random(symbols.shape) < 0.2
    return entropy_coded(replace(model, tensors=model.tensors | {"w": model.tensors["w"].with_symbols(symbols * rare)}))


def test_each_gives_the_very_bytes_of_model_onnx(decoders, packed, nothing_expanded):
    layers = [packed_layer(*case)[0] for case in CASES[::2]]
    coded = [skewed(packed_layer(*case, rows=130)[0]) for case in CASES[1::4]]
    assert all(model.tensors["w"].coded for model in coded)
    models = [packed, *layers, *coded, *(load_cbp(SAMPLES / name) for name in ("v2.cbp", "v3.cbp", "v3-shell.cbp"))]
    wanted = [digest(onnx_bytes(model)) for model in models]
    assert decoders(list(map(cbp_bytes, models))) == dict.fromkeys(("python", "js", "c"), wanted)


def test_version_4_still_unpacks_to_the_same_bytes(decoders):
    wanted = [digest((SAMPLES / "v4.onnx").read_bytes())]
    assert decoders([(SAMPLES / "v4.cbp").read_bytes()]) == dict.fromkeys(("python", "js", "c"), wanted)


def test_damaged_files_are_refused_or_give_the_same_bytes(decoders, nothing_expanded):
    files = []
    for seed, model in enumerate([packed_layer("conv", 1)[0], skewed(packed_layer("matmul", 5)[0])]):
        file = cbp_bytes(model)
        files += [*mutants(file, 70, seed), *mutants(file, 70, seed, section=1), file[:-4], file[:20], b""]
    blob, rng = file.index(model.tensors["w"].coded), np.random.default_rng(0)
    for place in blob + rng.integers(60, size=40):
        files.append(resealed(file[:place] + bytes([file[place] ^ 1 << rng.integers(8)]) + file[place + 1 :]))
    answers = list(zip(*decoders(files).values(), strict=True))
    assert all(len(set(each) - {None}) <= 1 for each in answers)
    assert all(100 < each.count(None) < len(files) for each in zip(*answers, strict=True))


def test_a_small_file_cannot_ask_for_much(decoders, folder):
    model = with_its_onnx(packed_layer("matmul", 0)[0])
    file, wide = to_bytes(model), Gap(CODES, "w", Layout(8, False, 1, 2**32 - 1, (0, 1)))
    greedy = [
        to_bytes(replace(model, files={"model.onnx": (wide,)})),
        to_bytes(replace(model, files={"model.onnx": (Gap(CODES, "w", wide.layout._replace(width=2**22)),) * 99})),
        resealed(file[:28] + struct.pack("<I", 2**32 - 1) + file[32:]),
        resealed((bomb := with_head(file, head_of(file) + bytes(2**24)))[:28] + file[28:32] + bomb[32:]),
    ]
    assert decoders(greedy) == dict.fromkeys(("python", "js", "c"), [None] * len(greedy))
    unpack = runpy.run_path(folder / "unpack.py")["unpack"]
    tracemalloc.start()
    try:
        for each in greedy:
            with pytest.raises(ValueError, match=r"limits|wrong size"):
                unpack(each)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["../x", "/x", "a/../../x", "C:\\x", ".profile", "a\n", ""])
def test_no_name_leads_out_of_the_folder(decoders, name):
    model = with_its_onnx(load_cbp(SAMPLES / "v1.cbp"))
    answers = decoders([to_bytes(replace(model, files=model.files | {name: (b"text",)}))])
    assert (answers["python"], answers["js"]) == ([None], [None])


def test_the_script_needs_numpy_alone_and_loses_no_file(folder, tmp_path):
    def run(model):
        script = "import runpy, sys; sys.modules.update(dict.fromkeys(['torch', 'onnx', 'cbp_compress'])); "
        script += "sys.argv.pop(0); runpy.run_path(sys.argv[0], run_name='__main__')"
        words = [sys.executable, "-c", script, folder / "unpack.py", model, tmp_path / "out"]
        return subprocess.run(words, capture_output=True, text=True)

    assert run(SAMPLES / "v4.cbp").returncode == 0
    assert (tmp_path / "out/model.onnx").read_bytes() == (SAMPLES / "v4.onnx").read_bytes()
    (tmp_path / "out/model.onnx").write_text("mine")
    for model, cause in (("v4.cbp", "would be lost"), ("v3.cbp", "format version 3"), ("v1.onnx", "not a .cbp file")):
        assert ((done := run(SAMPLES / model)).returncode, cause in done.stderr) == (2, True)
    assert (tmp_path / "out/model.onnx").read_text() == "mine"


def test_the_module_is_small(folder):
    assert len(gzip.compress((folder / "unpack.js").read_bytes())) <= 15_000
