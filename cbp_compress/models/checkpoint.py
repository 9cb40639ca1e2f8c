"""Opening a checkpoint file without running code from it."""

import argparse
import collections
import pathlib
import pickle
import re
import types
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from cbp_compress.errors import InputError, first_line
from cbp_compress.files import read_bytes


def _harmless() -> list[Any]:
    """What training scripts leave beside their weights, and only builds data when it is unpickled."""
    allowed: list[Any] = [argparse.Namespace, types.SimpleNamespace, collections.defaultdict, dict, list, int, float]
    allowed += [range, slice, np.dtype, np.ndarray, *{type(np.dtype(code)) for code in "?bhilqBHILQefdUS"}]
    # NumPy 1 and 2 keep these in different modules.
    for function in (np.float32(0).__reduce__()[0], np.zeros(0).__reduce__()[0]):
        name = getattr(function, "__name__", "")
        allowed += [(function, f"{package}.multiarray.{name}") for package in ("numpy.core", "numpy._core")]
    # A WindowsPath cannot be made on Linux, nor the reverse, but the pure kinds can.
    for kind, pure in (("Posix", pathlib.PurePosixPath), ("Windows", pathlib.PureWindowsPath)):
        for module in ("pathlib", "pathlib._local"):
            allowed += [(_alias(pure), f"{module}.{prefix}{kind}Path") for prefix in ("", "Pure")]
    return allowed


def _alias(kind: type) -> Any:
    """torch keeps one name for each allowed object, so every name needs an object of its own."""
    return lambda *parts: kind(*parts)


def _refuse_other_formats(path: Path, head: bytes) -> None:
    if not head:
        raise InputError(f"{path} is empty. Copy or download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights. Run 'git lfs pull' to fetch them.")
    if head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise InputError(f"{path} is a web page, not the weights. Download the file from its direct link.")
    if head[0] == 0x08 and head[2:3] in (b"\x12", b"\x3a") and head[8:9] != b"{":
        raise InputError(f"{path} is an ONNX file, which cannot be trained. Give the PyTorch state dict.")
    if head.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
                damaged = archive.testzip() if all(i.CRC or not i.file_size for i in archive.infolist()) else None
        except (zipfile.BadZipFile, OSError):
            raise InputError(f"{path} is truncated: its end is missing. Copy or download it again.") from None
        if damaged:
            raise InputError(f"{path} is damaged: '{damaged}' fails its checksum. Copy or download it again.")
        if any(name.endswith("/constants.pkl") for name in names):
            raise InputError(
                f"{path} is a TorchScript file. Save its weights with "
                "torch.save(torch.jit.load(FILE).state_dict(), 'weights.pth'), and give that."
            )


def _has_new_pickle(path: Path, head: bytes) -> bool:
    """Protocols 4 and 5, whose instructions torch's safe reader lacks."""
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            head = next((archive.read(name) for name in archive.namelist() if name.endswith("/data.pkl")), b"")
    return head.startswith((b"\x80\x04", b"\x80\x05"))


def read_checkpoint(path: Path, trust_pickle: bool = False) -> Any:
    """Whatever the file holds, with every tensor on the CPU."""
    head = read_bytes(path, 64)
    _refuse_other_formats(path, head)
    try:
        if head[8:9] == b"{" and not head.startswith(b"PK"):
            return safetensors.torch.load_file(path)
        with path.open("rb") as file, warnings.catch_warnings(), torch.serialization.safe_globals(_harmless()):
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=not trust_pickle)
    except Exception as error:  # a damaged pickle can raise anything
        needs = re.search(r"GLOBAL (\S+)", str(error))
        if needs and isinstance(error, pickle.UnpicklingError):
            raise InputError(
                f"{path} holds a pickled object ({needs[1]}), and opening it would run code from the file. "
                "If you trust its source, pass --trust-pickle. Otherwise ask for the state dict alone."
            ) from error
        if "legacy .tar" in str(error) or (not trust_pickle and _has_new_pickle(path, head)):
            raise InputError(
                f"{path} is in a format that torch cannot read without letting it run code (the old tar format, "
                "or pickle protocol 4 and up). If you trust its source, pass --trust-pickle."
            ) from error
        if isinstance(error, ImportError | AttributeError) and trust_pickle:
            raise InputError(
                f"{path} needs code that cannot be imported ({first_line(error)}). "
                "Put that code on PYTHONPATH, or save the state dict alone and give --arch."
            ) from error
        raise InputError(
            f"{path} is truncated, damaged or no PyTorch checkpoint ({type(error).__name__} while reading it). "
            "Copy or download it again, or save it with torch.save(model.state_dict(), FILE)."
        ) from error
