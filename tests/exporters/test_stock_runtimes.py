"""model.cbp in the runtimes that users have, through unpack.js. `make test` installs those in tests/js."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from browser import in_a_browser
from helpers import ROOT, needs
from packed_layers import CASES, packed_layer
from text_models import sentence_model, sentences

from cbp_compress.exporters import Predictor, save_cbp, save_unpack
from cbp_compress.packing.parity import PARITY, parity_error

MODULES = ROOT / "tests/js/node_modules"
POST = """
const post = (answers) => fetch("done", { method: "POST", body: JSON.stringify(answers) }).catch(() => {});
onerror = onunhandledrejection = (event) => post([String(event.reason ?? event)]);"""
pytestmark = pytest.mark.skipif(not MODULES.is_dir(), reason="tests/js has no node_modules")


def documented(word):
    """The manual's example that has this word."""
    examples = re.findall(r"^```js\n(.*?)^```", (ROOT / "docs/deploying.md").read_text("utf-8"), re.M | re.S)
    return next(code for code in examples if word in code)


def test_onnxruntime_web_runs_every_form_in_a_browser(tmp_path, packed, nothing_expanded):
    save_unpack((site := tmp_path / "site") / "unpack")
    (site / "ort").symlink_to(MODULES / "onnxruntime-web/dist")
    image = np.random.default_rng(0).standard_normal((1, 3, 8, 8), np.float32)
    cases = {"model": (packed, image)} | {f"{use}{number}": packed_layer(use, number) for use, number in CASES[::2]}
    for name, (model, _) in cases.items():
        save_cbp(model, site / f"{name}.cbp")
    given = {name: [x.dtype.name, x.ravel().tolist(), x.shape] for name, (_, x) in cases.items()}
    (site / "driver.html").write_text(f"""
<script type="importmap">{{"imports": {{"onnxruntime-web": "./ort/ort.wasm.min.mjs"}}}}</script>
<script>
{POST}
const given = {json.dumps(given)}, pixels = Float32Array.from(given.model[1]), size = 8;
</script><script type="module">
{documented("onnxruntime-web")}
const answers = [[...logits.data]];
for (const [name, [type, values, shape]] of Object.entries(given).slice(1)) {{
  const own = await unpack(await (await fetch(name + ".cbp")).arrayBuffer());
  const input = new ort.Tensor(type, values, shape), session = await ort.InferenceSession.create(own["model.onnx"]);
  answers.push([...(await session.run({{ input }})).output.data]);
}}
post(answers);
</script>""")
    answers = in_a_browser(site)
    assert len(answers) == len(cases), answers
    for (name, (_, x)), answer in zip(cases.items(), answers, strict=True):
        assert parity_error(np.array(answer), Predictor(site / f"{name}.cbp")(x).ravel()) < PARITY / 10, name


def test_transformers_js_embeds_from_the_cbp_file(cli, nothing_expanded):
    needs("node")
    sentence_model("m", "Transformer", "Pooling", "Normalize")
    Path("m/config_sentence_transformers.json").unlink()  # its prompt is the caller's to add
    Path("lines.txt").write_text("\n".join(sentences(100)))
    words = ["--max-download", "14kB", "--data", "lines.txt", "--format", "unpack", "--steps", 2, "--fit", 32]
    assert cli("quantize", "m", *words, "--out", "r", "--json").json["gates"]["unpack"]["passed"]
    (
        shutil.copytree("r/unpack", "site/unpack"),
        shutil.copy("r/model.cbp", "site"),
        shutil.copy("r/tokenizer.json", "site"),
    )
    Path("site/node_modules").symlink_to(MODULES)
    example = documented("@huggingface/transformers").replace("A sentence.", "len fit")
    Path("site/embed.mjs").write_text(f"""
import {{ readFileSync }} from "node:fs";
globalThis.fetch = async (name) => new Response(readFileSync(name)); // the site's files, and no network
env.cacheDir = "cache";
{example}
console.log(JSON.stringify([...vector.data]));""")
    library = "./node_modules/@huggingface/transformers"
    runtime = next(
        x for x in (f"{library}/node_modules", "node_modules") if Path("site", x, "onnxruntime-web").exists()
    )
    Path("site/driver.html").write_text(f"""
<script type="importmap">{{"imports": {{"@huggingface/transformers": "{library}/dist/transformers.min.js"}}}}</script>
<script>{POST}</script><script type="module">
env.backends.onnx.wasm.wasmPaths = "/{runtime}/onnxruntime-web/dist/"; // or it fetches that from a CDN
{example}
post([...vector.data]);
</script>""")
    (predicted,) = cli("predict", "r/model.cbp", "len fit", "--json").json["predictions"]
    in_node = json.loads(subprocess.check_output(["node", "embed.mjs"], cwd="site"))
    assert in_node == pytest.approx(predicted["embedding"], abs=1e-5)
    assert in_a_browser(Path("site").resolve()) == pytest.approx(predicted["embedding"], abs=1e-5)
