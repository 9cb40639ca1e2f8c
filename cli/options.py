"""Every setting's flag. The config file has the same names, and is checked by the same types."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cbp_compress.errors import InputError
from cbp_compress.method.recipes import RECIPES
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import NAMED, STORAGES, parse_scheme
from cbp_compress.pipeline.config import FORMATS
from cbp_compress.units import parse_bytes, parse_duration, parse_fit, parse_steps


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError("give a finite number")
    return value


def _positive(text: str) -> float:
    if (value := _number(text)) <= 0:
        raise ValueError("give a number above 0")
    return value


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(_number, text.replace(",", " ").split()))


def _paced(parse: Callable[[str], tuple[int, tuple[tuple[int, int], ...]]]) -> Callable[[str], int | str]:
    return lambda text: Schedule(*parse(text)).argument


def _size(text: str) -> int | tuple[int, int]:
    if not (found := re.fullmatch(r"([1-9]\d*)(?: ?[x×,] ?([1-9]\d*))?", text.strip().lower())):
        raise ValueError(f"'{text}' is no size: write it like 224, or height first like 96x128")
    return (int(found[1]), int(found[2])) if found[2] not in (None, found[1]) else int(found[1])


def _scheme(text: str) -> str:
    try:
        scheme = parse_scheme(text := text.lower())
    except InputError as error:
        raise ValueError(str(error)) from None
    return scheme.name


def _layer(text: str) -> str:
    pattern, _, scheme = text.rpartition("=")
    if not pattern:
        raise ValueError(f"write '{text}' as PATTERN=SCHEME, such as 'layer4.*=ternary'")
    return f"{pattern}={_scheme(scheme)}"


def _path(text: str) -> str:
    return str(Path(text).expanduser().resolve())


def _arch(text: str) -> str:
    source, _, name = text.rpartition(":")
    return f"{_path(source)}:{name}" if source.endswith(".py") else text


def _option(flag: str, kind: Any, metavar: str | None, text: str, **more: Any) -> click.Option:
    return click.Option([flag], type=kind, metavar=metavar, help=text, **more)


def _flag(flag: str, text: str) -> click.Option:
    return click.Option([flag], is_flag=True, help=text)


_COUNT = click.IntRange(min=1)
PATHS = ("data", "labels", "classes", "out")

_ALL = [
    _option("--scheme", _scheme, "SCHEME", f"{', '.join(NAMED)}, or levels such as -3,-1,1,3."),
    _option(
        "--max-bytes", parse_bytes, "2MB", "Choose each layer's bits so that the weights run in place within this size."
    ),
    _option(
        "--max-download", parse_bytes, "4MB", "Entropy-code model.cbp, and give it the best accuracy at this size."
    ),
    _option("--target-drop", _positive, "POINTS", "The smallest download that loses no more top-1 than this."),
    _option(
        "--data",
        _path,
        "PATH",
        "A folder of images, with or without labels; texts, as lines or a table; or .npz arrays.",
    ),
    _option("--out", _path, "RUN", "The run folder."),
    _option("--arch", _arch, "NAME", "A known architecture, file.py:factory or package.module:factory."),
    _option("--revision", str, "REV", "The branch, tag or commit of a CHECKPOINT that is a hub id."),
    _option("--key", str, "PATH", "Where the weights are inside the checkpoint, such as model_ema."),
    _flag("--trust-pickle", "Let the checkpoint run code, as whole pickled modules need."),
    _option("--labels", _path, "FILE", "Lines of 'image class' for a flat folder."),
    _option("--label-column", str, "NAME", "The column of a label table that holds the classes."),
    _option(
        "--output",
        str,
        "NAME|INDEX",
        "Which of the network's outputs holds the class scores, or all if it is no classifier.",
    ),
    _option("--classes", _path, "FILE", "Class names, one a line, in the order of the outputs."),
    _option("--size", _size, "N|HxW", "The input's height and width."),
    _flag("--crop/--no-crop", "--no-crop resizes the whole image to --size, whatever its shape."),
    _flag("--bgr/--rgb", "The order of the network's channels, and of --mean and --std."),
    _option("--resize", _COUNT, "N", "The length of the shorter side, before the centre is cropped."),
    _option("--mean", _numbers, "R,G,B", "What is subtracted from pixels that run from 0 to 1."),
    _option("--std", _numbers, "R,G,B", "What the pixels are then divided by."),
    _option("--keep", str, "PATTERN", "Leave these layers unconstrained. Repeatable.", multiple=True),
    _option("--layer", _layer, "PATTERN=SCHEME", "Give these layers another scheme. Repeatable.", multiple=True),
    _option(
        "--keep-as",
        click.Choice(STORAGES),
        "TYPE",
        "How unconstrained layers are stored: int8, float16, or float32 as in paper.",
    ),
    _option("--recipe", click.Choice(RECIPES), None, "fast is the default, and paper is the published algorithm."),
    _option("--epochs", _positive, "N", "Train for this many passes over the data."),
    _option("--steps", _paced(parse_steps), "N", "Train for this many batches."),
    _option(
        "--fit",
        _paced(parse_fit),
        "N",
        "Calibration inputs for the fit, or 0 for no fit. By default they follow from the budget.",
    ),
    _option(
        "--time", parse_duration, "30m", "Fit and train for this long. By default 10 epochs, or 30m if that is less."
    ),
    _option("--batch-size", click.IntRange(min=2), "N", "The inputs in one step of training, over all ranks."),
    _option("--lr", _positive, "RATE", "The weights' learning rate in CBP's steps on the whole network."),
    _flag("--augment/--no-augment", "Whether training may crop, flip and jitter. It may by default."),
    _flag("--flip/--no-flip", "Whether it may mirror images. By default, if the float model's classes stay."),
    _option(
        "--seed", click.IntRange(0, 2**32 - 1), "N", "The seed of the batches, the synthesis and the held-out inputs."
    ),
    _option("--device", str, "DEVICE", "auto (default), cpu, cuda, cuda:N or mps."),
    _option(
        "--precision",
        click.Choice(("auto", "float32", "bfloat16")),
        "TYPE",
        "The precision of training: auto, float32 or bfloat16.",
    ),
    _option(
        "--workers",
        click.IntRange(min=0),
        "N",
        "The workers that prepare batches, for each rank. By default, the spare CPUs.",
    ),
    _flag("--compile", "Use torch.compile for CBP's steps on the whole network, which pays off in long runs."),
    _option(
        "--format",
        click.Choice(list(FORMATS)),
        None,
        "A file or folder to export. Repeatable; onnx and cbp by default.",
        multiple=True,
    ),
    _option(
        "--activations",
        click.Choice(("float32", "int8")),
        None,
        "int8 calibrates them, so that the C runtime computes in 8 bits.",
    ),
    _option(
        "--min-baseline",
        _number,
        "PERCENT",
        "Stop if the float model scores lower on the labels. By default, near chance.",
    ),
    _option(
        "--max-cfs",
        _number,
        "X",
        "Stop if the weights' relative CFS was higher before they were forced to their levels.",
    ),
    _option(
        "--max-drop", _number, "POINTS", "Fail if an exported file loses more of its task's main figure, such as top-1."
    ),
]
SETTINGS = {str(option.name): option for option in _ALL}

OPTIONS = SETTINGS | {
    "config": _option("--config", Path, "FILE.toml", "Settings under the names of these flags, which override them."),
    "force": _flag("--force", "Discard earlier training if the settings have changed."),
    "engine": _option(
        "--engine", click.Choice(("onnxruntime", "c")), None, "What runs a .cbp file. c needs a compiler."
    ),
    "top": _option("--top", _COUNT, "N", "How many classes to show. 5 by default."),
    "language": _option("--language", str, "CODE", "Of the speech, such as de. Whisper tells it by default."),
    "chat": _flag("--chat", "Put each prompt into the model's chat template, as a user's message."),
    "max_tokens": _option("--max-tokens", _COUNT, "N", "The most tokens to write. 256 by default, for a text."),
    "json": _flag("--json", "Print one JSON object on stdout."),
    "debug": _flag("--debug", "Show a traceback on errors."),
}

# As --help shows them. The rest come last.
GROUPS = {
    "Most runs need only these": ("max_download", "data", "time", "format", "out"),
    "Other ways to give a size": ("target_drop", "max_bytes", "scheme", "layer", "keep", "keep_as"),
    "The model": ("arch", "revision", "key", "trust_pickle", "output"),
    "Labels": ("labels", "label_column", "classes"),
    "How images are prepared": ("size", "resize", "crop", "mean", "std", "bgr"),
    "Training": ("recipe", "epochs", "steps", "fit", "batch_size", "lr", "augment", "flip", "seed"),
    "The machine": ("device", "precision", "workers", "compile"),
    "Gates": ("max_drop", "min_baseline", "max_cfs"),
}
