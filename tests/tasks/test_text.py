"""Text models and embeddings, from tiny transformers that are built here."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
import transformers
from helpers import command
from text_models import VOCABULARY, WORDS, bert, mean_pooled, sentence_model, sentences, tokens

from cbp_compress import compress, load_into
from cbp_compress.data.texts import Texts
from cbp_compress.exporters import Predictor, save_onnx
from cbp_compress.models import hub
from cbp_compress.tasks.embeddings import Embeddings
from cbp_compress.tasks.scores import spearman

pytestmark = pytest.mark.filterwarnings("ignore:.*stay float32", "ignore:LARGE LOSS")

QUICK = ["--steps", 2, "--fit", 32, "--out", "r", "--json"]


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
    assert 0.95 * 12_000 <= Path("r/model.cbp").stat().st_size <= 12_000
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


def test_a_text_classifier(cli):
    model = bert(transformers.BertForSequenceClassification, "m", id2label={0: "SAD", 1: "GLAD"})
    Path("d").mkdir()
    for seed, split in enumerate(("train", "dev")):
        texts = sentences(60, seed)
        labels = model(**tokens(texts)).logits.argmax(1).tolist()
        Path(f"d/{split}.tsv").write_text(
            "".join(f"{x}\t{('sad', 'glad')[n]}\n" for x, n in zip(texts, labels, strict=True))
        )
    assert "takes text, and not images" in cli("load", "m", "--size", 8, "--out", "x", code=2).err
    summary = cli("quantize", "m", "--scheme", "even16", "--data", "d", *QUICK).json
    assert (summary["models"]["float"]["top1"], summary["top1"] > 80, summary["images"]) == (100, True, 60)
    assert {x["name"] for x in cli("predict", "r/model.onnx", "ba ce", "--json").json["predictions"][0]["classes"]} == {
        "SAD",
        "GLAD",
    }
    Path("r/tokenizer.json").rename("elsewhere")
    assert "tokenizer.json beside it" in cli("predict", "r/model.onnx", "ba ce", code=2).err
    Path("r/tokenizer.json").write_text(Path("elsewhere").read_text().replace('"ba"', '"xy"'))
    assert "is not this model's tokenizer" in cli("predict", "r/model.onnx", "ba ce", code=2).err


def test_a_reranker_without_data(cli):
    model = bert(transformers.BertForSequenceClassification, "m", num_labels=1)
    done = cli("quantize", "m", "--scheme", "even16", *QUICK)
    assert ("made up from its vocabulary" in done.err, done.json["models"]["cbp"]["order"] > 90) == (True, True)
    score = cli("predict", "r/model.cbp", "ba ce\tdi fo gu", "--json").json["predictions"][0]["score"]
    assert score == pytest.approx(model(**tokens(["ba ce"], ["di fo gu"])).logits.item(), abs=0.3)
    unknown, cut = cli("predict", "r/model.cbp", "ba ce\t🐶", " ".join(WORDS), "--json").json["predictions"]
    assert ("score" in unknown, "knows none" in unknown["unanswered"], "40 tokens" in cut["cut"]) == (False, True, True)
    shown = cli("predict", "r/model.cbp", "สวัสดี", " ".join(WORDS)).out
    assert ("knows none" in shown, "cut to" in shown) == (True, True)


def test_an_image_embedding_model(cli, data):
    config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, image_size=28)
    transformers.Dinov2Model(config).save_pretrained("m")
    assert "no classifier" in cli("load", "m", "--out", "bare", code=2).err
    summary = cli("quantize", "m", "--scheme", "even8", "--data", data, "--mean", 0.5, "--std", 0.5, *QUICK).json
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


def test_a_multi_label_classifier_keeps_its_sigmoids(cli):
    model = bert(
        transformers.BertForSequenceClassification, "m", num_labels=4, problem_type="multi_label_classification"
    )
    cli("quantize", "m", "--scheme", "even16", *QUICK)
    classes = cli("predict", "r/model.cbp", "ba ce di", "--json").json["predictions"][0]["classes"]
    true = model(**tokens(["ba ce di"])).logits[0].sigmoid().tolist()
    assert [x["probability"] for x in classes] == pytest.approx([true[x["index"]] for x in classes], abs=0.1)


def test_guessed_classes_are_told_and_checked(cli):
    model, texts = bert(transformers.BertForSequenceClassification, num_labels=3), sentences(300)
    model.classifier.bias.data -= model(**tokens(texts)).logits.mean(0)
    model.save_pretrained("m"), transformers.BertTokenizer(vocab=VOCABULARY).save_pretrained("m")
    answers = model(**tokens(texts)).logits.argmax(1).tolist()
    for out, names, code in (("sorted", ["bad", "fair", "good"], 0), ("other", ["bad", "good", "fair"], 3)):
        Path("d.csv").write_text(
            "text,label\n" + "".join(f"{x},{names[y]}\n" for x, y in zip(texts, answers, strict=True))
        )
        said = cli("load", "m", "--data", "d.csv", "--out", out, code=code).err
        assert ("alphabetical" in said, "classes are in another order" in said) == (True, bool(code))


def test_tokens_that_the_data_lacks_are_kept_and_judged(cli):
    model = sentence_model("m", "Transformer", "Pooling")
    rng = np.random.default_rng(0)
    seen, unseen = ([" ".join(rng.choice(words, 5)) for _ in range(200)] for words in (WORDS[:30], WORDS[30:]))
    Path("seen.txt").write_text("\n".join(seen))
    summary = cli("quantize", "m", "--max-download", "11kB", "--data", "seen.txt", *QUICK).json
    foreseen = summary["absent_tokens"]["exported"]["cosine"]
    assert f"tokens which the data lacks: cosine {foreseen:.3f}" in summary["verdict"]["text"]
    own, _ = Predictor("r/model.onnx")(given := tokens([f"ba ce {x}" for x in unseen]))
    cosine = F.cosine_similarity(torch.from_numpy(own), mean_pooled(model, given)).mean().item()
    assert cosine == pytest.approx(foreseen, abs=0.02)
    assert 1 - cosine < 3 * (1 - summary["cosine"])


def test_a_cached_model_loads_without_the_files_that_its_library_never_fetched(tmp_path):
    repository = tmp_path / "hub/models--someone--model"
    bert(transformers.BertModel, repository / "snapshots" / (commit := "a" * 40))
    (repository / "refs").mkdir(), (repository / "refs/main").write_text(commit)
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path)}
    script = "from cbp_compress.models.hub import fetch; print(fetch('someone/model', None, bool).name)"
    done = subprocess.run([sys.executable, "-c", script], env=offline, capture_output=True, text=True)
    assert done.stdout.strip() == commit, done.stderr
