"""Figures and names as the terminal and the report both show them."""

import re
from collections.abc import Iterator
from typing import Any

from cbp_compress.tasks.kinds import FIGURES

MODEL_NAMES = {
    "float": "float",
    "trained": "trained",
    "onnx": "model.onnx",
    "cbp": "model.cbp",
    "onnx-plain": "model-plain.onnx",
    "c": "model.cbp in C",
    "int8": "model.cbp with 8-bit activations",
}


def printable(text: str) -> str:
    """Control characters and undecodable bytes in a user's names are spelled out."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}%"


def size(count: int) -> str:
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def cost_in_words(cost: dict[str, Any]) -> str:
    time = f"{taken:.3g} ms" if (taken := cost["milliseconds"]) < 999 else f"{taken / 1000:.3g} s"
    return time + (f" and {size(peak)} of memory" if (peak := cost["peak_bytes"]) else "")


def deployment_lines(summary: dict[str, Any]) -> Iterator[str]:
    """What validate found of speed, memory and the devices."""
    if "int8" in (costs := summary.get("costs") or {}):
        int8, plain = (cost_in_words(costs[name]) for name in ("int8", "float"))
        yield f"One input on one thread here: {int8} in 8 bits, against {plain} for the float model in onnxruntime."
    for name, found in summary.get("devices", {}).items():
        if name == "unpack":
            yield f"In Node, unpack.js {'gives' if found['matches'] else 'DOES NOT give'} the very bytes of model.onnx."
            continue
        outcome = f"{found['images']} inputs {'match' if found['matches'] else 'DO NOT match'} the host's result"
        if name == "web":
            yield f"Web: in Node, {outcome}. The runtime has {size(found['runtime_bytes'])}."
        elif found["on_host"]:
            yield f"Firmware: run on this machine, NOT on the emulated board ({found['on_host']}); {outcome}."
        else:
            yield (
                f"Firmware: on the emulated Cortex-M4, {outcome} bit for bit. Flash {size(found['flash'])}, "
                f"RAM {size(found['ram'])} with the stack (of which {found['stack']} bytes were used), "
                f"{found['instructions_per_multiply_add']:.2f} instructions a multiply-add."
            )


def figure_table(models: dict[str, dict[str, Any]]) -> tuple[list[str], dict[str, list[str]]]:
    """The titles, and each model's cells."""
    keys = [key for key in FIGURES if any(model.get(key) is not None for model in models.values())]
    rows = {name: ["-" if x.get(k) is None else FIGURES[k][1].format(x[k]) for k in keys] for name, x in models.items()}
    return [FIGURES[key][0] for key in keys], rows
