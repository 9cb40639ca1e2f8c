"""The rules by which a model writes, and how its writing is judged."""

import numpy as np
import pytest
import torch
import transformers

from cbp_compress.data.generation import LANGUAGE, GenerationForm, loop_in
from cbp_compress.errors import InputError
from cbp_compress.tasks.language import Language
from cbp_compress.tasks.spans import best_span
from cbp_compress.tasks.words import word_errors


@pytest.mark.parametrize("seed", range(20))
def test_the_rules_are_those_of_transformers(seed):
    rng = np.random.default_rng(seed)
    logits, run = rng.normal(size=(12, 12)).astype(np.float32), int(rng.integers(1, 4))
    form = GenerationForm(9, banned=[3], banned_first=[4, 5], repetition_penalty=1.5, unique_run=run)
    rules = transformers.LogitsProcessorList(
        [
            transformers.RepetitionPenaltyLogitsProcessor(1.5),
            transformers.NoRepeatNGramLogitsProcessor(run),
            transformers.SuppressTokensLogitsProcessor([3]),
            transformers.SuppressTokensAtBeginLogitsProcessor([4, 5], 2),
        ]
    )
    wanted = [1, 2]
    while len(wanted) < 9:
        wanted.append(int(rules(torch.tensor([wanted]), torch.tensor(logits[wanted[-1:]])).argmax()))
    assert form.write(lambda tokens: logits[tokens[:, -1]], [[1, 2]], 99) == [wanted]


def test_rows_end_apart_and_the_language_is_the_likeliest_of_the_languages():
    following = np.roll(np.eye(9, dtype=np.float32), 1, 1) + np.arange(9) / 99
    form = GenerationForm(20, ends=[6], languages={"en": 3, "de": 4})
    rows = form.write(lambda tokens: following[tokens[:, -1]], [[0, LANGUAGE], [0, 7, 8, 2]], 20)
    assert rows == [[0, 4, 5, 6], [0, 7, 8, 2, 3, 4, 5, 6]]


@pytest.mark.parametrize("fault", [{"ends": ["</s>"]}, {"repetition_penalty": 0}, {"chat": ["only one"]}])
def test_bad_settings_are_refused(fault):
    with pytest.raises(InputError, match="generation_config"):
        GenerationForm(9, **fault)


@pytest.mark.parametrize(
    ("tokens", "end"),
    [([1, 2, *[7] * 16], 3), ([9, *[1, 2, 3, 4, 5, 6] * 3], 7), ([1, 2] * 7, None), ([*[7] * 30, 8], None), ([], None)],
)
def test_loops(tokens, end):
    assert loop_in(tokens) == end


@pytest.mark.parametrize(("before", "after", "warns"), [(0, 0, False), (0, 1, True), (4, 6, False), (4, 11, True)])
def test_the_verdict_warns_of_a_model_that_has_begun_to_repeat_itself(before, after, warns):
    scores = {"tokens": 99, "divergence": 0.01, "same_next_token": 95, "perplexity": 9, "written": 12}
    verdict = Language("next-token logits").verdict(scores | {"loops": before}, scores | {"loops": after}, "9 texts")
    assert (verdict.warning, "has begun to repeat itself" in verdict.text) == (warns, warns)


@pytest.mark.parametrize(
    ("said", "wanted", "errors"),
    [
        ("Mr. Smith has two dogs.", "MISTER SMITH HAS 2 DOGS", 0),
        ("a cat sat down here", "the cat sat down", 50),
        ("", "Grüße aus Köln", 100),
        ("我们好", "你们好吗", 50),
        ("something", "", None),
    ],
)
def test_word_errors(said, wanted, errors):
    assert word_errors([said], [wanted]) == errors


@pytest.mark.parametrize("seed", range(10))
def test_the_best_span_is_the_best_of_all_that_are_allowed(seed):
    logits, allowed = np.random.default_rng(seed).normal(size=(50, 2)), np.arange(50) > 4
    spans = [(first, last) for first in range(5, 50) for last in range(first, min(50, first + 30))]
    assert best_span(logits, allowed) == max(spans, key=lambda x: logits[x[0], 0] + logits[x[1], 1])
