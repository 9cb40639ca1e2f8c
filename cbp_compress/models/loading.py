"""From a checkpoint, or the name of torchvision weights, to a float model with its preprocessing."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
import torchvision
from torch import nn

from cbp_compress.data.outputs import MULTI_LABEL
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import CBPError, InputError, first_line, suggest
from cbp_compress.files import sha256
from cbp_compress.models import catalogue, hub_folder
from cbp_compress.models.factory import build_from_factory
from cbp_compress.models.generating import reshaped, untie_head
from cbp_compress.models.hub_families import CTC, FAMILIES
from cbp_compress.models.hub_tasks import (
    DENSE,
    IMAGE_CLASSES,
    IMAGE_EMBEDDING,
    SPANS,
    TEXT_EMBEDDING,
    TextSide,
    adapt,
    auto_class,
    sentence_steps,
    task_of,
    text_side,
)
from cbp_compress.models.layouts import State, from_mmpretrain, with_plain_weights
from cbp_compress.models.recognise import recognise, without_auxiliary_heads
from cbp_compress.models.token_tables import take_tables_apart
from cbp_compress.models.weights import check_learnt_values, check_values, faults, fill, find_weights
from cbp_compress.packing.packed_model import Metadata
from cbp_compress.packing.plain_module import bake_weights, plain_copy
from cbp_compress.packing.to_onnx.graph import MOST_BYTES
from cbp_compress.progress import Report, silent

_RESHAPED = (*FAMILIES, SPANS)  # the others keep their tables whole, as the C runtime reads them

PICKLED = "pickled module"


@dataclass(frozen=True)
class FloatModel:
    module: nn.Module
    arch: str  # a known name, a factory, PICKLED, or a library's name for it
    preprocessing: Preprocessing
    guessed: bool = True  # the preprocessing is recorded nowhere
    classes: tuple[str, ...] = ()
    config: hub_folder.Config = field(default_factory=dict)  # what builds it, if a library does
    text: TextSide | None = None  # in place of the preprocessing
    is_multi_label: bool = False
    knows_scaling: bool = False  # of its pixels, though the rest of the preprocessing is guessed
    own_names: Metadata | None = None  # if it keeps all its inputs and outputs as they are, as an ONNX file does
    rate: int = 0  # of its sound, if that is stated
    notes: tuple[str, ...] = ()  # that go with the verdict

    @property
    def class_kind(self) -> str:
        """Of a library's classifier."""
        return MULTI_LABEL if self.is_multi_label else "logits"

    @property
    def has_no_convention(self) -> bool:
        """Not even its architecture suggests how its images are prepared."""
        return self.guessed and not self.knows_scaling and self.arch not in catalogue.names()

    @property
    def task(self) -> str:
        return str(self.config.get("task", IMAGE_CLASSES))


def _named_weights(source: str) -> tuple[str, Any]:
    """The architecture and weights that "ResNet50_Weights.IMAGENET1K_V2" or "resnet50" stands for."""
    known = {}
    for name in torchvision.models.list_models(torchvision.models):
        enum = torchvision.models.get_model_weights(name)
        known[name] = (name, enum.DEFAULT)
        known |= {f"{enum.__name__}.{label}": (name, weights) for label, weights in enum.__members__.items()}
    if source not in known:
        hint = "" if re.search(r"[/\\]", source) else suggest(source, known)
        raise InputError(f"{source} is neither a file nor the name of torchvision weights.{hint} Check the path.")
    return known[source]


def _fetch(weights: Any) -> Any:
    try:
        return weights.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except (OSError, RuntimeError) as error:
        raise CBPError(
            f"torchvision could not fetch {weights} ({first_line(error)}). "
            f"Check the network, or download {weights.url} and give that file."
        ) from error


def _published_as(arch: str, path: Path) -> Any:
    """The torchvision weights that this file is, if any: their URLs end in the start of their SHA-256."""
    digest = sha256(path)
    return next((w for w in catalogue.published(arch) if digest.startswith(Path(w.url).stem.split("-")[-1])), None)


