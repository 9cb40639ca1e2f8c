"""Opening a checkpoint file without running code from it."""

import pickle
import pickletools
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from cbp_compress.errors import InputError, first_line
from cbp_compress.files import read_bytes
from cbp_compress.models.stand_ins import STAND_INS

_SAVE = "Save the weights with torch.save(model.state_dict(), FILE), and give that."
_OLD_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_OLD_PICKLES = 5  # magic, protocol, system, contents, and the storages' keys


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
        except (NotImplementedError, RuntimeError):  # a password, or a compression that torch never uses
            names, damaged = [], None
        except (zipfile.BadZipFile, zlib.error, OSError):
            raise InputError(f"{path} is truncated: its end is missing. Copy or download it again.") from None
        if damaged:
            raise InputError(f"{path} is damaged: '{damaged}' fails its checksum. Copy or download it again.")
        if any(name.endswith("/constants.pkl") for name in names):
            raise InputError(
                f"{path} is a TorchScript file. Save its weights with "
                "torch.save(torch.jit.load(FILE).state_dict(), 'weights.pth'), and give that."
            )
        if any(name.endswith(("/archive_format", "serialized_exported_program.json")) for name in names):
            raise InputError(
                f"{path} is a torch.export archive (.pt2), whose layers are no longer modules. Save the original "
                "model's weights with torch.save(model.state_dict(), FILE), and give that with --arch."
            )
        if not any(name.endswith("/data.pkl") for name in names):
            raise InputError(f"{path} is a zip archive, but no PyTorch checkpoint. If one is inside, unpack it.")


def _has_new_pickle(path: Path, head: bytes) -> bool:
    """Protocols 4 and 5, whose instructions torch's safe reader lacks."""
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            head = next((archive.read(name) for name in archive.namelist() if name.endswith("/data.pkl")), b"")
    return head.startswith((b"\x80\x04", b"\x80\x05"))


def _is_safetensors(head: bytes) -> bool:
    return head[8:9] == b"{" and head[5:8] == bytes(3) and not head.startswith(b"PK")


def _is_broken(path: Path, head: bytes, error: Exception) -> bool:
    """Whether the file's own structure shows damage. A zip file has passed its checksums by now."""
    if _is_safetensors(head):
        return "unknown variant" not in str(error)  # which is a newer number type
    if _OLD_MAGIC not in head:
        return False
    try:
        with path.open("rb") as file:
            for _ in range(_OLD_PICKLES):
                for _ in pickletools.genops(file):
                    pass
    except (ValueError, MemoryError, OverflowError):
        return True
    return isinstance(error, EOFError) or bool(re.search("unexpected EOF|wrong (byte )?size", str(error)))


def _explain(path: Path, head: bytes, error: Exception, trust_pickle: bool) -> str:
    if _is_broken(path, head, error):
        return f"{path} is truncated or damaged ({type(error).__name__} while reading it). Copy or download it again."
    if isinstance(error, pickle.UnpicklingError) and (needs := re.search(r"GLOBAL (\S+)", str(error))):
        return (
            f"{path} holds a pickled object ({needs[1]}), and opening it would run code from the file. "
            "If you trust its source, pass --trust-pickle. Otherwise ask for the state dict alone."
        )
    if "legacy .tar" in str(error) or (not trust_pickle and _has_new_pickle(path, head)):
        return (
            f"{path} is in a format that torch cannot read without letting it run code (the old tar format, "
            "or pickle protocol 4 and up). If you trust its source, pass --trust-pickle."
        )
    if _is_safetensors(head):
        return f"{path} holds a number type that safetensors does not know here. Upgrade safetensors."
    if not head.startswith(b"PK") and _OLD_MAGIC not in head:
        return f"{path} is no PyTorch checkpoint: neither torch.save nor safetensors wrote it. {_SAVE}"
    if not trust_pickle:
        return (
            f"{path} holds something beside plain weights that torch's safe reader does not take. "
            "If you trust its source, pass --trust-pickle. Otherwise ask for the state dict alone."
        )
    if isinstance(error, ImportError | AttributeError):
        return (
            f"{path} needs code that cannot be imported ({first_line(error)}). "
            "Put that code on PYTHONPATH, or save the state dict alone and give --arch."
        )
    return f"An object in {path} could not be rebuilt ({first_line(error)}). {_SAVE}"


def read_checkpoint(path: Path, trust_pickle: bool = False) -> Any:
    """Whatever the file holds, with every tensor on the CPU."""
    head = read_bytes(path, 64)
    _refuse_other_formats(path, head)
    try:
        if _is_safetensors(head):
            return safetensors.torch.load_file(path)
        with path.open("rb") as file, warnings.catch_warnings(), torch.serialization.safe_globals(STAND_INS):
            warnings.simplefilter("ignore")
            return torch.load(file, map_location="cpu", weights_only=not trust_pickle)
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(_explain(path, head, error, trust_pickle)) from error
