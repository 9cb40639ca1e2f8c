"""A local Hugging Face or timm model folder. No code from it runs, and nothing is fetched."""

import json
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

from cbp_compress.data.preprocessing import FILTERS, Preprocessing
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.files import read_text
from cbp_compress.models.checkpoint import read_checkpoint
from cbp_compress.models.weights import State, faults, fill
from cbp_compress.progress import Report

Config = dict[str, Any]

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")


def _json(path: Path) -> Config:
    try:
        return dict(json.loads(read_text(path))) if path.is_file() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not a JSON object ({first_line(error)}). Download it again.") from error


def read_weights(path: Path, trust_pickle: bool) -> Any:
    """Of a folder, of an index of shards, or of any one checkpoint."""
    if path.is_dir():
        found = [path / name for name in _WEIGHTS if (path / name).is_file()]
        if not found:
            raise InputError(f"{path} is a folder without {' or '.join(_WEIGHTS[::2])}. Give the checkpoint's file.")
        path = found[0]
    if not path.name.endswith(".index.json"):
        return read_checkpoint(path, trust_pickle)
    shards = _json(path).get("weight_map")
    if not isinstance(shards, dict) or not all(isinstance(n, str) and Path(n).name == n for n in shards.values()):
        raise InputError(f"{path} does not list shards that lie beside it. Download the folder again.")
    state = {
        k: v
        for name in sorted(set(shards.values()))
        for k, v in read_checkpoint(path.parent / name, trust_pickle).items()
    }
    if lacking := set(shards) - set(state):
        raise InputError(f"The shards of {path} lack {some(sorted(lacking))}. Download the folder again.")
    return state


def config_of(path: Path) -> Config:
    """The config of the folder that this is, or whose weights it is. Empty unless it names an architecture."""
    if not path.is_dir() and path.name not in _WEIGHTS:
        return {}
    folder = path if path.is_dir() else path.parent
    config = _json(folder / "config.json")
    known = "architecture" in config or "model_type" in config
    return config | {"preprocessor": _json(folder / "preprocessor_config.json")} if known else {}


def arch_of(config: Config) -> str:
    return f"transformers {config['model_type']}" if _is_transformers(config) else f"timm {config['architecture']}"


def _is_transformers(config: Config) -> bool:
    return "architecture" not in config


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"This model needs {name} ({first_line(error)}). Run: pip install {name}") from error


def build(config: Config) -> nn.Module:
    """Not yet filled."""
    library = _library("transformers" if _is_transformers(config) else "timm")
    try:
        if _is_transformers(config):
            # These could name code to fetch: a model's own, or a kernel's.
            risky = re.compile("preprocessor|auto_map|.*implementation.*|model_type")
            options = {key: value for key, value in config.items() if not risky.fullmatch(key)}
            if "quantization_config" in config or "timm" in json.dumps(options):
                raise ValueError("it is quantized already, or wraps another library's model")
            built = library.AutoConfig.for_model(config["model_type"], **options)
            made = library.AutoModelForImageClassification.from_config(
                built, trust_remote_code=False, attn_implementation="eager"
            )
        else:
            options = {key: config[key] for key in ("num_classes", "global_pool") if key in config}
            options |= config.get("model_args", {})
            if not library.is_model(config["architecture"]) or re.search("[:/]", config["architecture"]):
                raise ValueError("timm has no such architecture")
            if any(re.search("pretrained|checkpoint|cache", key) for key in options):
                raise ValueError("its model_args name other files")
            made = library.create_model(config["architecture"], pretrained=False, **options)
    except Exception as error:  # those libraries raise many kinds
        raise InputError(
            f"{arch_of(config)} cannot be built as an image classifier ({first_line(error)}). No code from the folder "
            "is run: upgrade the library, give --arch file.py:factory, or use the Python API."
        ) from error
    assert isinstance(made, nn.Module)
    return made.float()


def fill_renamed(model: nn.Module, state: State, arch: str) -> None:
    """As `fill`. transformers saves some models under other names than they have in memory, and knows the way back."""
    own: Any = model
    if faults(model, state) and any(base.__name__ == "PreTrainedModel" for base in type(model).__mro__):
        _library("transformers").logging.disable_progress_bar()
        loaded, found = type(own).from_pretrained(
            None, config=own.config, state_dict=dict(state), output_loading_info=True, ignore_mismatched_sizes=True
        )
        if not any(found.values()):
            model.load_state_dict(loaded.state_dict())
            return
    fill(model, state, arch)


def class_names(config: Config) -> tuple[str, ...]:
    names = config.get("id2label") or config.get("label_names") or ()
    if isinstance(names, Mapping):
        names = [names.get(str(index), "") for index in range(len(names))]
    return () if all(re.fullmatch(r"LABEL_\d+", str(name)) for name in names) else tuple(map(str, names))


def timm_preprocessing(cfg: Any) -> Preprocessing | None:
    if not (isinstance(cfg, dict) and {"input_size", "mean", "std"} <= cfg.keys()):
        return None
    (*_, height, width), kind, share = cfg["input_size"], cfg.get("interpolation"), cfg.get("crop_pct") or 0.875
    squash = cfg.get("crop_mode") == "squash" and share >= 1
    resize = max(height, int(height / share))
    return Preprocessing(
        height, resize, cfg["mean"], cfg["std"], kind if kind in FILTERS else "bilinear", width, squash
    )


def _sides(size: Any) -> tuple[int, int]:
    if isinstance(size, int):
        return size, size
    return (size["height"], size["width"]) if "height" in size else (size["shortest_edge"],) * 2


def _processor_preprocessing(about: Config, channels: int, report: Report) -> Preprocessing:
    size = about["size"]
    (height, width), by_edge = _sides(size), isinstance(size, dict) and "shortest_edge" in size
    resize, squash = height, not by_edge
    if about.get("do_center_crop") and "crop_size" in about:
        if squash:
            report("Its processor squashes images before it crops them. Here they keep their shape.")
        (height, width), squash = _sides(about["crop_size"]), False
    elif about.get("crop_pct"):  # ConvNeXt's processor, which ResNet and RegNet use too
        squash = height >= 384
        resize = height if squash else int(height / about["crop_pct"])
    factor = 255 * (about.get("rescale_factor", 1 / 255) if about.get("do_rescale", True) else 1)
    given = about if about.get("do_normalize", True) else {}
    mean, std = (given.get(key) or default for key, default in (("image_mean", 0), ("image_std", 1)))
    mean, std = ([round(x / factor, 9) for x in (v if isinstance(v, list) else [v] * channels)] for v in (mean, std))
    if about.get("rescale_offset"):
        mean = [x + 1 / factor for x in mean]
    if about.get("include_top"):  # EfficientNet's divides twice
        std = [x * x * factor for x in std]
    kind, bgr = "bicubic" if about.get("resample") == 3 else "bilinear", bool(about.get("do_flip_channel_order"))
    return Preprocessing(height, max(height, resize), tuple(mean), tuple(std), kind, width, squash, bgr)


def preprocessing_of(config: Config, report: Report) -> Preprocessing | None:
    try:
        if about := config.get("preprocessor"):
            return _processor_preprocessing(about, config.get("num_channels", 3), report)
        return timm_preprocessing(config.get("pretrained_cfg", config))
    except (LookupError, TypeError, ValueError) as error:
        report(f"The folder's preprocessing is of a form that is not known here ({first_line(error)}).")
        return None
