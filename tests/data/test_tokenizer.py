import numpy as np
import pytest
import transformers
from text_models import VOCABULARY, WORDS

from cbp_compress.data.absent_tokens import AbsentTokens
from cbp_compress.data.texts import TextForm, Texts, Tokenizer

INPUTS = ("input_ids", "attention_mask", "token_type_ids")


def tokenizers(longest, side="right"):
    """Ours, and the library's."""
    theirs = transformers.BertTokenizer(vocab=VOCABULARY, truncation_side=side)
    theirs.backend_tokenizer.enable_truncation(longest, direction=side)
    return Tokenizer(theirs.backend_tokenizer.to_str(), TextForm(longest), INPUTS), theirs


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("longest", [11, 12])
def test_texts_are_cut_as_the_library_cuts_them(side, longest):
    (ours, theirs), rng = tokenizers(longest, side), np.random.default_rng(0)
    for _ in range(200):
        item = tuple(" ".join(rng.choice(WORDS, rng.integers(1, 14))) for _ in range(rng.integers(1, 3)))
        (own,), true = ours.encode([item]), theirs(*item, truncation=True, max_length=longest)
        assert [x.tolist() for x in own.inputs] == [true[name] for name in INPUTS]
        assert own.is_cut == (len(theirs(*item)["input_ids"]) > longest)


def test_what_the_model_does_not_see_is_counted():
    ours, _ = tokenizers(8)
    texts = ["ba ce", "ba 🐶", "🐶", "สวัสดี!", " ".join(WORDS)]
    assert list(map(ours.knows_nothing_of, texts)) == [False, False, True, True, False]
    cut, unknown = ours.notes_on(Texts.of([(text,) for text in texts]))
    assert (cut.startswith("1 of 5 texts are longer than 8"), unknown.startswith("2 of 5")) == (True, True)


def test_twins_keep_the_markers_and_have_no_other_token_of_the_data():
    rng = np.random.default_rng(0)
    texts = [np.array([2, *rng.integers(10, 50, 6), 3]) for _ in range(100)]
    absent = AbsentTokens.find(texts, 1000)
    twins = np.stack([absent.in_place_of(text, rng) for text in texts])
    assert (set(twins[:, 0]), set(twins[:, -1])) == ({2}, {3})
    assert not set(twins[:, 1:-1].flat) & set(np.concatenate(texts))
    assert AbsentTokens.find([np.arange(1000)], 1000) is None
