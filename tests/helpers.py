import shutil
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch import nn

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "tests" / "samples"
TINY = f"{Path(__file__).resolve()}:Tiny"
COLOURS = ("blue", "green", "red")


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(width)
        self.second = nn.Conv2d(width, width, 1)

    def forward(self, x):
        return (x + self.second(self.norm(self.first(x)).relu())).relu()


class Tiny(nn.Module):
    def __init__(self, num_classes=3):
        super().__init__()
        self.head = nn.Linear(7, num_classes)  # defined first, and run last
        self.stem = nn.Conv2d(3, 7, 3, 2, 1)
        self.blocks = nn.Sequential(Block(7), Block(7))
        self.drop = nn.Dropout(0.1)

    def forward(self, x):
        return self.head(self.drop(self.blocks(self.stem(x).relu()).mean((2, 3))))


class Deep(nn.Module):
    """Its last block is the tail, and the three before it are a stage."""

    def __init__(self):
        super().__init__()
        self.stem, self.head = nn.Conv2d(3, 7, 3, 2, 1), nn.Linear(7, 3)
        self.blocks = nn.Sequential(*(Block(7) for _ in range(4)))

    def forward(self, x):
        return self.head(self.blocks(self.stem(x).relu()).mean((2, 3)))


def write_classes(folder, count, seed=0, names=COLOURS):
    """Noisy images of one colour for each class, in the order of COLOURS."""
    rng = np.random.default_rng(seed)
    for label, name in enumerate(names):
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = rng.integers(100, size=(8, 8, 3)) + 150 * np.eye(3)[2 - label % 3]
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / f"{number}.png")
    return folder


def needs(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"there is no {' and no '.join(missing)}")


def command(*words):
    return [sys.executable, "-m", "cbp_compress.cli", *map(str, words)]


def resealed(file):
    """With the right checksum, so that damage reaches the checks behind it."""
    file = bytearray(file)
    struct.pack_into("<I", file, 12, zlib.crc32(file[16:]))
    return bytes(file)


def head_of(file):
    return zlib.decompress(file[32:][: struct.unpack_from("<I", file, 24)[0]])


def with_head(file, head):
    """A file of version 4 with another head."""
    stored, old = zlib.compress(head), struct.unpack_from("<I", file, 24)[0]
    body = stored + bytes(-len(stored) % 4) + file[32 + old + -old % 4 :]
    return resealed(file[:16] + struct.pack("<QII", 32 + len(body), len(stored), len(head)) + body)


def mutants(file, count, seed, section=0):
    """Files with a few bytes changed, mostly of the index. In version 4, `section` 1 is that of the files."""
    rng, is_deflated = np.random.default_rng(seed), file[8] >= 4
    start, end = 16, 32 + struct.unpack_from("<I", file, 24)[0]
    if is_deflated:
        head, end = head_of(file), 0
        for _ in range(section + 1):
            start, end = end, end + 4 + struct.unpack_from("<I", head, end)[0]
    for _ in range(count):
        is_aimed = rng.random() < 0.9
        changed = bytearray(head if is_aimed and is_deflated else file)
        for place in rng.integers(*((start, end) if is_aimed else (16, len(file))), rng.integers(1, 4)):
            changed[place] = rng.choice([0, 1, 2, 3, 127, 128, 255, rng.integers(256)])
        yield with_head(file, changed) if is_aimed and is_deflated else resealed(changed)
