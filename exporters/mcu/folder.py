"""A folder of C99 for firmware. The C runtime plans the model on the host, and its plan is written out as constants."""

import json
import math
import re
import tempfile
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from cbp_compress.errors import InputError
from cbp_compress.exporters.c.build import SOURCES, can_build, planner
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.cbp_file import save_cbp
from cbp_compress.exporters.own_files import write_export
from cbp_compress.files import StrPath
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import PackedModel

_HERE = Path(__file__).parent
_ARRAYS = ("offset", "limit", "multiplier", "bias", "numbers")
_FIELDS = "groups bits levels shift other_multiplier low high wide flag first channels start step spread"
_OVERREAD = 12  # see paired.h


def plan_of(model: PackedModel) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        save_cbp(model, Path(folder, "model.cbp"))
        return dict(json.loads(planner().run("cbp-emit", str(Path(folder, "model.cbp")))))


def _depth(step: dict[str, Any]) -> int:
    return int(math.prod(step["size"]) * step["in"][1] // step["groups"]) if step["weights"] else 0


def multiply_adds(plan: dict[str, Any]) -> int:
    return sum(_depth(step) * math.prod(step["out"][1:4]) for step in plan["steps"])


def _prepared(step: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: ("int32_t", step[name]) for name in _ARRAYS if step[name]}
    for name, spare in (("weights", _OVERREAD), ("table", 0)):
        if step[name]:
            arrays[name] = "uint8_t", list(bytes.fromhex(step[name]) + bytes(spare))
    step = step | {"levels": np.frombuffer(bytes.fromhex(step["levels"]), np.int8).tolist()}
    return step | {"arrays": arrays, "fields": {name: step[name] for name in _FIELDS.split() if np.any(step[name])}}


def _braced(values: Sequence[int]) -> str:
    lines = [", ".join(map(str, values[start : start + 20])) for start in range(0, len(values), 20)]
    return f"{{{lines[0]}}}" if len(lines) == 1 else "{\n" + textwrap.indent(",\n".join(lines), "    ") + "}"


def _literal(text: str) -> str:
    """All but letters, digits and spaces in octal, so that no name can end the string, or form a trigraph."""
    data = text.encode(errors="backslashreplace")
    return (
        '"'
        + "".join(chr(byte) if re.fullmatch(rb"[\w ,.-]", bytes([byte])) else f"\\{byte:03o}" for byte in data)
        + '"'
    )


def identifier(text: str) -> str:
    """A name for C and for make, that is none of the folder's own."""
    name = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:48]
    return name if re.fullmatch(r"(?!(main|board.*|cbp.*)$)[a-z]\w*", name) else f"model_{name}".rstrip("_")


def check_firmware(model: PackedModel) -> None:
    if model.is_transformer:
        raise InputError(
            "Firmware is for convolutional and fully connected networks without LayerNorm or GELU. "
            "Use --format c for this model."
        )


def _input_values(model: PackedModel, step: float, zero: int) -> dict[str, Any]:
    """An image comes as pixels, and any other input as the network's own bytes."""
    channels, *sides = model.input_shape
    sizes = dict(zip(("channels", "height", "width"), (channels, *[1, 1, *sides][-2:]), strict=True))
    if (view := model.metadata.preprocessing) is None:
        return sizes | {"tables": None}
    # As cbp_run rounds its input, and in float32 as it does.
    inputs = view.normalise(np.arange(256).repeat(channels).reshape(1, 1, 256, channels))[0, :, 0]
    tables = (inputs * np.float32(1 / step) + np.float32(zero + 0.5)).clip(0, 255)
    return sizes | {"bgr": view.bgr, "tables": tables.astype(int).tolist()}


def save_mcu(model: PackedModel, folder: StrPath, name: str = "model") -> None:
    """Write NAME.c, NAME.h, the kernels that they use, and an example that `make` builds into firmware.elf."""
    check_firmware(model)
    if not model.ranges:
        raise InputError('Firmware needs calibrated activations. Give compress activations="int8".')
    if not can_build():
        raise InputError(
            "The firmware is planned by the C runtime, which needs make and a C compiler for this machine. "
            "Install them."
        )
    model = model.expanded()  # firmware reads its weights where they lie
    check_supported(model)
    plan, folder, name = plan_of(model), Path(folder), identifier(name)
    used = {f"cbp_{step['kernel']}_s8(" for step in plan["steps"]}
    references = sorted((SOURCES / "kernels/int8").glob("reference_*.c"))
    kernels = [path for path in references if any(f"void {call}" in path.read_text("utf-8") for call in used)]
    kernels += [SOURCES / "kernels/int8/op.h", _HERE / "paired.c", _HERE / "paired.h"]
    values = plan | _input_values(model, plan["input"]["step"], plan["input"]["zero"])
    values |= {"name": name, "NAME": name.upper()}
    values |= {"classes": model.metadata.classes, "output": model.metadata.output}
    values |= {
        "steps": [_prepared(step) for step in plan["steps"]],
        "scores": sum(output["channels"] * output["pixels"] for output in plan["outputs"]),
        "scratch": 128 * -(-max(map(_depth, plan["steps"])) // 16),
        "kernels": [f"kernels/{path.name}" for path in kernels if path.suffix == ".c"],
    }
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters |= {"braced": _braced, "literal": _literal}
    files = {"model.cbp": to_bytes(model)}
    for template in _HERE.glob("*.in"):
        text = environment.from_string(template.read_text("utf-8")).render(values)
        files[template.stem.replace("model", name)] = text.encode()
    files |= {f"kernels/{path.name}": path.read_bytes() for path in kernels}
    files |= {path.name: path.read_bytes() for path in (*_HERE.glob("board*"), _HERE / "mps2.ld")}
    write_export(folder, files, "mps2.ld")
