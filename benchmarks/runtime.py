"""The C runtime against onnxruntime, at batch 1 and 224 × 224. Run it on a quiet Linux machine.

python benchmarks/runtime.py runs/runtime
"""

import argparse
import logging
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import onnxruntime
import torch
from common import initialised, table
from onnxruntime import quantization

from cbp_compress import Preprocessing
from cbp_compress.exporters import save_cbp
from cbp_compress.exporters.c.build import write_sources
from cbp_compress.exporters.costs import onnx_cost
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.schemes import NAMED
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import Metadata, PackedTensor
from cbp_compress.packing.ranges import calibrated

IMAGE = np.random.default_rng(0).standard_normal((1, 3, 224, 224), np.float32)
SCHEMES = ("binary", "ternary", "shift2")
FORMS = [form.name for form in quantization.QuantFormat]
PATHS = {"int8": [], "AVX2": ["--kernels", "basic"], "float32": ["--activations", "float32"]}
REPEAT = 7


class Calibration(quantization.CalibrationDataReader):
    def __init__(self, batches: list[np.ndarray]) -> None:
        self.batches = ({"input": batch} for batch in batches)

    def get_next(self) -> dict | None:
        return next(self.batches, None)


def make_files(arch: str, folder: Path) -> None:
    """The time does not depend on the weights' values, so the codes are random."""
    name = Path(arch).name.replace(":", "-")
    if (folder / f"{name}-{SCHEMES[-1]}.cbp").exists():
        return
    model, example, plain = initialised(arch), (torch.from_numpy(IMAGE),), folder / f"{name}-float.onnx"
    torch.onnx.export(model, example, plain, input_names=["input"], external_data=False, verbose=False)
    for form in quantization.QuantFormat:
        unsigned = {"activation_type": quantization.QuantType.QUInt8}
        quantization.quantize_static(plain, folder / f"{name}-{form.name}.onnx", Calibration([IMAGE]), form, **unsigned)
    plan, rng = plan_layers(model, example, "binary", [], {}), np.random.default_rng(0)
    packed = calibrated(try_export(model, example, [x.key for x in plan], (), Metadata(Preprocessing())), [[IMAGE]])
    for scheme in SCHEMES:
        tensors, levels = dict(packed.tensors), NAMED[scheme]
        for key in (layer.key for layer in plan if layer.scheme):
            codes = rng.integers(len(levels), size=tensors[key].shape, dtype=np.uint8)
            tensors[key] = PackedTensor.from_codes(codes, levels, 32 * tensors[key].scales())
        save_cbp(replace(packed, tensors=tensors), folder / f"{name}-{scheme}.cbp")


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


def cbp_run(folder: Path, model: str, threads: int, flags: list[str]) -> list[str]:
    files = [folder / model, folder / "image.f32", folder / "logits.f32"]
    words = [folder / "c/cbp-run", *files, "--repeat", str(REPEAT), "--threads", str(threads), "--describe", *flags]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout.split()


def time_c(*arguments: object) -> float:
    return float(cbp_run(*arguments)[1])


def compare(name: str, threads: int, folder: Path, rounds: int) -> list[list[object]]:
    """The contestants take turns, and each counts the median of its turns."""
    timers = {form: onnxruntime_timer(folder / f"{name}-{form}.onnx", threads) for form in ("float", *FORMS)}
    for scheme in SCHEMES:
        for path, flags in PATHS.items():
            timers[scheme, path] = partial(time_c, folder, f"{name}-{scheme}.cbp", threads, flags)
    turns = [{key: timer() for key, timer in timers.items()} for _ in range(rounds)]
    ms = {key: median(turn[key] for turn in turns) for key in timers}
    plain, int8 = ms["float"], min(ms[form] for form in FORMS)
    return [
        [name, threads, f"{plain:.1f}", f"{int8:.1f}", scheme, f"{ms[scheme, 'int8']:.1f}"]
        + [f"{a / ms[scheme, path]:.2f}×" for a, path in ((int8, "int8"), (plain, "AVX2"), (plain, "float32"))]
        + [f"{min(turn['float'] for turn in turns) / min(turn[scheme, 'AVX2'] for turn in turns):.2f}×"]
        for scheme in SCHEMES
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the models and the build, which are reused")
    parser.add_argument("archs", nargs="*", default=["resnet18", "resnet50", "mobilenet_v2"], help="or file.py:factory")
    parser.add_argument("--rounds", type=int, default=9)
    given = parser.parse_args()
    folder, names = given.folder.resolve(), [Path(arch).name.replace(":", "-") for arch in given.archs]
    logging.disable(logging.WARNING)
    if not (folder / "c").exists():
        write_sources(folder / "c")
    subprocess.run(["make", "-s", "-j2"], cwd=folder / "c", check=True)
    IMAGE.tofile(folder / "image.f32")
    for arch in given.archs:
        make_files(arch, folder)
    if not given.rounds:
        return
    headers = ["network", "threads", "float, ms", "static int8, ms", "scheme", "ours, ms", "against int8"]
    headers += ["AVX2 against float", "float activations against float", "AVX2 by the fastest turns"]
    print(table(headers, [row for name in names for n in (1, 2) for row in compare(name, n, folder, given.rounds)]))
    rows = []
    image = [np.ones((1, 3, 224, 224), np.float32)]
    for name in names:
        theirs = (
            min(onnx_cost((folder / f"{name}-{form}.onnx").read_bytes(), image).peak_bytes for form in FORMS) / 2**20
        )
        ours = [int(cbp_run(folder, f"{name}-{scheme}.cbp", 1, [])[-2]) / 1024 for scheme in SCHEMES]
        rows.append([name, f"{theirs:.1f}", *(f"{x:.1f} ({x / theirs:.2f})" for x in ours)])
    print(table(["network", "static int8, MiB", *SCHEMES], rows))


if __name__ == "__main__":
    main()
