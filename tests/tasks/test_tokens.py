"""Token classification."""

from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import save_file
from text_models import bert, sentences, tokens

from cbp_compress.data.folders.tagged_words import read_tagged_words
from cbp_compress.errors import InputError
from cbp_compress.tasks.tokens import entities, f1

TAGS = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]


@pytest.mark.parametrize(
    ("tags", "found"),
    [
        ("B-PER I-PER O B-LOC", {(0, 1, "PER"), (3, 3, "LOC")}),
        ("B-PER B-PER I-LOC O I-LOC I-LOC", {(0, 0, "PER"), (1, 1, "PER"), (2, 2, "LOC"), (4, 5, "LOC")}),
        ("S-PER B-PER E-PER I-PER", {(0, 0, "PER"), (1, 2, "PER"), (3, 3, "PER")}),
        ("NOUN NOUN", {(0, 0, "NOUN"), (1, 1, "NOUN")}),
    ],
)
def test_entities(tags, found):
    assert entities(tags.split()) == found


def test_an_entity_counts_only_if_it_is_whole():
    assert f1([entities(["B-PER", "O", "B-LOC"])], [entities(["B-PER", "I-PER", "B-LOC"])]) == 50
    assert f1([set()], [set()]) is None


def test_a_line_without_a_tag_is_named(tmp_path):
    (tmp_path / "a.conll").write_text("My tagged words\n" + "Ann B-PER\nsings O\n\n" * 9)
    with pytest.raises(InputError, match="line 1, is no word with a tag"):
        read_tagged_words(tmp_path / "a.conll")


def test_a_tagger_from_its_folder_to_its_predictions(cli):
    model, texts = bert(transformers.BertForTokenClassification, "m", id2label=dict(enumerate(TAGS))), sentences(120)
    save_file(model.state_dict() | {"bert.pooler.dense.bias": torch.zeros(32)}, "m/model.safetensors")  # never used
    tags = [[TAGS[n] for n in model(**tokens(text)).logits[0, 1:-1].argmax(1)] for text in texts]
    lines = [
        "".join(f"{word} NN {tag}\n" for word, tag in zip(x.split(), y, strict=True))
        for x, y in zip(texts, tags, strict=True)
    ]
    (
        Path("train.txt").write_text("-DOCSTART- -X- O\n\n" + "\n".join(lines)),
        Path("plain.txt").write_text("\n".join(texts)),
    )
    flags = "--scheme", "even16", "--steps", 2, "--fit", 64, "--out", "r", "--json"
    summary = cli("quantize", "m", "--data", "train.txt", *flags).json
    assert (summary["models"]["float"]["f1"], summary["verdict"]["figure"]) == (100, "entity F1")
    assert summary["f1"] == pytest.approx(summary["f1_to_float"]) and 60 < summary["f1"] <= 100

    untagged = cli("validate", "r", "--data", "plain.txt", "--max-drop", 0, "--json", code=3).json
    assert untagged["gates"]["drop"]["value"] == pytest.approx(100 - untagged["f1_to_float"])
    assert cli("validate", "r/model.cbp", "--data", "train.txt", "--json").json["f1"] == pytest.approx(
        untagged["f1_to_float"]
    )
    (prediction,) = cli("predict", "r/float.bin", text := f"  {texts[0].upper()}", "--json").json["predictions"]
    wanted = [(" ".join(text.split()[a : b + 1]), kind) for a, b, kind in sorted(entities(tags[0]))]
    assert [(x["text"], x["type"]) for x in prediction["entities"]] == wanted
    assert [prediction["text"][x["start"] : x["end"]] for x in prediction["entities"]] == [words for words, _ in wanted]
    cli("export", "r", "--format", "c")
    assert cli("validate", "r", "--json").json["models"]["c"]["f1"] == pytest.approx(summary["f1"])
    assert "cannot show" in cli("export", "r", "--format", "web", code=2).err
