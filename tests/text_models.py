"""Tiny text models, saved as their libraries save them."""

import json
from pathlib import Path

import numpy as np
import torch
import transformers

WORDS = [a + b for a in "bcdfghklmn" for b in ("a", "e", "i", "o", "u", "ar", "en", "it", "on", "us")]
VOCABULARY = {word: n for n, word in enumerate(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS])}
SIZES = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}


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
    write(
        f"{folder}/modules.json",
        [x | {"idx": n, "name": str(n)} | ({} if n else {"path": ""}) for n, x in enumerate(modules)],
    )
    write(f"{folder}/1_Pooling/config.json", {"word_embedding_dimension": 32, "pooling_mode_mean_tokens": True})
    write(
        f"{folder}/config_sentence_transformers.json", {"prompts": {"query": "ba ce "}, "default_prompt_name": "query"}
    )
    return model


def mean_pooled(model, given):
    mask = given["attention_mask"][..., None]
    return ((model(**given).last_hidden_state * mask).sum(1) / mask.sum(1)).detach()
