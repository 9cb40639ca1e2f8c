"""The C runtime against onnxruntime, at batch 1 and 224 × 224. Run it on a quiet Linux machine.

python benchmarks/runtime.py runs/runtime
"""

import argparse
import logging
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import onnxruntime
import torch
from common import SCHEMES, initialised, table
from onnxruntime import quantization

from cbp_compress import CBP
from cbp_compress.exporters import load_cbp, save_cbp, save_onnx
from cbp_compress.exporters.c_folder import write_sources

IMAGE = np.random.default_rng(0).standard_normal((1, 3, 224, 224), np.float32)
BUILDS = {"native": "-march=native"} | ({"AVX2": "-mavx2 -mfma"} if platform.machine() == "x86_64" else {})
REPEAT = 9

# The peak that the session adds to a process which has already imported onnxruntime.
ONNXRUNTIME_MEMORY = r"""
import re, sys, numpy, onnxruntime
def kilobytes(field): return int(re.search(field + r":\s+(\d+)", open("/proc/self/status").read())[1])
before, options = kilobytes("VmRSS"), onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(sys.argv[1], options)
for _ in range(3): session.run(None, {"input": numpy.zeros((1, 3, 224, 224), "float32")})
print(kilobytes("VmHWM") - before)
"""


class Calibration(quantization.CalibrationDataReader):
    def __init__(self) -> None:
        self.images = iter([{"input": IMAGE}])

    def get_next(self) -> dict | None:
        return next(self.images, None)


def make_files(arch: str, folder: Path) -> None:
    if not (folder / f"{arch}-float.onnx").exists():
        example, plain = (torch.from_numpy(IMAGE),), folder / f"{arch}-float.onnx"
        torch.onnx.export(initialised(arch), example, plain, input_names=["input"], external_data=False, verbose=False)
        for form in quantization.QuantFormat:
            unsigned = {"activation_type": quantization.QuantType.QUInt8}
            quantization.quantize_static(plain, folder / f"{arch}-{form.name}.onnx", Calibration(), form, **unsigned)
    for scheme in SCHEMES:
        if not (path := folder / f"{arch}-{scheme}.cbp").exists():
            save_cbp(CBP(initialised(arch), torch.from_numpy(IMAGE), scheme, steps=1).pack(max_cfs=np.inf), path)


def onnxruntime_timer(path: Path, threads: int) -> Callable[[], float]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.force_spinning_stop", "1")  # it spins during a run, and not after
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def once() -> float:
        start = time.perf_counter()
        session.run(None, {"input": IMAGE})
        return 1000 * (time.perf_counter() - start)

    return lambda: median(once() for _ in range(REPEAT))


def cbp_run(folder: Path, build: str, model: Path, threads: int) -> list[str | Path]:
    files = [model, folder / "image.f32", folder / "logits.f32"]
    return [folder / build / "cbp-run", *files, "--repeat", str(REPEAT), "--threads", str(threads)]


def time_c(command: list[str | Path]) -> float:
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[1])


def peak_kilobytes(command: list[str | Path]) -> int:
    """From /proc: getrusage would count this process's pages, which the child has until it executes."""
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):
                peak = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])
            time.sleep(0.005)
    return peak


def compare(arch: str, threads: int, folder: Path, rounds: int) -> tuple[list[object], list[list[object]]]:
    """The contestants take turns, and each counts its fastest: a shared host has slow spells, which only add time."""
    forms = [form.name for form in quantization.QuantFormat]
    timers = {n: onnxruntime_timer(folder / f"{arch}-{n}.onnx", threads) for n in ("float", *forms)}
    if threads == 1:
        save_onnx(load_cbp(folder / f"{arch}-binary.cbp"), folder / f"{arch}-packed.onnx")
        timers["packed"] = onnxruntime_timer(folder / f"{arch}-packed.onnx", threads)
    for scheme in SCHEMES:
        for build in BUILDS:
            timers[f"{scheme} {build}"] = partial(
                time_c, cbp_run(folder, build, folder / f"{arch}-{scheme}.cbp", threads)
            )
    turns = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    ms = {name: min(turn[name] for turn in turns) for name in timers}
    int8 = min(ms[form] for form in forms)
    packed = f"{ms['packed'] / ms['float']:.2f}×" if "packed" in ms else ""
    rows = []
    for scheme in SCHEMES:
        native, *others = (ms[f"{scheme} {build}"] for build in BUILDS)
        ratios = [f"{ms['float'] / native:.2f}×", f"{int8 / native:.2f}×"]
        rows.append([arch, threads, scheme, f"{native:.1f}", *ratios, *(f"{ms['float'] / t:.2f}×" for t in others)])
    return [arch, threads, f"{ms['float']:.1f}", f"{int8:.1f}", packed], rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the models and builds, which are reused")
    parser.add_argument("--rounds", type=int, default=11)
    arguments = parser.parse_args()
    folder, archs = arguments.folder.resolve(), ("resnet18", "resnet50")
    logging.disable(logging.WARNING)
    for build, flags in BUILDS.items():
        write_sources(folder / build)
        subprocess.run(["make", "-s", "-j2", f"ARCH={flags}"], cwd=folder / build, check=True)
    IMAGE.tofile(folder / "image.f32")
    for arch in archs:
        make_files(arch, folder)

    results = [compare(arch, threads, folder, arguments.rounds) for arch in archs for threads in (1, 2)]
    headers = ["network", "threads", "onnxruntime float, ms", "static int8, ms", "binary model.onnx / float"]
    print(table(headers, [reference for reference, _ in results]))
    headers = ["network", "threads", "scheme", "ms", "against float", "against int8"]
    print(table(headers + [f"{b} against float" for b in list(BUILDS)[1:]], [r for _, rows in results for r in rows]))
    memory = []
    for arch in archs:
        theirs = int(subprocess.check_output([sys.executable, "-c", ONNXRUNTIME_MEMORY, folder / f"{arch}-float.onnx"]))
        ours = peak_kilobytes(cbp_run(folder, "native", folder / f"{arch}-binary.cbp", 1))
        memory.append([arch, f"{theirs / 1024:.1f}", f"{ours / 1024:.1f}", f"1/{theirs / ours:.1f}"])
    print(table(["network", "onnxruntime float, MiB", "cbp-run binary, MiB", "ratio"], memory))


if __name__ == "__main__":
    main()
