"""Extractive question answering."""

from pathlib import Path

import transformers
from text_models import bert, sentences, tokens


def test_answers_from_a_folder_to_their_predictions(cli):
    model, pairs = (
        bert(transformers.BertForQuestionAnswering, "m"),
        list(zip(sentences(80), sentences(80, 1), strict=True)),
    )
    Path("qa.csv").write_text("title,context,question\n" + "".join(f"a title,{b},{a}\n" for a, b in pairs))
    flags = "--max-download", "1MB", "--steps", 2, "--fit", 32, "--out", "r", "--json"
    summary = cli("quantize", "m", "--data", "qa.csv", *flags).json
    assert summary["verdict"]["figure"] == "agreement on the span" and summary["same_span"] > 80

    for question, context in pairs[:3]:
        output, words, first = model(**tokens(question, context)), context.split(), len(question.split()) + 2
        starts, ends = output.start_logits[0, first:], output.end_logits[0, first:]
        a, b = max(((a, b) for b in range(len(words)) for a in range(b + 1)), key=lambda x: starts[x[0]] + ends[x[1]])
        (found,) = cli("predict", "r/model.cbp", f"{question}\t{context}", "--json").json["predictions"]
        assert found["answer"] == " ".join(words[a : b + 1]) == context[found["start"] : found["end"]]
    assert "a question and its context" in cli("predict", "r/model.cbp", "ba ce", code=2).err
