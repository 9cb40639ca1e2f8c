"""Texts in CoNLL's form: a word and its tag on each line, and an empty line after each sentence."""

import re
from pathlib import Path

import numpy as np

from cbp_compress.data.texts import Texts
from cbp_compress.errors import InputError
from cbp_compress.files import read_text

TAGGED_SUFFIXES = (".conll", ".iob", ".bio")
_TAGGED_WORD = re.compile(r"\S+\s.*?(?<!\S)(O|[BIESLU][-_]\S+)")
_NEARLY_ALL = 0.9  # of a file's lines, for it to be taken for such words whatever its name


def read_tagged_words(path: Path) -> Texts | None:
    """None for a file of another kind. Of several columns, the tag is in the last."""
    if path.suffix.lower() not in (*TAGGED_SUFFIXES, ".txt", ".tsv"):
        return None
    lines = [line.strip() for line in read_text(path).split("\n")]
    tagged = [bool(_TAGGED_WORD.fullmatch(line)) for line in lines if line]
    has_prefixes = sum(tagged) > _NEARLY_ALL * len(tagged)  # which parts of speech, say, have not
    if path.suffix.lower() not in TAGGED_SUFFIXES and not has_prefixes:
        return None
    sentences: list[list[list[str]]] = [[]]
    for number, cells in enumerate(map(str.split, lines), 1):
        if not cells or cells[0] == "-DOCSTART-":
            sentences.append([])
        elif len(cells) < 2 or (has_prefixes and not _TAGGED_WORD.fullmatch(lines[number - 1])):
            raise InputError(f"{path}, line {number}, is no word with a tag. Give it one, such as O, or delete it.")
        else:
            sentences[-1].append(cells)
    if not (sentences := list(filter(None, sentences))):
        raise InputError(f"{path} holds no words. Give one on each line, with its tag.")
    tags = np.fromiter((tuple(cells[-1] for cells in each) for each in sentences), object)
    return Texts.of([(" ".join(cells[0] for cells in each),) for each in sentences], tags=tags)
