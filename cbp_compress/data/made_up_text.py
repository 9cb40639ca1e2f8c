"""Texts for a run without data: plain sentences whose words are drawn from the model's own vocabulary."""

import numpy as np

from cbp_compress.data.texts import Texts, Tokenizer

COUNT = 8000
_RANK_POWER = 3  # vocabularies list common words first, and this draws from the front as language does
_MOST_SENTENCES, _ANOTHER = 6, 0.35  # in one text, and the chance of one more
_FRAMES = (
    "The _ of the _ is _.",
    "A _ _ is _ on a _.",
    "_ and _ were _ in the _ _.",
    "How do I _ a _ _ with _?",
    "What is the _ between _ and _?",
    "It was not _, but the _ had a _ _.",
    "We _ that _ _ will _ by _.",
    "She said the _ was very _ and too _ for them.",
    "This _ is one of the most _ _ I have ever _.",
    "If you _ your _, it can _ _ _.",
    "Two _ are _ at the _ while his _ _.",
    "_ _ to _ _ after _ _",
    "_ _ _",
    "In _, _ _ _ from _, which has no _.",
    "Why would they _ so _ about our _?",
    "a good _ , though never as _ as its bad _ _",
)


def made_up_texts(tokenizer: Tokenizer, seed: int, paired: bool, count: int = COUNT) -> Texts:
    native, rng = tokenizer.native, np.random.default_rng([5, seed])
    decoded = native.decode_batch([[number] for number in range(native.get_vocab_size())])
    words = [word for word in map(str.strip, decoded) if word.isalpha() and len(word) > 1] or ["word"]

    def text() -> str:
        frames = rng.choice(_FRAMES, min(_MOST_SENTENCES, rng.geometric(1 - _ANOTHER)))
        first, *parts = " ".join(frames).split("_")
        return first + "".join(words[int(len(words) * rng.random() ** _RANK_POWER)] + part for part in parts)

    return Texts.of([(text(), text()) if paired and number % 2 else (text(),) for number in range(count)])
