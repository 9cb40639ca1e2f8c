"""What the constraint, the teacher and loading images add to a training step. Run it on a quiet machine.

python benchmarks/step.py imagenet-sample
"""

import argparse
import copy
import multiprocessing
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch
from common import SCHEMES, initialised, table

from cbp_compress import CBP, Preprocessing
from cbp_compress.data.batches import Batches
from cbp_compress.data.splits import Data
from cbp_compress.method.recipes import FAST
from cbp_compress.progress import silent
from cbp_compress.training.hardware import find_hardware
from cbp_compress.training.objective import Objective

NETWORKS = {"resnet18": 32, "resnet50": 32, "alexnet_bn": 256}
ROUNDS = 3


def seconds(work: Callable[[], object], prepare: Callable[[], object] = bool) -> float:
    """The median, after one call to warm up."""
    times = []
    for _ in range(1 + ROUNDS):
        prepare()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times[1:])


def peak_gigabytes() -> str:
    kilobytes = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    return f"{int(kilobytes) / 1e6:.1f}"


def measure(arch: str, size: int, precision: str) -> tuple[list[object], float]:
    """The forward and backward passes are the same with and without CBP, so the optimizers are timed alone."""
    hardware = find_hardware("cpu", precision)
    x, y = torch.randn(size, 3, 224, 224).to(memory_format=torch.channels_last), torch.randint(1000, (size,))
    model = hardware.place(initialised(arch), x[:2]).train()

    def passes(objective: Objective) -> float:
        return seconds(lambda: objective(x, y)[0].backward(), model.zero_grad)

    def give_gradients() -> None:
        for parameter, gradient in zip(model.parameters(), gradients, strict=True):
            parameter.grad = gradient

    plain = passes(Objective(model, None, replace(FAST, logit_weight=0), x[:2], hardware))
    gradients = [parameter.grad for parameter in model.parameters()]
    adam = seconds(torch.optim.Adam(model.parameters(), 1e-5, fused=True).step)
    float_peak, added = peak_gigabytes(), []
    for scheme in SCHEMES:
        cbp = CBP(model, x[:2], scheme, steps=1000)  # early on, while the window is open and costs most
        added.append(f"{(seconds(cbp.step, give_gradients) - adam) / (plain + adam):.1%}")
    teacher = copy.deepcopy(model).eval().requires_grad_(False)
    distilled = passes(Objective(model, teacher, FAST, x[:2], hardware))
    row = [arch, size, f"{plain + adam:.2f}", *added, f"{(distilled - plain) / (plain + adam):.0%}"]
    return [*row, f"{float_peak} → {peak_gigabytes()}"], distilled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of full-size photographs, in class folders")
    parser.add_argument("--precision", default="auto")
    given, rows = parser.parse_args(), []
    photos = Data.find(given.photos, None, silent, training=False).rest.images
    for arch, size in NETWORKS.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # a process each, for its peak memory
            row, step = pool.apply(measure, (arch, size, given.precision))
        loading = seconds(lambda size=size: Batches(photos, Preprocessing(), size)[0])
        rows.append([*row, f"{loading / step:.0%}"])
    headers = ["network", "batch", "float step, s", *SCHEMES, "teacher", "peak GB, float → CBP with teacher"]
    print(table([*headers, "one loader's time / step"], rows))


if __name__ == "__main__":
    main()
