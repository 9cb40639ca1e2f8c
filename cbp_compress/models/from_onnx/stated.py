"""What an ONNX file's metadata, or a config beside it, says of its images and its classes."""

import ast
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import InputError
from cbp_compress.models import hub_folder
from cbp_compress.models.from_onnx.reading import OnnxFile
from cbp_compress.progress import Report

_CONFIGS = ("config.json", "preprocessor_config.json")
_HIGHEST_RATE = 384_000
_ULTRALYTICS_SIZE = 640  # its default, for a file that leaves the size open


@dataclass(frozen=True)
class Stated:
    source: str = ""  # in words
    view: Preprocessing | None = None
    classes: tuple[str, ...] = ()
    is_multi_label: bool = False


def configs_beside(path: Path) -> list[Path]:
    """The hub keeps ONNX files in a folder of their own, below the configs."""
    folders = [path.parent, *[path.parent.parent] * (path.parent.name == "onnx")]
    return next(filter(None, ([x / name for name in _CONFIGS if (x / name).is_file()] for x in folders)), [])


def _from_ultralytics(path: Path, metadata: dict[str, str]) -> Stated:
    """Its models take RGB over 255. A classifier crops the centre, and any other sees the whole image."""
    try:
        size: Any = ast.literal_eval(metadata.get("imgsz", str(_ULTRALYTICS_SIZE)))
        names: Any = ast.literal_eval(metadata["names"])
        height, width = (size, size) if isinstance(size, int) else map(int, size)
        classes = tuple(str(names[index]) for index in range(len(names)))
    except (ValueError, SyntaxError, TypeError, LookupError, RecursionError, MemoryError):
        raise InputError(f"Ultralytics' imgsz or names in {path} cannot be read. Export it again.") from None
    view = Preprocessing(height, height, (0,) * 3, (1,) * 3, width=width, squash=metadata.get("task") != "classify")
    return Stated("its Ultralytics metadata", view, classes)


def stated_by(file: OnnxFile, report: Report) -> Stated:
    metadata = {entry.key: entry.value for entry in file.original.metadata_props}
    if {"stride", "names"} <= metadata.keys():  # YOLOv5 writes no more than these
        return _from_ultralytics(file.path, metadata)
    found = {path.name: hub_folder.read_object(path, dict) for path in configs_beside(file.path)}
    config = found.get(_CONFIGS[0], {}) | {"preprocessor": found.get(_CONFIGS[1], {})}
    view, classes = hub_folder.preprocessing_of(config, report), hub_folder.class_names(config)
    return Stated("the config beside it", view, classes, hub_folder.is_multi_label(config))


def stated_rate(file: OnnxFile) -> int:
    """Of its sound, or 0. Piper has it in MODEL.onnx.json, and sherpa-onnx in the metadata."""
    beside, rate = file.path.with_name(f"{file.path.name}.json"), None
    if beside.is_file() and isinstance(audio := hub_folder.read_object(beside, dict).get("audio"), dict):
        rate = audio.get("sample_rate")
    rate = str(rate or next((x.value for x in file.original.metadata_props if x.key == "sample_rate"), ""))
    return int(rate) if rate.isdecimal() and int(rate) <= _HIGHEST_RATE else 0
