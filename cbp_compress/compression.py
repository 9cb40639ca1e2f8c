"""One call that does for any module what the command does for a classifier."""

import copy
import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from cbp_compress.budget.clock import UNLIMITED, Clock
from cbp_compress.budget.limits import Limits
from cbp_compress.budget.phases import Compression, repeating_fit
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.errors import CBPError, InputError
from cbp_compress.files import StrPath
from cbp_compress.hardware import local_hardware
from cbp_compress.method.layer_plan import PlannedLayer, check_module, check_onnx_size, plan_layers
from cbp_compress.method.recipes import FAST
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import check_storage
from cbp_compress.models.from_onnx.convert import convert
from cbp_compress.models.from_onnx.module import OnnxNetwork
from cbp_compress.models.from_onnx.reading import OnnxFile, read_onnx_file
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.evaluation import Axes, axis_pairs, check_view, output_names, try_model
from cbp_compress.packing.module_state import load_into
from cbp_compress.packing.pack import float_note, pack_model, try_export
from cbp_compress.packing.packed_model import Metadata, PackedModel, layer_name
from cbp_compress.packing.plain_module import plain_copy, plain_torch, with_forward
from cbp_compress.packing.ranges import calibrated
from cbp_compress.packing.sizes import measure_sizes, over_a_limit
from cbp_compress.packing.tighten import entropy_coded
from cbp_compress.progress import Report, silent
from cbp_compress.tasks.output_loss import OutputLoss
from cbp_compress.training.feeds import TensorFeed
from cbp_compress.training.given_batches import GivenBatches, read_batches, read_named_batches
from cbp_compress.training.judge import judge_outputs
from cbp_compress.training.trainer import Job
from cbp_compress.units import parse_bytes, parse_duration, parse_fit, parse_steps

_EPOCHS, _SECONDS, _FEWEST_STEPS = 10, 1800.0, 200
_BATCH = 4, 64  # the least and the most, unless it is given
_CALIBRATION_INPUTS = 256


@dataclass(frozen=True)
class Compressed:
    packed: PackedModel  # for the exporters
    model: nn.Module  # a copy of yours, on the CPU, with the packed weights
    error: float  # the outputs' squared error on held-out inputs, as a share of their variance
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


def _from_module(model: Any, inputs: Iterable[Any]) -> tuple[nn.Module, GivenBatches, Metadata]:
    original = plain_copy(model)
    given = read_batches(original, inputs, {x.dtype for x in model.parameters()})
    if not given.names:
        return original, given, Metadata()
    with_forward(original, lambda _, forward, *xs: forward(**dict(zip(given.names, xs, strict=True))))
    outputs = output_names(try_model(original, tuple(x[:2] for x in given.batches[0])))
    return original, given, Metadata(inputs=given.names, outputs=outputs)


