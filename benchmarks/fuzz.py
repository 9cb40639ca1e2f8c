"""Fuzzes the C reader under ASan and UBSan, from the tests' sample files, graphs and transformers. It needs clang.

python benchmarks/fuzz.py runs/fuzz --minutes 30
"""

import argparse
import os
import shutil
import struct
import subprocess
import sys
import zlib
from importlib import import_module
from pathlib import Path

from cbp_compress.exporters import save_cbp
from cbp_compress.exporters.c.build import write_sources
from cbp_compress.packing.ranges import calibrated
from cbp_compress.packing.tighten import entropy_coded

ROOT = Path(__file__).resolve().parent.parent
FLAGS = "-O1 -g -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all"
GRAPHS, MOST_BYTES = 60, 1 << 16


def with_a_stored_head(file: bytes) -> bytes:
    """Not compressed, so that a mutation changes one of its bytes. fuzz.c then mends its checksum."""
    (size,) = struct.unpack_from("<I", file, 24)
    stored = zlib.compress(zlib.decompress(file[32 : 32 + size]), 0)
    rest = bytes(-len(stored) % 4) + file[32 + size + -size % 4 :]
    return file[:24] + struct.pack("<I", len(stored)) + file[28:32] + stored + rest


def write_seeds(folder: Path) -> None:
    sys.path.append(str(ROOT / "tests"))
    folder.mkdir(parents=True, exist_ok=True)
    for sample in (ROOT / "tests/samples").glob("*.cbp"):
        shutil.copy(sample, folder)
    for seed in range(GRAPHS):
        graph = import_module("random_graphs").RandomGraph(seed)
        model = calibrated(graph.model(), [[graph.floats(2, *graph.input_shape)]])
        save_cbp(entropy_coded(model) if seed % 2 else model, folder / f"{seed}.cbp")
    transformers = import_module("small_transformers")
    for name in transformers.NAMES:
        save_cbp(transformers.small_transformer(name)[0], folder / f"{name}.cbp")
    for path in list(folder.glob("*.cbp")):
        if (file := path.read_bytes())[8] >= 4:
            path.with_suffix(".stored").write_bytes(with_a_stored_head(file))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--minutes", type=float, default=30)
    given = arguments.parse_args()
    write_sources(given.folder), write_seeds(given.folder / "corpus")
    shutil.copy(Path(__file__).with_name("fuzz.c"), given.folder)
    variables = ["CC=clang", "ARCH=-march=native", f"CFLAGS={FLAGS}", "LDFLAGS=-fsanitize=fuzzer"]
    subprocess.run(["make", "-s", "cbp-fuzz", *variables], cwd=given.folder, check=True)
    # A graph may name activations of up to 2 GB. calloc's refusal is a path to test, and not a fault.
    limits = {"ASAN_OPTIONS": "allocator_may_return_null=1:max_allocation_size_mb=256"}
    words = [
        f"-max_total_time={60 * given.minutes:.0f}",
        f"-max_len={MOST_BYTES}",
        "-timeout=20",
        "-malloc_limit_mb=65536",
    ]
    sys.exit(subprocess.run(["./cbp-fuzz", *words, "corpus"], cwd=given.folder, env=os.environ | limits).returncode)


if __name__ == "__main__":
    main()
