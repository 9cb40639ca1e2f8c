"""Fetching a model from the Hugging Face hub by its id. Only weights and configs come, and no code."""

import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from cbp_compress.errors import InputError, first_line
from cbp_compress.progress import Report

_FILE_SUFFIXES = (".pt", ".pth", ".th", ".bin", ".ckpt", ".pkl", ".tar", ".safetensors", ".json", ".onnx")
_CONFIGS = ["*.json", "*.txt", "*.model", "*.jinja"]
# Without one of these, a model would load as another one.
_NEEDED = [
    "config.json",
    "modules.json",
    "preprocessor_config.json",
    "sentence_bert_config.json",
    "config_sentence_transformers.json",
    "[0-9]_*/config.json",
]
_OTHER_RUNTIMES = ["onnx/*", "openvino/*", "coreml/*"]


def is_hub_id(text: str) -> bool:
    """owner/name, unless it looks more like a path that was mistyped."""
    has_the_form = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", text) and not text.lower().endswith(_FILE_SUFFIXES)
    return bool(has_the_form) and not Path(text).parent.exists()


def _snapshot(hub: Any, name: str, revision: str | None, weights: list[str]) -> Path:
    how = {"revision": revision, "ignore_patterns": _OTHER_RUNTIMES}
    try:
        return Path(hub.snapshot_download(name, allow_patterns=[*_CONFIGS, *weights], **how))
    except hub.errors.LocalEntryNotFoundError:
        # Out of the hub's reach. Other libraries cache only the files that they read, and only one form of the weights.
        return Path(hub.snapshot_download(name, allow_patterns=_NEEDED, local_files_only=True, **how))


def fetch(name: str, revision: str | None, report: Report, check: Callable[[Path], object] = bool) -> Path:
    """The folder in huggingface_hub's cache, whose own name is the commit. `check` sees it before its weights come."""
    try:
        hub = import_module("huggingface_hub")
    except ImportError:
        raise InputError(
            f"{name} does not exist. Check the path. A hub model needs this package's extra 'transformers' or 'timm'."
        ) from None
    is_offline = import_module("huggingface_hub.constants").HF_HUB_OFFLINE
    report(
        f"Looking for {name} in the hub's cache."
        if is_offline
        else f"Downloading {name} from the Hugging Face hub, unless it is cached."
    )
    try:
        check(_snapshot(hub, name, revision, []))
        for weights in ("model*.safetensors", "pytorch_model*.bin"):
            folder = _snapshot(hub, name, revision, [weights, f"*_Dense/{weights}"])
            if any(folder.glob(weights)):
                break
    except InputError:
        raise
    except Exception as error:  # it passes on those of its HTTP library
        raise InputError(
            f"{name} does not exist here, and could not be fetched from the hub ({first_line(error)}). "
            "Check the path, or the id, --revision, your login and HF_HUB_OFFLINE."
        ) from error
    return folder