def _from_onnx(file: OnnxFile, inputs: Iterable[Any], report: Report) -> tuple[nn.Module, GivenBatches, Metadata]:
    given = read_named_batches(file.inputs, inputs)
    network = convert(file, tuple(x[:2] for x in given.batches[0]), report)
    return OnnxNetwork(network).eval(), given, network.metadata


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
        batch_size: By default that of the first batch, from 4 to 64.
        report: Is called with each note, and with a `Progress` at each step.
    """
    file = read_onnx_file(Path(model)) if isinstance(model, str | PathLike) else None
    if not file:
        check_module(model)
    check_storage(keep_as)
    for name, value, least in (("batch_size", batch_size, 1), ("seed", seed, 0)):
        _whole(name, value, least)
    in_place, download = (
        _parsed("max_bytes", max_bytes, parse_bytes, "B"),
        _parsed("max_download", max_download, parse_bytes, "B"),
    )
    seconds, counted = _parsed("time", time, parse_duration, "s"), _parsed("steps", steps, parse_steps)
    (fit_size, cuts), has_limit = _parsed("fit", fit, parse_fit) or (None, ()), bool(in_place or download)
    faults = {
        "Give a scheme, such as 'ternary', or max_download or max_bytes.": scheme is None and not has_limit,
        "time and steps each set the budget. Give one of them.": seconds and counted,
        "With max_bytes or max_download, layers are kept as int8. Leave keep_as out.": has_limit and keep_as != "int8",
        "activations can be 'float32' or 'int8'.": activations not in ("float32", "int8"),
        "report must be a function of one argument, such as print.": not callable(report),
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise InputError(fault)
    scheme, hardware = scheme or "binary", local_hardware(str(device))
    original, given, metadata = _from_onnx(file, inputs, report) if file else _from_module(model, inputs)
    batches = given.batches
    example = tuple(x[:2] for x in batches[0])
    check_view(preprocessing, example)
    free = axis_pairs(free_axes, example) | given.free_axes

    def planned(unread: Collection[str] = ()) -> list[PlannedLayer]:
        return plan_layers(original, example, scheme or "binary", keep, layer_schemes or {}, has_limit, unread)

    plan, metadata = planned(), replace(metadata, preprocessing=preprocessing, classes=tuple(map(str, classes)))
    check_onnx_size(original, plan, keep_as)
    trial = try_export(original, example, [layer.key for layer in plan], free, metadata, warnings.warn)
    plan = planned({layer.key for layer in plan} - set(keys := trial.metadata.layers))
    sizes = measure_sizes(trial, [x.contiguous().numpy() for x in example] if has_limit else None)
    limits = Limits.checked(
        original, plan, sizes, scheme, activations == "int8", max_bytes=in_place, max_download=download
    )

    feed = TensorFeed(
        given.items(free), batch_size or min(_BATCH[1], max(_BATCH[0], len(batches[0][0]))), seed, hardware
    )
    usual = max(_FEWEST_STEPS, math.ceil(_EPOCHS * feed.count / feed.size))
    clock = None if counted else Clock(seconds or _SECONDS, UNLIMITED if seconds else usual)
    schedule = Schedule(*counted) if counted else Schedule(usual)
    job = Job(plan, FAST, schedule, OutputLoss.for_values(original, example), keep_as == "int8", seed=seed)
    student = hardware.place(copy.deepcopy(original), example)
    compression = Compression(student, job, hardware, limits, fit_size, cuts, clock, report)
    fit_size = compression.plan(feed)
    trainer = compression.trainer(feed)
    trainer.run(report=report, clock=clock)

    original.load_state_dict(student.state_dict())
    tight = sizes.scale_type if has_limit else None
    packed = pack_model(original, example, trainer.cbp.tensors(), keys, keep_as, metadata, free, tight)
    packed = entropy_coded(packed) if download else packed
    if activations == "int8" and not packed.is_transformer:
        calibration = feed.calibration(_CALIBRATION_INPUTS)
        packed = calibrated(packed, ([x.cpu().contiguous().numpy() for x in batch] for batch in calibration))
    if excess := over_a_limit(packed, in_place, download):
        raise CBPError(f"The model came to {excess}. Call again with a limit that is a little lower.")
    load_into(original, packed)
    size = len(to_bytes(packed))
    judged = judge_outputs(original, trainer.loss.teachers[0], feed.held_out(), bool(preprocessing or classes))
    if given.names and not file:
        original.__class__ = type(original).__bases__[0]  # without the forward that takes them in order
    advice = "Give a larger max_download." if download else f"max_download={size} does better at the same size."
    for note in filter(None, [float_note(packed), f"LARGE LOSS: {judged.text} {advice}" * judged.is_large]):
        warnings.warn(note, stacklevel=3)
    schemes = {layer_name(x.key): x.scheme.name if x.scheme else keep_as for x in trainer.cbp.plan}
    repeat = {"steps": trainer.cbp.schedule.argument, "fit": repeating_fit(fit_size, trainer)}
    return Compressed(packed, original, judged.error, size, schemes, repeat, judged.text)
