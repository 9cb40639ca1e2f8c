"""8-bit activations from the command line, the firmware, and the web page."""

import base64
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from browser import in_a_browser
from helpers import SAMPLES, mutants, needs
from PIL import Image
from random_graphs import RandomGraph
from torch import nn

from cbp_compress import Preprocessing, compress
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_mcu, save_web
from cbp_compress.exporters.mcu import emulation
from cbp_compress.exporters.web.folder import run_in_node
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.packing.ranges import calibrated

pytestmark = pytest.mark.xdist_group("engine")  # so that the runtimes are built once

NAMES = ('"}; int x = /*??/', "<img src=x onerror=document.body.remove()>", "café %s\\")


def with_names():
    model = load_cbp(SAMPLES / "v2.cbp")
    return replace(model, metadata=replace(model.metadata, classes=NAMES))


def image_graphs(count):
    """Random graphs whose input is an image, with their pixels."""
    graphs = (graph for graph in map(RandomGraph, range(999)) if graph.input_shape[0] in (1, 3))
    for number, graph in zip(range(count), graphs, strict=False):
        channels, height, width = graph.input_shape
        view = Preprocessing(
            height,
            height,
            (0.4, 0.5, 0.6)[:channels],
            (0.25,) * channels,
            width=width,
            bgr=channels == 3 and number % 2 == 0,
        )
        pixels = graph.rng.integers(256, size=(2, height, width, channels), dtype=np.uint8)
        inputs = np.ascontiguousarray(view.normalise(pixels))
        yield calibrated(replace(graph.model(), metadata=Metadata(view)), [[inputs]]), pixels, inputs


def on_the_host(model, inputs, folder, **how):
    save_cbp(model, folder / "host.cbp")
    outputs = Predictor(folder / "host.cbp", "c", **how)(inputs)
    return np.concatenate([x.reshape(len(x), -1) for x in (outputs if isinstance(outputs, tuple) else [outputs])], 1)


def test_a_finished_run_gets_8_bit_activations(cli, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "r")
    cli("export", "r", "--activations", "int8", "--format", "mcu")
    result = cli("validate", "r", "--max-drop", 0, "--json").json
    assert (list(result["models"])[2:], result["models"]["int8"]["top1"]) == (["onnx", "cbp", "int8"], 100)
    assert result["costs"]["int8"]["peak_bytes"] > 0
    assert (result["devices"]["mcu"]["matches"], result["gates"]["mcu"]["passed"]) == (True, True)
    assert (tmp_path / "r/model.onnx").read_bytes() == (finished / "model.onnx").read_bytes()

    manifest = json.loads((tmp_path / "r/run.json").read_text())
    ranges = json.loads((tmp_path / "r/ranges.json").read_text())["ranges"]
    (tmp_path / "r/ranges.json").write_text(json.dumps({"ranges": [x | {"low": -1e4, "high": 1e4} for x in ranges]}))
    cli("export", "r")
    failed = cli("validate", "r", "--json", code=3).json
    assert (manifest["settings"]["max_drop"], failed["gates"]["drop"]["passed"], failed["models"]["cbp"]["top1"]) == (
        0,
        False,
        100,
    )
    assert failed["top1"] == failed["models"]["int8"]["top1"]


@pytest.mark.parametrize("place", ["board", "portable board", "host"])
def test_the_firmware_gives_the_hosts_bytes(place, tmp_path, monkeypatch):
    if place == "host":
        monkeypatch.setattr(emulation, "TOOLS", ("no-such-tool",))
    else:
        needs(*emulation.TOOLS)
    flags = "EXTRA=-Werror -pedantic" + " -DCBP_PORTABLE" * ("portable" in place)
    for model, pixels, inputs in image_graphs(8 if place == "board" else 2):
        result = emulation.emulate(model, pixels, flags)
        np.testing.assert_array_equal(result.outputs, on_the_host(model, inputs, tmp_path))
        assert (
            result.on_host == "there is no no-such-tool here"
            if place == "host"
            else 0 < result.stack < 2048 < result.ram
        )


def test_firmware_for_sound_with_depthwise_layers(tmp_path):
    needs(*emulation.TOOLS)
    torch.manual_seed(0)
    layers = nn.Conv1d(13, 18, 3), nn.ReLU(), nn.Conv1d(18, 18, 5, 2, 2, groups=18), nn.ReLU(), nn.Conv1d(18, 16, 1)
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(16, 4))
    batches = torch.randn(48, 13, 20).split(8)
    packed = compress(model, batches, "even16", steps=1, fit=0, activations="int8").packed
    save_mcu(packed, tmp_path / "mcu", "words")
    header, x = (tmp_path / "mcu/words.h").read_text(), batches[0].numpy()
    step, zero = (float(re.search(rf"WORDS_INPUT_{name} \(?([-\d.e]+)", header)[1]) for name in ("STEP", "ZERO"))
    samples = (np.rint(x / step) + zero).clip(0, 255).astype(np.uint8).transpose(0, 2, 1)
    result = emulation.emulate(packed, samples, "EXTRA=-Werror -pedantic")
    assert result.on_host is None
    np.testing.assert_array_equal(result.outputs, on_the_host(packed, x, tmp_path))


