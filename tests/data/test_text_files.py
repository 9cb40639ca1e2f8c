import csv
import io
import json

import numpy as np
import pytest

from cbp_compress import InputError
from cbp_compress.data.folders.text_files import TextData
from cbp_compress.progress import silent

TEXTS = [f"text {n}, with a comma" for n in range(12)]


def read(tmp_path, name, content, outputs=2, classes=(), column=None):
    (tmp_path / name).write_text(content, "utf-8")
    return TextData.find(tmp_path / name, silent, training=False, column=column).for_validation(outputs, classes)


@pytest.mark.parametrize(
    ("name", "header", "line"),
    [
        ("a.tsv", "", "{text}\t{label}"),
        ("a.txt", "", "{label}\t{text}"),
        ("a.csv", "id,label,sentence", '{n},{label},"{text}"'),
        ("a.csv", "My reviews\n\nreview;sentiment", "{text};{word}"),
        ("a.csv", ",body,stars", '{n},"{text}",{label}.0'),
        ("a.CSV", "\ufeffsep=;\nTEXT;Label\n;\n", "{text};{label}"),
        ("a.csv", "Export of 2024,,\n,,\ndate,tweet,label", '2024-01-01T00:{n:02},"{text}",{word}'),
        ("a.csv", "text|label", "{text}|{label}"),
        ("a.txt", "Reviews\nSentence\tLabel", "{text}\t{word}"),
        ("a.jsonl", "", '{{"data": {{"text": "{text}"}}, "label": {label}}}'),
    ],
)
def test_tables_of_texts(tmp_path, name, header, line):
    lines = [line.format(n=n, text=text, label=n % 2, word=("bad", "good")[n % 2]) for n, text in enumerate(TEXTS)]
    column = "stars" if "stars" in header else None
    texts = read(tmp_path, name, "\n".join([header, *lines]), classes=("BAD", "GOOD"), column=column)
    assert (texts.items.tolist(), texts.labels.tolist()) == ([(text,) for text in TEXTS], [0, 1] * 6)


@pytest.mark.parametrize(
    "header",
    [
        "sentence2,sentence1",
        "hypothesis,premise",
        "passage,Query",
        "text_b,text_a",
        "text_pair,text",
        "answer,question",
    ],
)
def test_a_pair_is_ordered_by_its_names(tmp_path, header):
    assert read(tmp_path, "a.csv", f"{header}\nsecond one,first one\n").items.tolist() == [("first one", "second one")]


def test_lines_are_taken_whole(tmp_path):
    assert read(tmp_path, "a.txt", 'text\n\n"one, two; three\n').items.tolist() == [("text",), ('"one, two; three',)]


def test_a_quote_in_a_file_with_tabs_is_only_text(tmp_path):
    texts = ['"so" he said', '"and then', *TEXTS, 'and that was all"']
    found = read(tmp_path, "a.tsv", "".join(f"{text}\t{n % 2}\n" for n, text in enumerate(texts)))
    assert found.items.tolist() == [(text,) for text in texts]


def test_a_long_document_and_a_list_in_json(tmp_path):
    long = "word " * 30_000 + "end"
    assert read(tmp_path, "a.csv", f"text,label\n{long},1\nshort one,0").items[0] == (long,)
    assert len(read(tmp_path, "a.json", json.dumps([{"text": text} for text in TEXTS]))) == 12


def test_scored_pairs_as_json_lines(tmp_path):
    rows = [{"score": n / 2, "sentence1": text, "sentence2": "the other"} for n, text in enumerate(TEXTS)]
    texts = read(tmp_path, "a.jsonl", "\n".join(map(json.dumps, rows)), outputs=0)
    assert (texts.items[2:4].tolist(), texts.scores[3]) == ([(TEXTS[1],), ("the other",)], 1.5)


def test_any_texts_come_back_from_any_delimiter(tmp_path):
    rng = np.random.default_rng(0)
    for delimiter in ",;\t" * 10:
        texts = [f"a {''.join(rng.choice([*'xyé ,;', chr(34), chr(10)], 9))} z" for _ in range(12)]
        csv.writer(table := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(
            (x, n % 2) for n, x in enumerate(texts)
        )
        assert read(tmp_path, "a.csv", table.getvalue()).items.tolist() == [(text,) for text in texts]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no texts"),
        ("text,label\na b,0\nc, d,1\ne f,1", "line 3, does not have 2 cells"),
        ("text,label\na b,0\nc d,\ne f,1", "line 3: column label is empty"),
        ('text,label\na b,0\n"c d,1\ne f,1', "line 3: a quote is never closed"),
        ('text\tlabel\n"a b\t0\nc d\t1\ne f"\t1', "line 2: it is not plain whether its quote is text"),
        ("text,label\n,good\n,bad\n,good", "line 2: column text is empty"),
        ("label\ngood\nbad\ngood", "no column of texts"),
        ("text,label,class\na b,0,1\nc d,1,1\ne f,1,0", "Choose one with --label-column"),
        ("title,text,label\nthe one,a b,0\nthe other,c d,1\nthe third,e f,1", "which columns of .* hold the texts"),
        ("text,label\na b,0\nc d,7\ne f,1", "outputs are 0 to 1"),
        ("text,label\na b,0.5\nc d,1\ne f,1", "has scores, and the model gives 2 classes"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "a.csv", content)
