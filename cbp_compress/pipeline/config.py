"""A run's settings, which are checked here once, and the first stage that each one affects."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from cbp_compress.errors import InputError

STAGES = ("load", "train", "verify", "pack", "export", "validate")
FORMATS = {
    "onnx": "model.onnx",
    "cbp": "model.cbp",
    "onnx-plain": "model-plain.onnx",
    "c": "c/model.cbp",
    "web": "web/model.cbp",
    "mcu": "mcu/model.cbp",
    "hub": "hub/onnx/model.onnx",
    "unpack": "unpack/unpack.js",
}
NEED_C = {"c", "web", "mcu"}
BUDGETS = ("epochs", "steps", "time")


def _affects(stage: str, default: Any = None) -> Any:
    return field(default=default, metadata={"stage": stage})


@dataclass(frozen=True)
class Config:
    # Files count by their content (see Run.sources), so they may move.
    checkpoint: str
    data: str | None = None
    labels: str | None = None
    classes: str | None = None
    arch: str | None = None
    revision: str | None = None

    key: str | None = _affects("load")
    output: str | None = _affects("load")
    label_column: str | None = _affects("load")
    size: int | tuple[int, int] | None = _affects("load")
    crop: bool | None = _affects("load")
    bgr: bool | None = _affects("load")
    resize: int | None = _affects("load")
    mean: tuple[float, ...] | None = _affects("load")
    std: tuple[float, ...] | None = _affects("load")
    scheme: str = _affects("load", "binary")
    keep: tuple[str, ...] = _affects("load", ())
    layer: tuple[str, ...] = _affects("load", ())
    max_bytes: int | None = _affects("load")
    max_download: int | None = _affects("load")
    target_drop: float | None = _affects("load")
    seed: int = _affects("load", 0)

    recipe: str = _affects("train", "fast")
    epochs: float | None = _affects("train")
    steps: int | str | None = _affects("train")
    fit: int | str | None = _affects("train")
    time: float | None = _affects("train")
    batch_size: int | None = _affects("train")
    lr: float | None = _affects("train")
    augment: bool = _affects("train", True)
    flip: bool | None = _affects("train")

    keep_as: str | None = _affects("pack")
    activations: str = _affects("export", "float32")

    # These change no stage's result. Gates are checked afresh against the recorded figures.
    format: tuple[str, ...] = ("onnx", "cbp")
    min_baseline: float | None = None
    max_cfs: float | None = None
    max_drop: float | None = None
    trust_pickle: bool = False
    device: str = "auto"
    precision: str = "auto"
    compile: bool = False
    workers: int | None = None

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        return cls(**values)

    def updated(self, given: Mapping[str, Any]) -> Self:
        """A new budget replaces the old one, of whatever kind."""
        budgets = [name for name in BUDGETS if name in given]
        if len(budgets) > 1:
            raise InputError(f"--{' and --'.join(budgets)} each set the budget. Give one of them.")
        cleared: dict[str, Any] = dict.fromkeys(BUDGETS) if budgets else {}
        return replace(self, **cleared | dict(given))

    def __post_init__(self) -> None:
        if self.has_limit and self.storage != "int8":
            raise InputError("With --max-bytes or --max-download, the widest layers are int8. Leave --keep-as out.")
        if self.max_download and self.target_drop:
            raise InputError("--max-download and --target-drop each set the download's size. Give one of them.")
        if self.is_coded and self.recipe == "paper":
            raise InputError("An entropy-coded file needs the fit, which the paper's recipe lacks. Leave --recipe out.")
        if self.target_drop and not self.data:
            raise InputError("--target-drop measures the loss on real inputs. Give --data, with or without labels.")
        if self.crop is False and self.resize:
            raise InputError("--no-crop resizes the whole image to --size, so --resize has no part. Leave one out.")

    @property
    def is_coded(self) -> bool:
        return bool(self.max_download or self.target_drop)

    @property
    def has_limit(self) -> bool:
        """Then each layer's bits are chosen, and the file takes the tight form."""
        return bool(self.max_bytes or self.is_coded)

    @property
    def byte_limits(self) -> dict[str, int]:
        limits = {"--max-bytes": self.max_bytes, "--max-download": self.max_download}
        return {flag: limit for flag, limit in limits.items() if limit}

    @property
    def storage(self) -> str:
        """Of the unconstrained layers."""
        return self.keep_as or ("float32" if self.recipe == "paper" and not self.has_limit else "int8")

    def changes_from(self, old: Self) -> dict[str, str]:
        """Each difference in words, to the stage that it affects."""
        return {
            f"--{f.name.replace('_', '-')} ({_shown(getattr(old, f.name))} to {_shown(getattr(self, f.name))})": stage
            for f in fields(self)
            if (stage := f.metadata.get("stage")) and getattr(old, f.name) != getattr(self, f.name)
        }

    @property
    def layer_schemes(self) -> dict[str, str]:
        return {pattern: scheme for pattern, _, scheme in (item.rpartition("=") for item in self.layer)}


def _shown(value: object) -> str:
    return "unset" if value in (None, ()) else ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
