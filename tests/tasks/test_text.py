"""Text models and embeddings, from tiny transformers that are built here."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
import transformers
from browser import in_a_browser
from helpers import command, needs
from safetensors.torch import save_file

from cbp_compress import CBPError, compress, load_into
from cbp_compress.data.texts import Texts
from cbp_compress.exporters import Predictor, save_onnx
from cbp_compress.exporters.web.folder import check_tools
from cbp_compress.models import hub
from cbp_compress.models.loading import load_model
from cbp_compress.tasks.heads import Embeddings, spearman

pytestmark = pytest.mark.filterwarnings("ignore:.*stay float32", "ignore:LARGE LOSS")

WORDS = [a + b for a in "bcdfghklmn" for b in ("a", "e", "i", "o", "u", "ar", "en", "it", "on", "us")]
VOCABULARY = {word: n for n, word in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
SIZES = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}
QUICK = ["--steps", 2, "--fit", 32, "--out", "r", "--json"]


def bert(kind, folder=None, **more):
    torch.manual_seed(0)
    options = {"vocab_size": len(VOCABULARY), "max_position_embeddings": 40, "initializer_range": 0.2}
    model = kind(transformers.BertConfig(**SIZES, **options, **more)).eval()
    if folder:
        model.save_pretrained(folder), transformers.BertTokenizer(vocab=VOCABULARY).save_pretrained(folder)
    return model


def sentences(count, seed=0):
    rng = np.random.default_rng(seed)
    return [" ".join(rng.choice(WORDS, rng.integers(3, 7))) for _ in range(count)]


def tokens(texts, *pairs):
    return transformers.BertTokenizer(vocab=VOCABULARY)(texts, *pairs, padding=True, return_tensors="pt")


def write(path, content):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(json.dumps(content))


def sentence_model(folder, *kinds):
    model = bert(transformers.BertModel, folder)
    modules = [{"path": f"{n}_{kind}", "type": f"sentence_transformers.models.{kind}"} for n, kind in enumerate(kinds)]
    write(f"{folder}/modules.json", modules)
    write(f"{folder}/1_Pooling/config.json", {"pooling_mode_mean_tokens": True})
    write(
        f"{folder}/config_sentence_transformers.json", {"prompts": {"query": "ba ce "}, "default_prompt_name": "query"}
    )
    return model


def mean_pooled(model, given):
    mask = given["attention_mask"][..., None]
    return ((model(**given).last_hidden_state * mask).sum(1) / mask.sum(1)).detach()


def test_a_hub_id_that_is_not_cached_is_refused_offline(tmp_path):
    """In a process of its own, since huggingface_hub reads its settings, and loads its parts, only once."""
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path)}
    done = subprocess.run(
        command("load", "someone/model", "--out", "r"), cwd=tmp_path, env=offline, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "in the hub's cache" in done.stderr
    assert "could not be fetched" in done.stderr


def test_an_embedding_model_from_the_hub(cli, monkeypatch):
    model = sentence_model("abc123", "Transformer", "Pooling", "Normalize")
    asked = []
    monkeypatch.setattr("huggingface_hub.snapshot_download", lambda name, **more: asked.append(more) or "abc123")
    first, second = sentences(200), sentences(200, 1)
    scores = F.cosine_similarity(
        *(mean_pooled(model, tokens([f"ba ce {x}" for x in side])) for side in (first, second))
    )
    Path("pairs.csv").write_text("".join(f"{a},{b},{s:.6f}\n" for a, b, s in zip(first, second, scores, strict=True)))
    formats = ["--format", "cbp", "--format", "onnx", "--format", "hub"]
    done = cli(
        "quantize",
        "someone/model",
        "--revision",
        "v2",
        "--max-download",
        "12kB",
        "--data",
        "pairs.csv",
        *formats,
        *QUICK,
    )
    assert (asked[0]["revision"], "Downloading someone/model" in done.err) == ("v2", True)
    assert json.loads(Path("r/run.json").read_text())["stages"]["load"]["commit"] == "abc123"
    assert 0.98 * 12_000 <= Path("r/model.cbp").stat().st_size <= 12_000
    assert (done.json["models"]["float"]["spearman"] > 99.9, 0.9 < done.json["cosine"] < 1) == (True, True)
    assert cli("validate", "r/model.onnx", "--data", "pairs.csv", "--json").json["spearman"] > 60

    (predicted,) = cli("predict", "r/model.cbp", first[0], "--json").json["predictions"]
    padded = tokens([f"ba ce {first[0]}", " ".join(WORDS[:30])])
    embeddings, hidden = Predictor("r/model.onnx")(padded)
    np.testing.assert_allclose(embeddings[0], predicted["embedding"], atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(embeddings, axis=1), 1, atol=1e-5)
    session = onnxruntime.InferenceSession("r/hub/onnx/model.onnx")
    np.testing.assert_allclose(
        session.run(["last_hidden_state"], {k: x.numpy() for k, x in padded.items()})[0], hidden, atol=1e-5
    )
    assert all(Path("r/hub", name).is_file() for name in ("config.json", "tokenizer.json", "1_Pooling/config.json"))
    assert "Use --format c" in cli("export", "r", "--format", "mcu", code=2).err


def test_a_dense_module_follows_the_pooling(tmp_path):
    model, dense = sentence_model(tmp_path, "Transformer", "Pooling", "Dense"), torch.nn.Linear(32, 5)
    write(
        tmp_path / "2_Dense/config.json", {"in_features": 32, "out_features": 5, "activation_function": "torch.nn.Tanh"}
    )
    save_file({f"linear.{key}": x for key, x in dense.state_dict().items()}, tmp_path / "2_Dense/model.safetensors")
    loaded, given = load_model(str(tmp_path)), tokens(sentences(4))
    got = loaded.module(*(given[name] for name in loaded.text.inputs))[0]
    torch.testing.assert_close(got, dense(mean_pooled(model, given)).tanh())


def test_a_text_classifier(cli):
    model = bert(transformers.BertForSequenceClassification, "m", id2label={0: "SAD", 1: "GLAD"})
    Path("d").mkdir()
    for seed, split in enumerate(("train", "dev")):
        texts = sentences(60, seed)
        labels = model(**tokens(texts)).logits.argmax(1).tolist()
        Path(f"d/{split}.tsv").write_text(
            "".join(f"{x}\t{('sad', 'glad')[n]}\n" for x, n in zip(texts, labels, strict=True))
        )
    assert "is for images" in cli("load", "m", "--size", 8, "--out", "x", code=2).err
    summary = cli("quantize", "m", "--scheme", "even16", "--data", "d", *QUICK).json
    assert (summary["models"]["float"]["top1"], summary["top1"] > 80, summary["images"]) == (100, True, 60)
    assert {x["name"] for x in cli("predict", "r/model.onnx", "ba ce", "--json").json["predictions"][0]["classes"]} == {
        "SAD",
        "GLAD",
    }
    Path("r/tokenizer.json").rename("elsewhere")
    assert "tokenizer.json beside it" in cli("predict", "r/model.onnx", "ba ce", code=2).err


def test_a_reranker_without_data(cli):
    model = bert(transformers.BertForSequenceClassification, "m", num_labels=1)
    done = cli("quantize", "m", "--scheme", "even16", *QUICK)
    assert ("made up from its vocabulary" in done.err, done.json["models"]["cbp"]["order"] > 90) == (True, True)
    score = cli("predict", "r/model.cbp", "ba ce\tdi fo gu", "--json").json["predictions"][0]["score"]
    assert score == pytest.approx(model(**tokens(["ba ce"], ["di fo gu"])).logits.item(), abs=0.3)


def test_an_image_embedding_model(cli, data):
    config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, image_size=28)
    transformers.Dinov2Model(config).save_pretrained("m")
    assert "no classifier" in cli("load", "m", "--out", "bare", code=2).err
    summary = cli("quantize", "m", "--scheme", "even8", "--data", data, *QUICK).json
    assert (summary["top1"], summary["cosine"] > 0.95, summary["neighbours"] > 70) == (None, True, True)
    assert (
        len(cli("predict", "r/model.cbp", data / "val/red/0.png", "--json").json["predictions"][0]["embedding"]) == 16
    )


def test_a_mistyped_path_is_not_taken_for_a_hub_id(cli):
    Path("models").mkdir()
    assert [hub.is_hub_id(x) for x in ("a/b", "a/b.pth", "models/b", "a/b/c", "./b")] == [
        True,
        False,
        False,
        False,
        False,
    ]
    assert "does not exist. Check the path" in cli("load", "models/mine", "--out", "r", code=2).err


def test_dict_batches_keep_their_names_and_their_padding_counts_for_nothing(tmp_path):
    model, given, results = bert(transformers.BertModel), dict(tokens(sentences(64))), []
    for pad in (0, 50):
        batch = given | {"input_ids": given["input_ids"].masked_fill(given["attention_mask"] == 0, pad)}
        results.append(compress(model, [batch], max_bytes="14kB", steps=2, fit=32))
    assert results[0].packed.tensors == results[1].packed.tensors
    assert ("embeddings.word_embeddings" in results[0].schemes, type(results[0].model)) == (True, type(model))
    save_onnx(results[0].packed, tmp_path / "m.onnx")
    session, longer = onnxruntime.InferenceSession(tmp_path / "m.onnx"), tokens([" ".join(WORDS[:20])])
    (pooled,) = session.run(["pooler_output"], {name: x.numpy() for name, x in longer.items()})
    np.testing.assert_allclose(pooled, results[0].model(**longer).pooler_output.detach(), atol=1e-4)


def test_gpt2s_layers_are_layers_and_its_tied_weights_stay_tied():
    config = transformers.GPT2Config(vocab_size=100, n_embd=16, n_layer=1, n_head=2, n_positions=16)
    model, ids = transformers.GPT2LMHeadModel(config).eval(), torch.randint(100, (32, 8))
    result = compress(model, ids.split(8), max_download="12kB", steps=1, fit=32)
    assert "transformer.h.0.attn.c_attn" in result.schemes
    assert [name for name, x in result.packed.tensors.items() if x.shape == (100, 16)] == ["transformer.wte.weight"]
    load_into(model, result.packed)
    torch.testing.assert_close(model(ids).logits, result.model(ids).logits)


def test_the_figures_of_embeddings():
    assert spearman(np.array([1, 2, 2, 9]), np.array([0, 1, 2, 3])) == pytest.approx(100 * 4.5 / np.sqrt(22.5))
    true = np.random.default_rng(0).normal(size=(200, 8))
    texts, turned = (
        Texts.of([("a",)] * 200),
        np.roll(true, 1, axis=1),
    )  # the same among themselves, and useless in the old index
    same, other = (Embeddings().figures(x, texts, true) for x in (3 * true, turned))
    assert (same["cosine"], same["neighbours"], other["neighbours"] < 20) == (pytest.approx(1), 100, True)


# Searches lines that hold markup on the real page, and embeds one of them in a worker too.
DRIVER = """<iframe src="index.html"></iframe><script type="module">
const frame = document.querySelector("iframe"), pause = () => new Promise(done => setTimeout(done, 20));
const status = () => frame.contentDocument.querySelector("#status")?.textContent ?? "";
while (!status().startsWith("8 lines")) await pause();
const page = frame.contentDocument, [lines, query] = ["lines", "query"].map(id => page.getElementById(id));
[lines.value, query.value] = ["<b>ko</b> mus\\nba ce di\\nlen fit", "ba ce di"];
query.dispatchEvent(new Event("input"));
while (!status().startsWith("3 lines")) await pause();
const shown = [...page.querySelectorAll("li")].map(row => [...row.children].map(cell => cell.textContent));
new Worker("worker.js", { type: "module" }).onmessage = ({ data }) =>
  fetch("done", { method: "POST", body: JSON.stringify([shown, data]) });