def _own_preprocessing(module: nn.Module, report: Report) -> Preprocessing:
    if found := hub_folder.timm_preprocessing(getattr(module, "pretrained_cfg", None), report):
        return found
    return Preprocessing()


def _build_known(arch: str, state: State, report: Report) -> tuple[nn.Module, Preprocessing]:
    if arch not in catalogue.names():
        raise InputError(
            f"'{arch}' is no known architecture.{suggest(arch, catalogue.names())} "
            "Give a torchvision name, file.py:factory or package.module:factory."
        )
    state = with_plain_weights(state)
    if renamed := from_mmpretrain(state):
        state = renamed
        report("The layout is mmpretrain's: its neck is taken for global average pooling.")
    needed = without_auxiliary_heads(state)
    if len(needed) < len(state):
        report("Left out the auxiliary heads: inference does not use them.")
    needed, head = catalogue.respelled(arch, needed)
    if head and "." in head:
        report(f"The head's only layer is {head}: whatever else it holds is taken for dropout.")
    module, preprocessing, small = catalogue.build(arch, needed)
    fill(module, needed, arch)
    if small:
        report("The 3×3 stem was read as CIFAR-style: stride 1, and no max-pool after it.")
    if arch.startswith("fastai_"):
        report("The layout is fastai's: its head is taken for the usual one, with maximum and mean pooling.")
    if getattr(module, "transform_input", False):
        report(f"Using transform_input=True, as torchvision's weights do. --arch {arch}_raw turns it off.")
    return module, preprocessing


def build_model(arch: str, state: State, report: Report = silent) -> tuple[nn.Module, Preprocessing]:
    """A known architecture or a factory's, filled with `state`."""
    if ":" not in arch:
        return _build_known(arch, state, report)
    module = build_from_factory(arch, state).float()
    if faults(module, state):  # one of the two may have computed weights where the other has plain ones
        module, state = bake_weights(module), with_plain_weights(state)
    hub_folder.fill_renamed(module, state, arch)
    return bake_weights(module.eval()), _own_preprocessing(module, report)


def _reshaped(module: nn.Module, config: hub_folder.Config, state: State | None = None) -> nn.Module:
    if config["task"] in FAMILIES:
        return reshaped(module, config["task"], config["inputs"], state)
    take_tables_apart(module)
    return adapt(module, config, {})


def build_from_config(config: hub_folder.Config, state: State) -> nn.Module:
    if (task := config.get("task", IMAGE_CLASSES)) == CTC:  # masking is for training, and only some store its vector
        config = config | {"mask_time_prob": 0.0, "mask_feature_prob": 0.0}
        state = {key: tensor for key, tensor in state.items() if not key.endswith("masked_spec_embed")}
    module, arch = hub_folder.build(config, auto_class(task)), hub_folder.arch_of(config)
    if task in _RESHAPED:
        untie_head(module, state)
        if config.get("reshaped"):  # the state is a run's own
            fill(module := _reshaped(module, config, state), state, arch)
            return module
        hub_folder.fill_renamed(module, state, arch)
        return _reshaped(module, config)
    dense = {key: tensor for key, tensor in state.items() if key.startswith(f"{DENSE}.")}
    hub_folder.fill_renamed(module, {key: state[key] for key in state if key not in dense}, arch)
    return adapt(module, config, dense)


def _from_folder(
    path: Path, config: hub_folder.Config, state: State, trust_pickle: bool, report: Report, heads: Collection[str]
) -> FloatModel:
    folder, arch, classes = (
        path if path.is_dir() else path.parent,
        hub_folder.arch_of(config),
        hub_folder.class_names(config),
    )
    task = task_of(folder, config, state, heads) if "model_type" in config else IMAGE_CLASSES
    if task not in (IMAGE_CLASSES, IMAGE_EMBEDDING):
        steps, dense = sentence_steps(folder, trust_pickle) if task == TEXT_EMBEDDING else ([], {})
        with torch.device("meta"):
            text = text_side(folder, config, hub_folder.build(config, auto_class(task)), task)
        config = config | {"task": task, "inputs": list(text.inputs), "steps": steps}
        module, config = build_from_config(config, state | dense).eval(), config | {"reshaped": task in _RESHAPED}
        return FloatModel(module, arch, Preprocessing(), False, classes, config, text)
    config, recorded, size = (
        config | {"task": task},
        hub_folder.preprocessing_of(config, report),
        config.get("image_size", 224),
    )
    fallback = Preprocessing(size, size) if isinstance(size, int) and size != 224 else Preprocessing()
    return FloatModel(
        build_from_config(config, state).eval(), arch, recorded or fallback, not recorded, classes, config
    )


