"""Reads a file's parts one after another, and checks every length against the bytes that are there."""

import struct
from typing import Any


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class Cursor:
    def __init__(self, data: bytes | memoryview, subject: str = "its index") -> None:
        self._data, self._subject, self.position = memoryview(data), subject, 0

    @property
    def left(self) -> int:
        return len(self._data) - self.position

    def take(self, size: int, alignment: int = 1) -> bytes:
        """And passes over the zeros that fill it up."""
        start, self.position = self.position, self.position + size + -size % alignment
        require(self.left >= 0, f"{self._subject} runs past the end")
        return bytes(self._data[start : start + size])

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def number(self, kind: str) -> int:
        return int(self.numbers(kind)[0])

    def array(self, kind: str) -> tuple[Any, ...]:
        return self.numbers(f"{self.number('H')}{kind}")

    def string(self) -> str:
        try:
            return self.take(self.number("H")).decode()
        except UnicodeError:
            raise ValueError("a name is no UTF-8") from None

    def section(self) -> bytes:
        return self.take(self.number("I"))