</script>"""
WORKER = """import { load } from "./cbp.js";
postMessage([...(await (await load("model.cbp")).embed("len fit"))]);"""


@pytest.mark.xdist_group("engine")
def test_a_text_models_page_in_a_browser(cli, tmp_path):
    needs("npm", "node")
    try:
        check_tools(takes_text=True)
    except CBPError as error:
        pytest.skip(str(error))
    sentence_model("m", "Transformer", "Pooling", "Normalize")
    Path("lines.txt").write_text("\n".join([*sentences(100), *[" ".join(WORDS)] * 9]))
    result = cli("quantize", "m", "--max-download", "14kB", "--data", "lines.txt", "--format", "web", *QUICK).json
    assert result["gates"]["web"]["passed"]
    assert result["models"]["int8"]["cosine"] == pytest.approx(result["cosine"], abs=0.002)
    Path("r/web/driver.html").write_text(DRIVER), Path("r/web/worker.js").write_text(WORKER)
    shown, embedding = in_a_browser(tmp_path / "r/web")
    assert (shown[0][0], "<b>ko</b> mus" in [line for line, _ in shown]) == ("ba ce di", True)
    (predicted,) = cli("predict", "r/web/model.cbp", "len fit", "--json").json["predictions"]
    assert np.dot(embedding, predicted["embedding"]) > 0.998