def check_config(folder: Path, heads: Collection[str]) -> None:
    """Refuses a model that cannot be taken, by its folder without its weights."""
    config = hub_folder.config_of(folder)
    architecture = str(next(iter(config.get("architectures") or [""]), ""))
    # A class of the user's own may yet turn out to be an image classifier, by its weights.
    if "model_type" not in config or not (
        "auto_map" in config or hasattr(hub_folder.library("transformers"), architecture)
    ):
        return
    task = task_of(folder, config, {}, heads)
    with torch.device("meta"):
        weights = sum(x.numel() for x in hub_folder.build(config, auto_class(task)).parameters())
    if 4 * weights > MOST_BYTES:
        raise InputError(
            f"This model has {weights:,} weights. The float model is measured as an ONNX file, which holds "
            f"{MOST_BYTES // 4:,} at most. Choose a smaller one."
        )


def _is_recognised(state: State) -> bool:
    try:
        return bool(recognise(state))
    except InputError:
        return False


def load_model(
    source: str,
    arch: str | None = None,
    key: str | None = None,
    trust_pickle: bool = False,
    report: Report = silent,
    heads: Collection[str] = (),
) -> FloatModel:
    """`heads` are as for hub_tasks.task_of."""
    loaded = _load(source, arch, key, trust_pickle, report, heads)
    check_learnt_values(loaded.module)
    return replace(loaded, is_multi_label=hub_folder.is_multi_label(hub_folder.config_of(Path(source))))


def _load(
    source: str, arch: str | None, key: str | None, trust_pickle: bool, report: Report, heads: Collection[str]
) -> FloatModel:
    path, weights = Path(source), None
    if not path.exists():
        named_arch, weights = _named_weights(source)
        arch = arch or named_arch
    found = find_weights(_fetch(weights) if weights else hub_folder.read_weights(path, trust_pickle), key, report)
    check_values(found.state)
    config = hub_folder.config_of(path)
    if config and arch is None and (path.is_dir() or not _is_recognised(found.state)):
        return _from_folder(path, config, found.state, trust_pickle, report, heads)
    recorded, classes = hub_folder.preprocessing_of(config, report) if config else None, hub_folder.class_names(config)
    if found.module is not None and arch is None:
        module, arch = plain_copy(found.module), PICKLED
        try:
            preprocessing = catalogue.build(recognise(found.state), with_plain_weights(found.state))[1]
        except InputError:
            preprocessing = _own_preprocessing(module, report)
    else:
        arch = arch or recognise(found.state)
        module, preprocessing = build_model(arch, found.state, report)
        options = {catalogue.from_transforms(w) for w in catalogue.published(arch)}
        if weights := weights or (_published_as(arch, path) if options and path.is_file() else None):
            report(f"These are torchvision's {weights}.")
            preprocessing = catalogue.from_transforms(weights)
        elif len(options) > 1 and preprocessing in options:
            report(f"torchvision's {arch} weights differ in their preprocessing: assuming that of the first.")

    preprocessing = recorded or preprocessing
    stem = catalogue.stem_of(module)
    if stem is not None and stem[1].in_channels == 1 and preprocessing.channels == 3:
        preprocessing = preprocessing.grey()
    known = recorded or weights or hasattr(module, "pretrained_cfg")
    return FloatModel(module.eval(), arch, preprocessing, not known, classes)
