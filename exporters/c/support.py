"""Whether the C runtime runs a model. The runtime itself is asked, so the answer cannot drift from it."""

import re
import tempfile
import warnings
from pathlib import Path

from cbp_compress.errors import CBPError, InputError
from cbp_compress.exporters.c.build import SOURCES, can_build, planner
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import FREE, PackedModel
from cbp_compress.progress import Report


def _refused_form(model: PackedModel) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.cbp").write_bytes(to_bytes(model.expanded()))
        answer = planner().run("cbp-check", str(Path(folder, "model.cbp"))).strip()
    if not answer.isdigit():
        return None if answer == "runs" else "room for a model of this size, or with such inputs and outputs"
    node = model.nodes[int(answer)]
    shapes = [str(model.tensors[name].shape) if name in model.tensors else "activation" for name in node.inputs if name]
    attributes = "".join(f", {name} {value}" for name, value in node.attributes.items())
    return f"this form of {node.op} (node {answer}, of {' and '.join(shapes)}{attributes})"


def check_supported(model: PackedModel, report: Report = lambda note: warnings.warn(str(note), stacklevel=4)) -> None:
    if model.is_own_graph or model.metadata.is_a_folder:
        raise InputError("Only onnxruntime runs this model, and the C runtime does not. Use --format onnx or unpack.")
    table = SOURCES / ("planning/tokens/lower.c" if model.is_transformer else "planning/lower.c")
    known = re.findall(r'\{"(\w+)", (?:lower_|OP_)', table.read_text("utf-8"))
    lacking: str | None = ", ".join(sorted({node.op for node in model.nodes} - set(known)))
    if lacking and model.is_transformer:
        lacking += " in a network that has MatMul, LayerNormalization, Erf, Pow, Sqrt or integer inputs"
    if not model.is_transformer and (model.more_inputs or FREE in model.input_shape):
        lacking = "several inputs and free sizes in a convolutional network"
    unchecked = "Only the operators' names were checked against the C runtime, so cbp_open may yet refuse this model."
    if not lacking and not can_build():
        report(f"{unchecked} There is no make or no C compiler here.")
    elif not lacking:
        try:
            lacking = _refused_form(model)
        except InputError:
            raise
        except CBPError as error:  # CC may be a cross-compiler
            report(f"{unchecked} {error}")
    if lacking:
        raise InputError(f"The C runtime cannot run this model. It lacks {lacking}. Use the ONNX file.")
