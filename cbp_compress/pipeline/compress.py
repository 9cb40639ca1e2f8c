"""One call that takes any module through the pipeline."""

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import run_models
from cbp_compress.errors import InputError
from cbp_compress.exporters import load_cbp
from cbp_compress.exporters.engines import all_outputs
from cbp_compress.files import StrPath
from cbp_compress.hardware import local_hardware
from cbp_compress.method.layer_plan import check_module, check_patterns
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import check_storage, parse_scheme
from cbp_compress.packing.evaluation import Axes
from cbp_compress.packing.module_state import load_into
from cbp_compress.packing.pack import float_note
from cbp_compress.packing.packed_model import PackedModel, layer_name
from cbp_compress.packing.plain_module import plain_torch
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Caller, Context
from cbp_compress.pipeline.given import Given
from cbp_compress.pipeline.run import run
from cbp_compress.pipeline.stages.validate import opener_for
from cbp_compress.pipeline.torch_models import float_model
from cbp_compress.pipeline.verdict import verdict_on
from cbp_compress.progress import Report, silent
from cbp_compress.store import Store
from cbp_compress.tasks.values import Values
from cbp_compress.units import parse_bytes, parse_duration, parse_fit, parse_steps


@dataclass(frozen=True)
class Compressed:
    packed: PackedModel  # for the exporters
    model: nn.Module  # a copy of yours, on the CPU, with the packed weights
    error: float  # the worst output's squared error on held-out inputs, as a share of what varies between them
    bytes: int  # as a .cbp file
    schemes: dict[str, str]  # by layer
    repeat: dict[str, Any]  # the arguments that repeat this run, in place of `time`
    verdict: str = ""  # what was lost on the held-out inputs, in words


def _whole(name: str, value: Any, least: int) -> None:
    if value is not None and (not isinstance(value, Integral) or value < least):
        raise InputError(f"{name} must be a whole number of at least {least}, and is {value!r}.")


def _parsed(name: str, value: Any, parse: Any, unit: str = "") -> Any:
    try:
        return None if value is None else parse(f"{value:f}{unit}" if isinstance(value, Real) and unit else str(value))
    except ValueError as error:
        raise InputError(f"{name}={value!r} will not do: {error}.") from None


def _error(context: Context) -> float:
    """Whatever the task is."""
    values = context.task if isinstance(context.task, Values) else Values(quantities=context.task.quantities)
    opened = opener_for(context)
    files = {name: opened(context.store.path(name)) for name in ("model.cbp", "float.bin")}
    models, items = {name: values.predictor(partial(all_outputs, x)) for name, x in files.items()}, context.splits.val
    own, true = run_models(
        models, context.source.batches(items, range(len(items))), len(items), values.keep, values.unread
    ).values()
    return float(values.figures(own, None, true)["error"])


