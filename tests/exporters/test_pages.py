"""The page of a text model and the report, in a browser."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import transformers
from browser import in_a_browser
from helpers import needs
from text_models import WORDS, bert, sentence_model, sentences

from cbp_compress import CBPError
from cbp_compress.exporters.web.folder import check_tools

pytestmark = pytest.mark.xdist_group("engine")

LONG = " ".join(WORDS * 3)
# `ask` types into the real page, and returns what it shows at once and in the end.
HELPERS = """<script type="module">
const pause = () => new Promise(done => setTimeout(done, 20));
const post = (...answers) => fetch("done", { method: "POST", body: JSON.stringify(answers) });
async function open(src) {
  const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { src, width: 360 }));
  await new Promise(done => (frame.onload = done));
  return frame.contentDocument;
}
async function settled(page) {
  const status = page.querySelector("#status");
  while (/^(Loading|Reading|$)/.test(status.textContent)) await pause();
  const rows = [...page.querySelectorAll("li")].map(row => [...row.children].map(cell => cell.textContent));
  const { scrollWidth, clientWidth } = page.documentElement, loading = !page.querySelector("progress").hidden;
  return { rows, status: status.textContent, loading, fits: scrollWidth <= clientWidth };
}
async function ask(page, lines, query) {
  await settled(page);
  page.querySelector("#status").textContent = "";
  [page.querySelector("#lines").value, page.querySelector("#query").value] = [lines.join("\\n"), query];
  page.querySelector("#lines").dispatchEvent(new Event("input"));
  return settled(page);
}
"""
WORKER = """import { load } from "./cbp.js";
postMessage([...(await (await load("model.cbp")).embed("len fit"))]);"""


def driven(folder, script):
    Path(folder, "driver.html").write_text(f"<body><meta charset=utf-8>{HELPERS}{script}</script>", "utf-8")
    return in_a_browser(Path(folder).resolve())


def exported(cli):
    needs("npm", "node")
    try:
        check_tools(takes_text=True)
    except CBPError as error:
        pytest.skip(str(error))
    Path("lines.txt").write_text("\n".join([*sentences(100), *[" ".join(WORDS)] * 9]))
    words = ["--max-download", "14kB", "--data", "lines.txt", "--format", "web", "--steps", 2, "--fit", 32]
    result = cli("quantize", "m", *words, "--out", "r", "--json").json
    assert result["gates"]["web"]["passed"]
    return result


def test_the_search_page(cli):
    sentence_model("m", "Transformer", "Pooling", "Normalize")
    result = exported(cli)
    assert result["models"]["int8"]["cosine"] == pytest.approx(result["models"]["cbp"]["cosine"], abs=0.002)
    Path("r/web/worker.js").write_text(WORKER)
    files = ["model.cbp", "tokenizer.json", "cbp.wasm", "cbp.js", "tokenizers.js"]
    for name in files:
        shutil.copytree("r/web", f"site/{name}", ignore=shutil.ignore_patterns(name))
    tokenizer = shutil.copytree("r/web", Path("site/other")) / "tokenizer.json"
    tokenizer.write_text(tokenizer.read_text().replace('"ba"', '"xy"'))
    shutil.copytree("r/web", "site/whole")
    script = f"""
const page = await open("whole/index.html"), lines = {json.dumps(["<b>ko</b> mus", "ba ce di", "🍕", LONG])};
const asked = [await ask(page, lines, "ba ce di"), await ask(page, lines, "🐶"), await ask(page, lines, "")];
const broken = [];
for (const name of {json.dumps([*files, "other"])}) broken.push(await settled(await open(name + "/index.html")));
new Worker("whole/worker.js", {{ type: "module" }}).onmessage = ({{ data }}) => post(asked, broken, data);"""
    (found, unknown, empty), broken, embedding = driven("site", script)

    shown = dict(found["rows"])
    assert (found["rows"][0], "<b>ko</b> mus" in shown, found["fits"]) == (["ba ce di", "1.00"], True, True)
    assert shown["🍕the model knows none of its words or signs"] == "no score"
    (long,) = (line for line in shown if line.startswith(LONG[:50]))
    assert (len(long) < 200, long.endswith("…cut to the model's 40 tokens")) == (True, True)
    assert (unknown["rows"], "no score" in unknown["status"], empty["rows"]) == ([], True, [])
    for name, page in zip([*files, "is not this model's tokenizer"], broken, strict=True):
        assert (name in page["status"], page["loading"]) == (True, False)
    (predicted,) = cli("predict", "r/web/model.cbp", "len fit", "--json").json["predictions"]
    assert np.dot(embedding, predicted["embedding"]) > 0.998


@pytest.mark.parametrize("config", [{"num_labels": 1}, {"num_labels": 3, "problem_type": "multi_label_classification"}])
def test_the_page_scores_pairs_and_classifies(cli, config):
    bert(transformers.BertForSequenceClassification, "m", **config)
    exported(cli)
    (found,) = driven("r/web", 'post(await ask(await open("index.html"), ["di fo gu", "สวัสดี"], "ba ce"));')
    (_, label), (_, unknown) = found["rows"]
    text = "ba ce\tdi fo gu" if config["num_labels"] == 1 else "di fo gu"
    (wanted,) = cli("predict", "r/web/model.cbp", text, "--engine", "c", "--json").json["predictions"]
    figure = wanted["score"] if "score" in wanted else 100 * wanted["classes"][0]["probability"]
    assert (float(label.split()[-1].rstrip("%")), unknown) == (pytest.approx(figure, abs=0.05, rel=0.03), "no score")


def test_a_report_whose_gate_failed_on_a_narrow_screen(cli, finished):
    manifest = json.loads((shutil.copytree(finished, Path("r")) / "run.json").read_text())
    manifest["stages"]["load"]["bytes"] = 470_876_288
    Path("r/run.json").write_text(json.dumps(manifest))
    cli("validate", "r", "--max-drop", -1, code=3)
    script = """
const page = await open("report.html"), width = page.documentElement.clientWidth;
const cells = [...page.querySelectorAll("td, b, pre")].filter(x => x.getBoundingClientRect().right > width);
post(page.body.innerText, cells.map(x => x.textContent));"""
    text, beyond_the_edge = driven("r", script)
    assert all(x in text for x in ("Ship nothing yet: the drop gate failed", "470,876,288", "cbp-compress quantize"))
    assert beyond_the_edge == []
