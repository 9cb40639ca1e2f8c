"""Rerankers, by the order that they give each query's candidates."""

from pathlib import Path

import numpy as np
import pytest
import transformers
from text_models import bert, sentences

from cbp_compress.data.texts import Texts
from cbp_compress.tasks.scores import ranking_figures


def test_ndcg_and_mrr():
    rows = [(query, text) for query in "abc" for text in "xyz"]
    texts = Texts.of(rows, scores=np.array([0, 1, 0, 2, 0, 1, 0, 0, 0.0]))
    chance = (1 + 1 / np.log2(3) + 1 / 2) * (1 / 3 + 1 / (2 + 1 / np.log2(3))) * 50
    found = ranking_figures(np.array([3, 2, 1, 1, 2, 3, 1, 2, 3.0]), texts)
    second = (1 + 2 / 2) / (2 + 1 / np.log2(3))
    assert found.pop("ndcg_by_chance") == pytest.approx(chance)
    assert found == pytest.approx({"ndcg": 50 * (1 / np.log2(3) + second), "mrr": 75, "queries": 2})
    assert ranking_figures(np.zeros(9), texts)["mrr"] == pytest.approx(50 * (1 / 3 + 1 / 2))  # a tie earns nothing


def test_pairs_that_share_no_query_are_not_ranked():
    assert not ranking_figures(np.arange(3.0), Texts.of([("a", "x"), ("a", "y"), ("b", "z")], scores=np.arange(3.0)))


def test_whole_queries_are_held_out_and_give_the_verdict(cli):
    bert(transformers.BertForSequenceClassification, "m", num_labels=1)
    rows = [
        f"{query}\t{text}\t{int(not n)}"
        for k, query in enumerate(sentences(30))
        for n, text in enumerate(sentences(4, k + 1))
    ]
    Path("d.tsv").write_text("\n".join(["query\tpassage\tlabel", *rows]))
    words = "quantize", "m", "--data", "d.tsv", "--scheme", "even16", "--steps", 1, "--fit", 32, "--json"
    assert "nDCG@10 is" in cli(*words, "--min-baseline", 101, code=3).err
    summary = cli(*words, "--min-baseline", 0).json
    models = summary["models"]
    assert (summary["images"], models["float"]["queries"], summary["verdict"]["figure"]) == (12, 3, "nDCG@10")
    assert summary["verdict"]["drop"] == pytest.approx(models["float"]["ndcg"] - summary["ndcg"])