@plain_torch()
def compress(
    model: nn.Module | StrPath,
    inputs: Iterable[Any],
    scheme: str | None = None,
    *,
    max_bytes: int | str | None = None,
    max_download: int | str | None = None,
    time: float | str | None = None,
    steps: int | str | None = None,
    fit: int | str | None = None,
    keep: Sequence[str] = (),
    layer_schemes: Mapping[str, str] | None = None,
    keep_as: str = "int8",
    free_axes: Axes = (),
    activations: str = "float32",
    batch_size: int | None = None,
    seed: int = 0,
    device: str = "auto",
    preprocessing: Preprocessing | None = None,
    classes: Sequence[str] = (),
    precision: str = "auto",
    report: Report = silent,
) -> Compressed:
    """Choose the bits, fit, and distil from the float model's outputs. Your model is left as it is.

    Args:
        model: Any module, or the path of an ONNX file. Wrappers such as DataParallel come off, and computed weights
            become plain ones.
        inputs: Batches, without labels: each a tensor, a tuple of forward's arguments, or a dict of its keyword ones.
            An ONNX file takes numpy's arrays too, and a dict has its inputs' names.
        scheme: As for `CBP`. With `max_bytes` it is optional, and the narrowest that a layer may take.
        max_bytes: A limit on the .cbp file, such as 200_000 or "2MB", within which each layer's bits are chosen.
        max_download: A limit on the .cbp file, which is then entropy-coded. `max_bytes` still limits it when expanded.
        time: Seconds, or a text such as "10m", for the fit and training. Or give `steps`.
            By default 10 epochs, but at least 200 steps and at most 30 minutes.
        fit: How many inputs the fit takes, or 0 for none. By default it follows from the budget.
        free_axes: As for `CBP`. Axes in which the batches differ are free anyway.
        activations: "int8" calibrates them, for the C runtime.
        batch_size: Of training. By default 32, or 8 large items on a CPU. Under a time, a GPU takes more.
        precision: "float32" or "bfloat16", for the fit and training. By default the second where the device has it.
        report: Is called with each note, and with a `Progress` at each step.
    """
    is_a_file = isinstance(model, str | PathLike)
    if not is_a_file:
        check_module(model)
    check_storage(keep_as)
    check_patterns(keep := [keep] if isinstance(keep, str) else keep, layer_schemes := layer_schemes or {})
    for name, value, least in (("batch_size", batch_size, 2), ("seed", seed, 0)):
        _whole(name, value, least)
    faults = {
        "Give a scheme, such as 'ternary', or max_download or max_bytes.": scheme is None
        and not (max_bytes or max_download),
        "time and steps each set the budget. Give one of them.": time and steps,
        "activations can be 'float32' or 'int8'.": activations not in ("float32", "int8"),
        "report must be a function of one argument, such as print.": not callable(report),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise InputError(fault)
    for each in (scheme or "binary", *layer_schemes.values()):
        parse_scheme(each)
    config = Config(
        str(model) if is_a_file else "module",
        data="inputs",
        scheme=scheme or "binary",
        keep=tuple(keep),
        layer=tuple(f"{pattern}={each}" for pattern, each in layer_schemes.items()),
        max_bytes=_parsed("max_bytes", max_bytes, parse_bytes, "B"),
        max_download=_parsed("max_download", max_download, parse_bytes, "B"),
        seed=int(seed),
        steps=_parsed("steps", steps, lambda text: Schedule(*parse_steps(text)).argument),
        fit=_parsed("fit", fit, lambda text: Schedule(*parse_fit(text)).argument),
        time=_parsed("time", time, parse_duration, "s"),
        batch_size=batch_size and int(batch_size),
        keep_as=keep_as,
        activations=activations,
        format=("cbp",),
    )
    hardware = local_hardware(str(device), precision)
    given = Given.of(model if isinstance(model, nn.Module) else Path(model), inputs, free_axes, preprocessing, classes)
    caller = Caller(
        report,
        [name for name, x in (("scheme", scheme), ("batch_size", batch_size)) if x],
        given=given,
        hardware=hardware,
    )
    with tempfile.TemporaryDirectory(prefix="cbp-compress-") as folder:
        done = run(config, Store(Path(folder), resumes=False), caller)
        context, packed = Context(done, caller, given.data), load_cbp(Path(folder, "model.cbp"))
        error, module = _error(context), float_model(context)
    load_into(module, packed)
    if given.model and packed.metadata.inputs:
        module.__class__ = type(module).__bases__[0]  # without the forward that takes them in order

    verdict, size = verdict_on(done, done.stages["validate"]), done.stages["export"]["formats"]["cbp"]["bytes"]
    advice = "Give a larger max_download." if max_download else f"max_download={size} does better at the same size."
    for note in filter(None, [float_note(packed), f"LARGE LOSS: {verdict.text} {advice}" * verdict.warning]):
        warnings.warn(note, stacklevel=3)
    widths, planned = done.stages["train"]["choice"].get("widths", {}), done.stages["load"]["layers"]
    schemes = {layer["name"]: layer["scheme"] or keep_as for layer in planned}
    schemes |= {layer_name(key): name for key, name in widths.items() if config.has_limit}
    return Compressed(packed, module, error, size, schemes, done.stages["train"]["arguments"], verdict.text)
