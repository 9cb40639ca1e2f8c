"""Writes questions and their contexts from a file of sentences, for trying a model that answers them.

    python benchmarks/questions.py sentences.txt questions.csv --count 4000

flan-t5-small asks about one sentence, which is then put among three others. So the questions are model-written.
"""

import argparse
import csv
import random
from pathlib import Path

import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

ASKER, OTHERS, AT_ONCE = "google/flan-t5-small", 3, 64

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sentences", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--count", type=int, default=4000)
arguments = parser.parse_args()

rng, sentences = random.Random(0), sorted(set(arguments.sentences.read_text("utf-8").splitlines()))
asked = sorted(rng.sample(sentences, min(arguments.count, len(sentences))), key=len)
tokenizer, model, rows = AutoTokenizer.from_pretrained(ASKER), AutoModelForSeq2SeqLM.from_pretrained(ASKER), []
for start in range(0, len(asked), AT_ONCE):
    some = asked[start : start + AT_ONCE]
    prompts = tokenizer(
        [f"Generate a question about this sentence: {x}" for x in some], return_tensors="pt", padding=True
    )
    with torch.no_grad():
        questions = tokenizer.batch_decode(model.generate(**prompts, max_new_tokens=24), skip_special_tokens=True)
    for sentence, question in zip(some, questions, strict=True):
        parts = rng.sample([sentence, *rng.sample(sentences, OTHERS)], 1 + OTHERS)
        rows += [(question, " ".join(x.rstrip(".") + "." for x in parts))] * question.endswith("?")
rng.shuffle(rows)
with arguments.out.open("w", encoding="utf-8", newline="") as file:
    csv.writer(file).writerows([("question", "context"), *rows])
