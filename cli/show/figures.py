"""Figures and names as the terminal and the report both show them."""

import re

MODEL_NAMES = {"float": "float", "trained": "trained", "onnx": "model.onnx", "cbp": "model.cbp", "c": "C runtime"}


def printable(text: str) -> str:
    """Control characters and undecodable bytes in a user's names are spelled out."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}%"


def size(count: int) -> str:
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
