"""Whether a GPU gives the CPU's result, how busy it is kept, and what binary ResNet-20 reaches on it.

python benchmarks/gpu.py resnet20-jpeg.pth cifar10-jpeg

It needs no other inputs, and is meant to end within ten minutes. It fails if the two devices disagree.
"""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median

import torch
import torch.nn.functional as F
import torchvision
from common import table
from task import parser

from cbp_compress import CBP
from cbp_compress.hardware import Hardware, local_hardware
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.store import Record, Store

AGREEMENT = 0.15  # of the divergence: one weight that rounds the other way changes all later layers
WARM_UP, TIMED_STEPS = 3, 20
PARTS = ("agreement", "step", "fit", "fast", "paper")


@contextmanager
def utilisation(hardware: Hardware) -> Iterator[list[float]]:
    """The list gets a percentage for every fifth of a second, once the block ends. Only CUDA tells any."""
    samples = list[float]()
    if hardware.device.type != "cuda":
        yield samples
        return
    card = f"--id=GPU-{torch.cuda.get_device_properties(hardware.device).uuid}"
    words = ["nvidia-smi", card, "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=200"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            yield samples
        finally:
            watcher.terminate()
            samples += [float(x) for x in watcher.communicate()[0].split() if x.isdigit()]


def trained(config: Config, hardware: Hardware, last: str) -> tuple[dict[str, Record], list[float]]:
    """The stages' records, and the utilisation in the train stage."""
    with tempfile.TemporaryDirectory() as folder:
        store, caller = Store(Path(folder)), Caller(hardware=hardware)
        run(config, store, caller, ["load"])
        with utilisation(hardware) as samples:
            run(config, store, caller, ["train"])
        return run(config, store, caller, STAGES[1 : STAGES.index(last) + 1]).stages, samples


def agreement(config: Config, device: str) -> bool:
    short = replace(config, steps=20, fit=64)
    own, true = (
        trained(short, local_hardware(x, "float32"), "train")[0]["train"]["held_out"]["trained"]
        for x in (device, "cpu")
    )
    print(f"The held-out divergence is {own:.4f} on {device}, and {true:.4f} on the CPU.", flush=True)
    return abs(own / true - 1) <= AGREEMENT


def row(name: str, config: Config, hardware: Hardware) -> list[str]:
    stages, samples = trained(config, hardware, "validate")
    train, models = stages["train"], stages["validate"]["models"]
    steps, busy = f"{train['steps']} of {train['batch_size']}", f"{fmean(samples):.0f}%" if samples else "unknown"
    accuracy = f"{models['float']['top1']:.1f} → {models['cbp']['top1']:.1f}"
    return [name, f"{train['seconds']:.0f}", steps, busy, accuracy, f"{stages['verify']['relative_cfs']:.3f}"]


def step_ratio(hardware: Hardware, batch_size: int) -> float:
    """Of a step of CBP on ResNet-50 to one of Adam, in turns."""
    x, labels = torch.randn(batch_size, 3, 224, 224), torch.randint(1000, (batch_size,), device=hardware.device)
    own, plain = (hardware.place(torchvision.models.resnet50(), x[:2]).train() for _ in range(2))
    x = x.to(hardware.device, memory_format=hardware.layout)
    optimizers = CBP(own, x[:2], "binary", steps=1000), torch.optim.Adam(plain.parameters(), fused=True)

    def seconds(model: torch.nn.Module, step: Callable[[], object], count: int) -> float:
        began = time.perf_counter()
        for _ in range(count):
            with hardware.autocast():
                loss = F.cross_entropy(model(x), labels)
            loss.backward()
            step()
            model.zero_grad()
        next(model.parameters()).sum().item()  # waits for the last update
        return time.perf_counter() - began

    def ratio(count: int) -> float:
        return seconds(own, optimizers[0].step, count) / seconds(plain, optimizers[1].step, count)

    ratio(WARM_UP)
    return median(ratio(TIMED_STEPS // 4) for _ in range(4))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cuda")
    arguments.add_argument(
        "--seconds", type=float, default=300, help="for the default recipe; the paper's gets a fifth"
    )
    arguments.add_argument("--fit", type=int, default=256, help="for the fit by itself")
    arguments.add_argument("--batch-size", type=int, default=128, help="of ResNet-50's steps")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    given = arguments.parse_args()
    config, hardware = (
        Config(given.checkpoint, str(given.data), arch=given.arch, format=("cbp",)),
        local_hardware(given.device),
    )
    print(torch.cuda.get_device_name(hardware.device) if hardware.device.type == "cuda" else "", hardware, flush=True)
    agrees = "agreement" not in given.only or agreement(config, given.device)
    if "step" in given.only:
        print(
            f"A step of CBP on ResNet-50 takes {step_ratio(hardware, given.batch_size):.2f} times Adam's.", flush=True
        )
    runs = {
        "fit": replace(config, steps=1, fit=given.fit),
        "fast": replace(config, time=given.seconds),
        "paper": replace(config, time=given.seconds / 5, recipe="paper"),
    }
    if rows := [row(name, each, hardware) for name, each in runs.items() if name in given.only]:
        print(table(["Run", "Seconds", "Steps", "Utilisation", "Top-1", "Relative CFS"], rows))
    if not agrees:
        raise SystemExit(f"The two devices differ by more than {AGREEMENT:.0%}.")


if __name__ == "__main__":
    main()
