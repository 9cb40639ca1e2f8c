"""All that a release offered to programs is still there. Each samples/surface-*.json was written by its release."""

import dataclasses
import inspect
import json
import re
import shutil
import subprocess
import sysconfig

from helpers import ROOT, SAMPLES, command

import cbp_compress
from cbp_compress import exporters
from cbp_compress.cli.main import cli as group


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(" at 0x\\w+", "", repr(p.default))]
        for p in inspect.signature(function).parameters.values()
    ]


def python_surface():
    found = {}
    for module in (cbp_compress, exporters):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(thing) and issubclass(thing, Exception)
            found[name] = [[base.__name__, "BASE", None] for base in thing.__mro__] if is_error else parameters(thing)
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if member == "__call__" or member[0] != "_":
                    found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
            if dataclasses.is_dataclass(thing):
                found |= {f"{name}.{field.name}": [] for field in dataclasses.fields(thing)}
    return found


def flags():
    return [
        f"{name} {flag}" for name, c in group.commands.items() for p in c.params for flag in p.opts + p.secondary_opts
    ]


def c_declarations(header):
    code = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.DOTALL)
    return re.findall(r"CBP_\w+ = \d+|^\w[^\n{]*;", code, re.MULTILINE)


def key_paths(value, path):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path, *(found for key, item in items for found in key_paths(item, f"{path}.{key}"))}


def json_keys(call, model, data):
    """`call` runs a command, and returns its JSON."""
    commands = {
        "load": ["load", *model, "--data", data, "--out", "r", "--max-drop", 100],
        "inspect early": ["inspect", "r"],
        "train": ["train", "r", "--steps", 4],
        **{stage: [stage, "r"] for stage in ("verify", "pack", "export", "validate", "inspect")},
        "validate file": ["validate", "r/model.cbp", "--data", data],
        "inspect file": ["inspect", "r/model.onnx"],
        "predict": ["predict", "r/model.cbp", data / "val/red/0.png"],
    }
    found = {path for name, words in commands.items() for path in key_paths(call(*words, "--json"), name)}
    return sorted(path for path in found if ".class_losses." not in path)  # a good model has none


RELEASES = [json.loads(path.read_text()) for path in sorted(SAMPLES.glob("surface-*.json"))]
NEVER_DOCUMENTED = {"cbp_compress.PackedModel.version"}  # and gone


def released(part):
    return {name for release in RELEASES for name in release[part]}


def test_python_names_and_arguments():
    now = python_surface()
    for name, before in (item for release in RELEASES for item in release["python"].items()):
        if name in NEVER_DOCUMENTED:
            continue
        in_order = [parameter for parameter in before if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(in_order)] == in_order, name
        assert all(parameter in now[name] for parameter in before), name
        assert all(p in before or p[2] is not None or p[1] == "VAR_POSITIONAL" for p in now[name]), name


def test_flags_and_the_c_header():
    assert released("flags") <= set(flags())
    assert released("c") <= set(c_declarations(ROOT / "exporters/c/cbp.h"))


def test_json_keys(cli, tiny, data):
    assert released("json") <= set(json_keys(lambda *words: cli(*words).json, tiny, data))


def test_the_module_and_the_script_run(tmp_path):
    script = shutil.which("cbp-compress", path=sysconfig.get_path("scripts"))
    for words in (command("--help"), [script, "--help"]):
        assert "quantize" in subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
