"""Spearman's correlation on scored pairs, for ONNX files that give each token's state and leave the pooling to you.

python benchmarks/pooled.py tokenizer.json stsb/test.csv float.onnx RUN/model.onnx
python benchmarks/pooled.py tokenizer.json stsb/train.csv --save tokens.npz
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import onnxruntime
from tokenizers import Tokenizer

from cbp_compress.data.texts import TOKEN_INPUTS
from cbp_compress.tasks.scores import spearman


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tokenizer")
    parser.add_argument("pairs", type=Path)
    parser.add_argument("models", nargs="*", help="the cosine is to the first")
    parser.add_argument("--save", type=Path, help="the tokens, for --data")
    given = parser.parse_args()
    rows, tokenizer = (
        list(csv.reader(given.pairs.read_text("utf-8").splitlines())),
        Tokenizer.from_file(given.tokenizer),
    )
    tokenizer.enable_truncation(256), tokenizer.enable_padding()
    encoded = tokenizer.encode_batch([text for row in rows for text in row[:2]])
    arrays = {name: np.array([getattr(x, field) for x in encoded]) for name, field in TOKEN_INPUTS.items()}
    if given.save:
        np.savez(given.save, **arrays)
    lengths, results = arrays["attention_mask"].sum(1), []
    for path in given.models:
        session = onnxruntime.InferenceSession(path)
        each = ({name: x[n : n + 1, :length] for name, x in arrays.items()} for n, length in enumerate(lengths))
        pooled = np.concatenate([session.run(None, inputs)[0].mean(1) for inputs in each])
        results.append(own := pooled / np.linalg.norm(pooled, axis=1, keepdims=True))
        score = spearman((own[::2] * own[1::2]).sum(1), np.array([float(row[2]) for row in rows]))
        print(f"{path}: Spearman {score:.2f}, cosine {(own * results[0]).sum(1).mean():.4f}")


if __name__ == "__main__":
    main()
