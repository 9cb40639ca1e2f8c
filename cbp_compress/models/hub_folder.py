"""A local Hugging Face or timm model folder. No code from it runs, and nothing is fetched."""

import json
import re
import tempfile
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from torch import nn
from torch.utils._pytree import tree_leaves

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.files import read_text
from cbp_compress.models.checkpoint import read_checkpoint
from cbp_compress.models.layouts import State
from cbp_compress.models.measured_preprocessing import Transform, measure_preprocessing
from cbp_compress.models.weights import faults, fill
from cbp_compress.progress import Report
from cbp_compress.quiet import without_warnings

Config = dict[str, Any]
T = TypeVar("T")

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_DESCRIBES = re.compile(r"(config|modules|token|vocab).*\.json$|^(vocab|merges)\.txt$|\.(model|jinja)$")
_USUAL_CROP, _LEAST_CROP, _MOST_SIDE = 0.875, 0.25, 4096


def read_object(path: Path, kind: type[T]) -> T:
    """A JSON list or object. It is empty where there is no such file."""
    try:
        if not isinstance(found := json.loads(read_text(path)) if path.is_file() else kind(), kind):
            raise TypeError(f"it holds a {type(found).__name__}")
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a JSON {'object' if kind is dict else 'list'} ({first_line(error)}). Download it again."
        ) from error
    return found


def _json(path: Path) -> Config:
    return read_object(path, dict)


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


def folder_of(path: Path) -> Path | None:
    """The model folder that this is, or whose weights it is."""
    return path if path.is_dir() else path.parent if path.name in _WEIGHTS else None


def describing_files(folder: Path) -> list[Path]:
    """All that may shape the model beside its main weights: configs, the tokenizer, and the modules after it."""
    modules = (Path(str(x.get("path"))).name for x in read_object(folder / "modules.json", list) if isinstance(x, dict))
    inside = [path for name in filter(None, modules) for path in (folder / name).glob("*")]
    return sorted(x for x in [*inside, *folder.iterdir()] if x.is_file() and (x in inside or _DESCRIBES.search(x.name)))


def config_of(path: Path) -> Config:
    """The config of its model folder. Empty unless that names an architecture."""
    if not (folder := folder_of(path)):
        return {}
    config = _json(folder / "config.json")
    known = "architecture" in config or "model_type" in config
    inside = _json(folder / "processor_config.json").get("feature_extractor")  # where newer releases keep it
    return config | {"preprocessor": _json(folder / "preprocessor_config.json") or inside or {}} if known else {}


def arch_of(config: Config) -> str:
    return f"transformers {config['model_type']}" if _is_transformers(config) else f"timm {config['architecture']}"


def _is_transformers(config: Config) -> bool:
    return "architecture" not in config


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"This model needs {name} ({first_line(error)}). Run: pip install {name}") from error


def _wraps_timm(config: Config) -> bool:
    """timm would then fetch what the config names."""
    inner = [value for key, value in config.items() if isinstance(value, dict) and key.endswith("config")]
    asked = (
        str(config.get("model_type")).startswith("timm") or config.get("use_timm_backbone") or config.get("backbone")
    )
    return bool(asked) or any(map(_wraps_timm, inner))


def build(config: Config, auto: str = "AutoModelForImageClassification") -> nn.Module:
    """Not yet filled."""
    module = library("transformers" if _is_transformers(config) else "timm")
    try:
        if _is_transformers(config):
            # These could name code to fetch: a model's own, or a kernel's.
            risky = re.compile("preprocessor|task|inputs|steps|reshaped|auto_map|.*implementation.*|model_type")
            options = {key: value for key, value in config.items() if not risky.fullmatch(key)}
            if "quantization_config" in config or _wraps_timm(config):
                raise ValueError("it is quantized already, or wraps another library's model")
            built = module.AutoConfig.for_model(config["model_type"], **options)
            made = getattr(module, auto).from_config(built, trust_remote_code=False, attn_implementation="eager")
        else:
            options = {key: config[key] for key in ("num_classes", "global_pool") if key in config}
            options |= config.get("model_args", {})
            if not module.is_model(config["architecture"]) or re.search("[:/]", config["architecture"]):
                raise ValueError("timm has no such architecture")
            if any(re.search("pretrained|checkpoint|cache", key) for key in options):
                raise ValueError("its model_args name other files")
            made = module.create_model(config["architecture"], pretrained=False, **options)
    except Exception as error:  # those libraries raise many kinds
        raise InputError(
            f"{arch_of(config)} cannot be built ({first_line(error)}). No code from the folder "
            "is run: upgrade the library, give --arch file.py:factory, or use the Python API."
        ) from error
    assert isinstance(made, nn.Module)
    return made.float()


