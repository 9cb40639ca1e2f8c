"""Finding the one state dict in a checkpoint, and fitting it to a model strictly."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.errors import InputError, some, suggest
from cbp_compress.models.layouts import State
from cbp_compress.packing.module_state import canonical_keys
from cbp_compress.progress import Report

_WRAPPERS = {"module", "_orig_mod", "_forward_module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}
_BOOKKEEPING = re.compile(
    r"(^|\.)(num_batches_tracked|n_averaged|total_ops|total_params)$|^(criterion|loss|loss_fn|loss_func)\."
)
_EMA = re.compile(r"(^|[._])ema([._]|$)", re.IGNORECASE)
_EMA_COUNTERS = {"initted", "step", "steps", "num_updates", "decay"}
_NOT_WEIGHTS = re.compile(r"optim|^opt$|sched|scaler|callbacks|rng", re.IGNORECASE)
# torchvision's DenseNet and ViT files predate the names in its models.
_RENAMED = (
    (re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])\."), r"\1\2."),
    (re.compile(r"(encoder_layer_\d+\.mlp)\.linear_1\."), r"\1.0."),
    (re.compile(r"(encoder_layer_\d+\.mlp)\.linear_2\."), r"\1.3."),
)


@dataclass(frozen=True)
class Found:
    state: State  # under plain keys
    module: nn.Module | None  # where the checkpoint held a whole one


def plain_keys(keys: Iterable[str]) -> dict[str, str]:
    """Each key that holds weights, to its name without wrappers and without the prefix that all share."""
    parts = {}
    for key in keys:
        *modules, leaf = key.split(".")
        name = ".".join([*(part for part in modules if part not in _WRAPPERS), leaf])
        for pattern, replacement in _RENAMED:
            name = pattern.sub(replacement, name)
        if not _BOOKKEEPING.search(name):
            parts[key] = name.split(".")
    columns = zip(*(name[:-1] for name in parts.values()), strict=False)
    shared = len(list(takewhile(lambda column: len(set(column)) == 1, columns)))
    return {key: ".".join(name[shared:]) for key, name in parts.items()}


def _candidates(held: Any, path: str = "") -> Iterator[tuple[str, State, nn.Module | None]]:
    """Every state dict inside `held`, with the dotted path to it."""
    if isinstance(held, nn.Module):
        yield path, dict(held.state_dict()), held
    elif hasattr(held, "__dict__") and not isinstance(held, Mapping | Tensor) and not path:  # such as fastai's Learner
        yield from _candidates({k: v for k, v in vars(held).items() if isinstance(v, nn.Module) and v.state_dict()})
    elif isinstance(held, list | tuple) and not path:
        yield from _candidates({str(index): item for index, item in enumerate(held)})
    elif isinstance(held, Mapping) and path.count(".") < 4:
        tensors = {k: v for k, v in held.items() if isinstance(k, str) and isinstance(v, Tensor)}
        if any(t.ndim > 1 and t.is_floating_point() for t in tensors.values()):
            yield path, tensors, None
        for key, value in held.items():
            if isinstance(key, str) and not _NOT_WEIGHTS.search(key):
                yield from _candidates(value, f"{path}.{key}".lstrip("."))


def _found(path: str, state: State, module: nn.Module | None) -> Found:
    names = plain_keys(state)
    if len(set(names.values())) < len(names):
        raise InputError(f"The checkpoint holds several networks under '{path}'. Choose one with --key.")
    return Found({plain: state[key] for key, plain in names.items()}, module)


def _choices(held: Any) -> dict[str, Found]:
    choices = {}
    for path, state, module in _candidates(held):
        # Lightning keeps an average beside the model, as one more attribute in the same state dict.
        averages = {key.split(".")[0] for key in state if module is None and _EMA.search(key.split(".")[0])}
        if module is None and (averages or _EMA.search(path)):
            state = {key: tensor for key, tensor in state.items() if key not in _EMA_COUNTERS}
        for name in sorted(averages):
            average = {key: state.pop(key) for key in list(state) if key.startswith(name + ".")}
            if average:
                choices[f"{path}.{name}".lstrip(".")] = _found(path, average, None)
        if state:
            choices[path] = _found(path, state, module)
    return choices


def _under(held: Any, key: str) -> Found:
    """The weights at a dotted path, which may go on into the state dict's own keys."""
    places = []
    for path, state, module in _candidates(held):
        if path == key:
            return _choices(held).get(key) or _found(path, state, module)
        prefix = key.removeprefix(path + ".") + "."
        if inside := {name: tensor for name, tensor in state.items() if name.startswith(prefix)}:
            return _found(key, inside, None)
        places += [path] if path else sorted({name.split(".")[0] for name in state})
    raise InputError(f"The checkpoint has no weights under '{key}'.{suggest(key, places)} It has {some(places, 8)}.")


