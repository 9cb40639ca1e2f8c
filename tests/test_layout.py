import ast
import graphlib
import re

import pytest
from helpers import ROOT


def nodes(folder):
    return [(path, node) for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_the_library_needs_no_terminal_and_the_exporters_no_torch():
    names = {name for _, node in [*nodes("cbp_compress"), *nodes("exporters")] for name in imported(node)}
    assert "numpy" in names
    assert not {name for name in names if name.startswith(("cbp_compress.cli", "click", "rich"))}
    assert not {name for _, node in nodes("exporters") for name in imported(node) if name.startswith("torch")}


@pytest.mark.parametrize("folder", ["cbp_compress", "exporters"])
def test_the_library_never_prints_or_exits(folder):
    calls = [(path, ast.unparse(node.func)) for path, node in nodes(folder) if isinstance(node, ast.Call)]
    assert calls
    assert not [call for call in calls if call[1] in ("print", "exit", "sys.exit", "SystemExit")]


def test_the_librarys_folders_import_in_one_direction():
    order = ["pipeline", "exporters", "quantize", "feeds", "graph", "method", "tasks", "models", "packing", "data"]
    for rank, folder in enumerate(order):
        names = {
            name for _, node in nodes(folder if rank == 1 else f"cbp_compress/{folder}") for name in imported(node)
        }
        assert names
        assert not {name for name in names if name.startswith(tuple(f"cbp_compress.{x}." for x in order[:rank]))}


def test_no_c_files_depend_on_each_other_in_a_circle():
    """A file depends on the headers that it includes, and on the files that define the functions that it names."""
    texts = {path: path.read_text("utf-8") for path in (ROOT / "exporters/c").rglob("*.[ch]")}
    defined = r"^(?!static)\w[\w *]*?\b(cbp_\w+|lower_\w+)\([^;{]*\) \{"
    homes = {name: path for path, text in texts.items() for name in re.findall(defined, text, re.MULTILINE)}
    graph = {}
    for path, text in texts.items():
        graph[path] = {(path.parent / name).resolve() for name in re.findall(r'#include "(.+)"', text)}
        if path.suffix == ".c":
            graph[path] |= {homes[name] for name in re.findall(r"\w+", text) if name in homes} - {path}
    assert len(homes) > 50
    graphlib.TopologicalSorter(graph).prepare()