def fill_renamed(model: nn.Module, state: State, arch: str) -> None:
    """As `fill`. transformers saves some models under other names than they have in memory, and knows the way back."""
    own: Any = model
    if getattr(getattr(model, "base_model", None), "pooler", True) is None:  # older taggers were saved with one
        state = {key: x for key, x in state.items() if "pooler" not in key.split(".")}
    if faults(model, state) and any(base.__name__ == "PreTrainedModel" for base in type(model).__mro__):
        library("transformers").logging.disable_progress_bar()
        loaded, found = type(own).from_pretrained(
            None, config=own.config, state_dict=dict(state), output_loading_info=True, ignore_mismatched_sizes=True
        )
        if not any(found.values()):
            model.load_state_dict(loaded.state_dict())
            return
        if all(key.startswith("classifier") for key in found["missing_keys"]) and found["missing_keys"]:
            raise InputError(
                f"This {arch} has no classifier. For its embeddings, name the bare model in the config's architectures."
            )
    fill(model, state, arch)


def class_names(config: Config) -> tuple[str, ...]:
    names = config.get("id2label") or config.get("label_names") or ()
    if isinstance(names, Mapping):
        names = [names.get(str(index), "") for index in range(len(names))]
    return () if all(re.fullmatch(r"LABEL_\d+", str(name)) for name in names) else tuple(map(str, names))


def is_multi_label(config: Config) -> bool:
    return config.get("problem_type") == "multi_label_classification"


def _check_sizes(about: Any) -> None:
    """The library would make an image of any size that the folder names."""
    for key in filter(re.compile("size|pct").search, about):
        for number in tree_leaves(about[key]):
            if isinstance(number, int | float) and number and not _LEAST_CROP <= number <= _MOST_SIDE:
                raise ValueError(f"its {key} is {number}")


def _timm_transform(cfg: Config) -> Transform:
    data = library("timm.data")
    transform = data.create_transform(**data.resolve_data_config(pretrained_cfg=cfg))
    return lambda image: transform(image).numpy()


def _processor_transform(config: Config) -> Transform:
    """From copies of the two files, without the keys that name code."""
    about = {key: value for key, value in config["preprocessor"].items() if key != "auto_map"}
    with tempfile.TemporaryDirectory() as folder, without_warnings():
        if "model_type" in config:
            Path(folder, "config.json").write_text(json.dumps({"model_type": config["model_type"]}))
        Path(folder, "preprocessor_config.json").write_text(json.dumps(about))
        processor = library("transformers").AutoImageProcessor.from_pretrained(folder, trust_remote_code=False)
    return lambda image: processor(image, return_tensors="pt")["pixel_values"][0].numpy()


def timm_preprocessing(cfg: Any, report: Report) -> Preprocessing | None:
    if not (isinstance(cfg, dict) and {"input_size", "mean", "std"} <= cfg.keys()):
        return None
    _check_sizes(cfg)
    if find_spec("timm"):
        return measure_preprocessing(_timm_transform(cfg), cfg["input_size"][0], report)
    # Weights with torchvision's keys load without timm.
    report("Without timm, the preprocessing is read from the config and not checked against the library's own.")
    (*_, height, width), kind = cfg["input_size"], "bicubic" if cfg.get("interpolation") == "bicubic" else "bilinear"
    resize = max(height, int(height / (cfg.get("crop_pct") or _USUAL_CROP)))
    return Preprocessing(height, resize, cfg["mean"], cfg["std"], kind, width, stretch=cfg.get("crop_mode") == "squash")


def preprocessing_of(config: Config, report: Report) -> Preprocessing | None:
    try:
        if not config.get("preprocessor"):
            return timm_preprocessing(config.get("pretrained_cfg", config), report)
        _check_sizes(config["preprocessor"])
        return measure_preprocessing(_processor_transform(config), config.get("num_channels", 3), report)
    except Exception as error:  # those libraries raise many kinds
        report(f"The folder's preprocessing is of a form that is not known here ({first_line(error)}).")
        return None
