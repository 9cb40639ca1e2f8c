"""The self-contained C folder: the runtime's sources beside a model.cbp."""

from pathlib import Path

import numpy as np

from cbp_compress.errors import InputError
from cbp_compress.exporters.cbp_file import save_cbp
from cbp_compress.files import StrPath, write_whole
from cbp_compress.packing.packed_model import Node, PackedModel, PackedTensor

SOURCES = Path(__file__).with_name("c")

# The operators of lower.c, and the inputs of each that must be stored tensors.
OPERATORS = {
    "Conv": (1, 2),
    "Gemm": (1, 2),
    "Add": (),
    "Mul": (),
    "Relu": (),
    "Clip": (1, 2),
    "MaxPool": (),
    "AveragePool": (),
    "ReduceMean": (1,),
    "Reshape": (1,),
    "Slice": (1, 2, 3, 4),
    "Pad": (1, 2),
    "Gather": (1,),
    "Concat": (),
    "Unsqueeze": (1,),
}


def _odd_form(node: Node, stored: dict[int, PackedTensor]) -> str | None:
    """How the node's attributes and parameters go beyond what lower.c takes."""

    def numbers(index: int) -> list[float]:
        return list(stored[index].values().flat) if index in stored else []

    get = node.attributes.get
    match node.op:
        case "Conv" if len(stored[1].shape) != 4 or get("auto_pad", "NOTSET") != "NOTSET":
            return "that is not 2D with explicit padding"
        case "Gemm" if get("transA") or (get("transB"), get("alpha", 1), get("beta", 1)) != (1, 1, 1):
            return "that is no Linear layer"
        case "MaxPool" | "AveragePool" if len(node.outputs) > 1 or np.size(get("kernel_shape", ())) != 2:
            return "that is not 2D, or gives indices"
        case "ReduceMean" if sorted(axis % 4 for axis in numbers(1)) != [2, 3]:
            return "over other axes than height and width"
        case "Reshape" if len(numbers(1)) != 2 or numbers(1)[0] != -1:
            return "that does not flatten"
        case "Slice" if min(numbers(4), default=1) < 0 or not all(axis % 4 for axis in numbers(3) or [0]):
            return "of the batch, or backwards"
        case "Pad" if get("mode", "constant") != "constant" or any(numbers(2)) or len(numbers(1)) != 8:
            return "with anything but zeros around an image"
        case "Gather" if get("axis") != 1 or stored[1].shape != ():
            return "of anything but one channel"
        case "Unsqueeze" if numbers(1) != [1]:
            return "of another axis than channels"
        case "Concat" if get("axis") not in (1, -3):
            return "along another axis than channels"
        case "Mul" if not stored:
            return "of two activations"
        case "Add" | "Mul" if len(stored) > 1 or not all(map(_is_per_channel, stored.values())):
            return "with a tensor that is not per channel"
    return None


def _is_per_channel(tensor: PackedTensor) -> bool:
    count = tensor.count
    return count == 1 or tensor.shape in ((count,), (1, count), (count, 1, 1), (1, count, 1, 1))


def _lacking(node: Node, model: PackedModel) -> str | None:
    """The node's operator, with the form it has, if the runtime cannot run it."""
    if node.op not in OPERATORS:
        return node.op
    stored = {i: model.tensors[name] for i, name in enumerate(node.inputs) if name in model.tensors}
    parameters = {i for i, name in enumerate(node.inputs) if name and i in OPERATORS[node.op]}
    if node.op not in ("Add", "Mul") and set(stored) != parameters:
        return f"{node.op} with a computed parameter or a stored input"
    form = _odd_form(node, stored)
    return form and f"{node.op} {form}"


def check_supported(model: PackedModel) -> None:
    lacking = sorted({fault for node in model.nodes if (fault := _lacking(node, model))})
    if len(model.input_shape) != 3 or len(model.outputs) != 1:
        lacking.append("anything but one image in and one tensor out")
    if lacking:
        raise InputError(f"The C runtime cannot run this model. It lacks {', '.join(lacking)}. Use the ONNX file.")


def write_sources(folder: Path) -> None:
    for source in (*SOURCES.rglob("*.[ch]"), SOURCES / "Makefile"):
        write_whole(folder / source.relative_to(SOURCES), source.read_bytes())


def save_c(model: PackedModel, folder: StrPath) -> None:
    """Write the C runtime and model.cbp into a folder that builds with `make`."""
    check_supported(model)
    write_sources(Path(folder))
    save_cbp(model, Path(folder, "model.cbp"))
