import re

import pytest
from helpers import ROOT, SAMPLES

from cbp_compress.cli.main import cli
from cbp_compress.cli.options import OPTIONS
from cbp_compress.exporters import load_cbp

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run_examples(page, folder, monkeypatch, sample="v1.cbp"):
    """A page's examples follow on from each other, beside a run folder."""
    monkeypatch.chdir(folder)
    (folder / "run").mkdir()
    for path in (SAMPLES / sample, SAMPLES / "v1.onnx"):
        (folder / f"run/model{path.suffix}").write_bytes(path.read_bytes())
    names = {}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    assert len(run_examples(page, tmp_path, monkeypatch)) > 1


@pytest.mark.parametrize("sample", ["v1.cbp", "v2.cbp", "v3.cbp", "v4.cbp"])
def test_the_shipped_reader_takes_every_version(tmp_path, monkeypatch, sample):
    theirs = run_examples(ROOT / "docs/format.md", tmp_path, monkeypatch, sample)["tensors"]
    ours = load_cbp(SAMPLES / sample).tensors
    assert {key: t.tolist() for key, t in theirs.items()} == {key: t.values().tolist() for key, t in ours.items()}


def test_every_command_and_flag_is_documented():
    page = (ROOT / "docs/commands.md").read_text("utf-8")
    wanted = [*(f"`{name}" for name in cli.commands), *(f"`{option.opts[0]}" for option in OPTIONS.values())]
    assert not [word for word in wanted if word not in page]


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]
