"""A text model as a folder that sentence-transformers' ONNX backend and transformers.js load."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from cbp_compress.errors import InputError
from cbp_compress.exporters.own_files import write_export
from cbp_compress.packing.packed_model import PackedModel
from cbp_compress.packing.to_onnx.file import onnx_bytes
from cbp_compress.packing.unpacking.gaps import Template


def _has_dense(files: Mapping[str, str]) -> bool:
    return any("_Dense/" in name for name in files)


def check_hub_export(files: Mapping[str, str]) -> None:
    if not files:
        raise InputError("--format hub is for text models. Leave it out.")
    if _has_dense(files):
        raise InputError(
            "This model's Dense module is inside model.onnx, and the libraries want it apart. Use model.onnx."
        )


def save_hub_folder(model: PackedModel, folder: Path, files: Mapping[str, str]) -> None:
    """`files` are the tokenizer and the configs. Both libraries do their own pooling, from the last output."""
    check_hub_export(files)
    last = replace(
        model, outputs=model.outputs[-1:], metadata=replace(model.metadata, outputs=model.metadata.outputs[-1:])
    )
    texts = {name: text.encode() for name, text in files.items() if not Path(name).is_absolute() and ".." not in name}
    write_export(folder, texts | {"onnx/model.onnx": onnx_bytes(last)}, "onnx/model.onnx")


def side_files(files: Mapping[str, str]) -> dict[str, Template]:
    """The configs that go into model.cbp, so that it and tokenizer.json are all that transformers.js needs. They lose
    the keys that name paths on the author's machine."""
    if _has_dense(files):
        return {}
    configs = {name: json.loads(files[name]) for name in ("config.json", "tokenizer_config.json") if name in files}
    return {
        name: (json.dumps({k: v for k, v in x.items() if not k.endswith(("_path", "_file"))}).encode(),)
        for name, x in configs.items()
    }
