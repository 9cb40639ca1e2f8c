"""A text or speech model as a folder that sentence-transformers' ONNX backend and transformers.js load."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from cbp_compress.data.outputs import EMBEDDING
from cbp_compress.data.texts import TOKENIZER
from cbp_compress.errors import InputError
from cbp_compress.exporters.own_files import write_export
from cbp_compress.packing.packed_model import Metadata, PackedModel
from cbp_compress.packing.to_onnx.file import onnx_bytes, onnx_files
from cbp_compress.packing.to_onnx.parts import MODEL
from cbp_compress.packing.unpacking.gaps import Template

_CONFIGS = ("config.json", "tokenizer_config.json", "generation_config.json", "preprocessor_config.json")


def _has_dense(files: Mapping[str, str]) -> bool:
    return any("_Dense/" in name for name in files)


def check_hub_export(files: Mapping[str, str]) -> None:
    if not files:
        raise InputError("--format hub is for text and speech models. Leave it out.")
    if _has_dense(files):
        raise InputError(
            "This model's Dense module is inside model.onnx, and the libraries want it apart. Use model.onnx."
        )


def save_hub_folder(model: PackedModel, folder: Path, files: Mapping[str, str]) -> Path:
    """`files` are the tokenizer and the configs. Returns the path of the model, or of its decoder."""
    check_hub_export(files)
    if (about := model.metadata).output == EMBEDDING:  # both libraries do their own pooling, from the last output
        model = replace(model, outputs=model.outputs[-1:], metadata=replace(about, outputs=about.outputs[-1:]))
    graphs = onnx_files(model) if about.is_a_folder else {MODEL: onnx_bytes(model)}
    texts = {name: text.encode() for name, text in files.items() if not Path(name).is_absolute() and ".." not in name}
    write_export(folder, texts | graphs, last := list(graphs)[-1])
    return folder / last


def side_files(files: Mapping[str, str], about: Metadata) -> dict[str, Template]:
    """What goes into model.cbp, so that transformers.js needs no more than it, or than it and tokenizer.json. The
    configs lose the keys that name paths on the author's machine."""
    if _has_dense(files):
        return {}
    configs = {name: json.loads(files[name]) for name in _CONFIGS if name in files}
    texts = {
        name: json.dumps({k: v for k, v in x.items() if not k.endswith(("_path", "_file"))})
        for name, x in configs.items()
    }
    texts |= {TOKENIZER: files[TOKENIZER]} if about.is_a_folder else {}
    return {name: (text.encode(),) for name, text in texts.items()}