def _same(a: State, b: State) -> bool:
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def find_weights(held: Any, key: str | None, report: Report) -> Found:
    if key is not None:
        return _under(held, key)
    choices = _choices(held)
    if not choices:
        raise InputError("The checkpoint holds no weights. Save it with torch.save(model.state_dict(), FILE).")
    # An average is what its script would ship, unless it lacks part of the model, such as the buffers.
    most = max(len(found.state) for found in choices.values())
    whole = [path for path, found in choices.items() if len(found.state) == most or not _EMA.search(path)]
    # A wrapper that is saved under "ema" holds the trained model too, beside its "ema_model".
    mentions = {path: sum(bool(_EMA.search(part)) for part in path.split(".")) for path in whole}
    taken, *rivals = [path for path in whole if mentions[path] == max(mentions.values())]
    if not all(_same(choices[taken].state, choices[rival].state) for rival in rivals):
        raise InputError(
            f"The checkpoint holds several sets of weights: {some([taken, *rivals], 8)}. Choose one with --key."
        )
    if others := [f"'{path}'" if path else "the top level" for path in choices if path != taken]:
        kind = "EMA weights" if _EMA.search(taken) else "weights"
        report(f"Took the {kind} under '{taken}', not those under {some(others)}. --key chooses.")
    elif taken:
        report(f"Took the weights under '{taken}'.")
    return choices[taken]


def check_values(state: State) -> None:
    if odd := [key for key, t in state.items() if t.is_quantized or t.is_meta or t.layout != torch.strided]:
        raise InputError(f"The checkpoint holds no dense float values for {some(odd)}. Give the float model.")
    # Strides of 0 let a few bytes pose as any number of values.
    if vast := [key for key, t in state.items() if t.numel() > max(t.untyped_storage().nbytes(), 1 << 24)]:
        raise InputError(f"The checkpoint claims far more values for {some(vast)} than it holds. Save it again.")
    _refuse_diverged([key for key, t in state.items() if t.is_floating_point() and t.float().isnan().any()])


def check_learnt_values(model: nn.Module) -> None:
    """Any other buffer may hold infinities, as a mask for attention does."""
    statistics = {key: x for key, x in model.named_buffers() if key.endswith(("running_mean", "running_var"))}
    _refuse_diverged([key for key, x in (dict(model.named_parameters()) | statistics).items() if x.isinf().any()])


def _refuse_diverged(keys: list[str]) -> None:
    if keys:
        raise InputError(
            f"The checkpoint has NaN or infinite values in {some(keys)}. Use one from before training diverged."
        )


def faults(model: nn.Module, state: State) -> dict[str, list[str]]:
    """What keeps `state` from fitting `model`, by kind. Empty when it fits."""
    own, tied = model.state_dict(), canonical_keys(model)
    keys = {plain: key for key, plain in plain_keys(own).items()}
    given = {tied[keys[plain]] for plain in state if plain in keys}
    found = {
        "missing keys": [plain for plain, key in keys.items() if tied[key] not in given],
        "extra keys": [plain for plain in state if plain not in keys],
        "other shapes": [
            f"{plain} {tuple(state[plain].shape)} for {tuple(own[key].shape)}"
            for plain, key in keys.items()
            if plain in state and state[plain].shape != own[key].shape
        ],
    }
    return {kind: names for kind, names in found.items() if names}


def describe(found: Mapping[str, list[str]]) -> str:
    return "; ".join(f"{kind}: {some(names)}" for kind, names in found.items())


def fill(model: nn.Module, state: State, arch: str) -> None:
    """Copy `state` into `model`, all of it or none."""
    if found := faults(model, state):
        raise InputError(
            f"The checkpoint does not fit {arch} ({describe(found)}). Check --arch, or pick the weights with --key."
        )
    own = model.state_dict()
    given = {key: state[plain] for key, plain in plain_keys(own).items() if plain in state}
    for key, values in given.items():
        own[key].copy_(values)
    if untied := [key for key, values in given.items() if not torch.equal(own[key], values.to(own[key].dtype))]:
        raise InputError(f"{arch} ties {some(untied)} to a weight that differs in the checkpoint. Check --arch.")