def test_two_models_in_one_firmware_without_heap_or_floats(tmp_path):
    needs("arm-none-eabi-gcc")
    save_mcu(with_names(), tmp_path, "First one"), save_mcu(with_names(), tmp_path, "2nd")
    calls = "first_one_run(p, s); model_2nd_run(p, s); return first_one_classes[s[0] & 1][0];"
    (tmp_path / "main.c").write_text(
        f'#include "first_one.h"\n#include "model_2nd.h"\nuint8_t p[192]; int32_t s[3];\nint main(void) {{ {calls} }}\n'
    )
    subprocess.run(["make", "-s", "EXTRA=-Werror first_one.c"], cwd=tmp_path, check=True, capture_output=True)
    symbols = subprocess.run(["arm-none-eabi-nm", tmp_path / "firmware.elf"], capture_output=True, text=True).stdout
    assert (
        symbols.count(" cbp_convolve_paired"),
        re.findall(r"alloc|sbrk|printf|__aeabi_[fd]\w+|softmax|max_pool", symbols),
    ) == (1, [])
    assert all(name.encode() + b"\0" in (tmp_path / "firmware.elf").read_bytes() for name in NAMES)


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    pytest.importorskip("ziglang")
    save_web(with_names(), folder := tmp_path_factory.mktemp("web"))
    return folder


def node(folder, script):
    needs("node")
    head = 'import { readFileSync } from "node:fs"; import { load } from "./cbp.js";'
    done = subprocess.run(
        ["node", "--input-type=module", "-e", head + script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_webassembly_gives_the_hosts_results(web, tmp_path):
    needs("node")
    assert sum((web / name).stat().st_size for name in ("cbp.js", "cbp.wasm")) < 160_000
    for model, _, inputs in image_graphs(12):
        save_web(model, tmp_path)
        np.testing.assert_array_equal(run_in_node(tmp_path, inputs, "int8")[0], on_the_host(model, inputs, tmp_path))
        save_cbp(replace(model, ranges=()), tmp_path / "model.cbp")
        wanted = on_the_host(model, inputs, tmp_path, activations="float32")
        np.testing.assert_allclose(
            run_in_node(tmp_path, inputs, "float32")[0], wanted, atol=1e-4 * np.abs(wanted).max() + 1e-6
        )


@pytest.mark.parametrize(
    "view",
    [Preprocessing(8, 11), Preprocessing(8, 8, interpolation="bicubic", squash=True, bgr=True), Preprocessing(8, 40)],
)
def test_javascript_prepares_images_as_python_does(web, tmp_path, view):
    pixels, model = np.random.default_rng(0).integers(256, size=(23, 34, 3), dtype=np.uint8), with_names()
    save_cbp(replace(model, metadata=replace(model.metadata, preprocessing=view)), tmp_path / "m.cbp")
    image = f"{{ data: new Uint8Array({pixels.reshape(-1).tolist()}), width: 34, height: 23 }}"
    got = node(
        web, f"console.log(JSON.stringify([...(await load({json.dumps(str(tmp_path / 'm.cbp'))})).prepare({image})]))"
    )
    np.testing.assert_array_equal(np.float32(got), view.normalise(view.crop(Image.fromarray(pixels))[None]).reshape(-1))


def test_a_damaged_file_is_a_javascript_error(web, tmp_path):
    file = (web / "model.cbp").read_bytes()
    files = [base64.b64encode(x).decode() for x in (b"", file[:-9], *mutants(file, 100, seed=0))]
    (tmp_path / "files.json").write_text(json.dumps(files))
    script = f"""
const outcomes = [];
for (const text of JSON.parse(readFileSync({json.dumps(str(tmp_path / "files.json"))})))
  outcomes.push(await load(Buffer.from(text, "base64"))
    .then(m => (m.run(new Float32Array(m.inputSize)), "ran"), e => e.name + e.message));
console.log(JSON.stringify(outcomes));"""
    outcomes = node(web, script)
    assert all("no intact .cbp file" in outcome for outcome in outcomes[:2])
    assert ("ran" in outcomes, [x for x in outcomes if not re.match("ran|ErrorThe file cannot be opened", x)]) == (
        True,
        [],
    )


# Drops a photograph on the real page, and classifies it in a worker too.
DRIVER = """<iframe src="index.html"></iframe><script type="module">
const frame = document.querySelector("iframe"), pause = () => new Promise(done => setTimeout(done, 20));
const photo = new File([await (await fetch("photo.png")).blob()], "photo.png");
const dataTransfer = new DataTransfer();
dataTransfer.items.add(photo);
while (!frame.contentDocument.querySelector("#status")?.textContent.startsWith("Ready")) await pause();
frame.contentWindow.dispatchEvent(new DragEvent("drop", { dataTransfer, cancelable: true }));
const page = frame.contentDocument;
while (!page.querySelector("li")) await pause();
const shown = [...page.querySelectorAll("li")].map(row => [...row.children].map(cell => cell.textContent));
new Worker("worker.js", { type: "module" }).onmessage = ({ data }) =>
  fetch("done", { method: "POST", body: JSON.stringify([shown, data]) });
</script>"""
WORKER = """import { decode, load } from "./cbp.js";
postMessage((await load("model.cbp")).classify(await decode(await (await fetch("photo.png")).blob())));"""


def test_the_page_in_a_browser(cli, web, tmp_path):
    folder = shutil.copytree(web, tmp_path / "site")
    Image.fromarray(np.random.default_rng(0).integers(256, size=(5, 7, 3), dtype=np.uint8)).resize((70, 45)).save(
        folder / "photo.png"
    )
    (folder / "driver.html").write_text(DRIVER), (folder / "worker.js").write_text(WORKER)

    answers = in_a_browser(folder)
    wanted = cli("predict", folder / "model.cbp", folder / "photo.png", "--engine", "c", "--json").json["predictions"][
        0
    ]["classes"]
    assert answers == [[[x["name"], f"{x['probability']:.1%}"] for x in wanted], [pytest.approx(x) for x in wanted]]
