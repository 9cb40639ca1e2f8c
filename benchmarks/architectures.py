"""Take architectures through all six stages at 224 × 224, with random weights and a few steps.

This tests the plumbing, and says nothing about accuracy.

python benchmarks/architectures.py imagenet-sample runs/architectures [ARCH ...]
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

import torch
from common import initialised, table

from cbp_compress.errors import InputError
from cbp_compress.exporters import load_cbp
from cbp_compress.exporters.c.support import check_supported

ARCHS = ["alexnet", "alexnet_bn", "resnet18", "resnet50", "googlenet", "vgg11_bn", "mobilenet_v2", "densenet121"]
ARCHS += ["mobilenet_v3_small", "efficientnet_b0", "regnet_x_400mf", "shufflenet_v2_x1_0", "squeezenet1_1"]
ARCHS += ["convnext_tiny", "vit_b_32"]


def call(*words: object) -> dict:
    command = [sys.executable, "-m", "cbp_compress.cli", *map(str, words), "--json"]
    result = json.loads(subprocess.run(command, capture_output=True).stdout)
    if "error" in result:
        raise SystemExit(f"{words[1]}: {result['error']}")
    return result


def row(arch: str, data: Path, folder: Path) -> list[str]:
    checkpoint, run = folder / f"{arch}.pth", folder / arch
    if not checkpoint.exists():
        torch.save(initialised(arch).state_dict(), checkpoint)
    budget = ["--steps", 2, "--fit", 0, "--batch-size", 4, "--min-baseline", 0]
    summary = call("quantize", checkpoint, "--scheme", "binary", "--data", data, *budget, "--out", run)
    try:
        check_supported(load_cbp(run / "model.cbp"))
    except InputError as error:
        in_c = "lacks " + str(error).split("It lacks ")[1].split(". Use")[0]
    else:
        call("export", run, "--format", "c")
        summary, in_c = call("validate", run), "runs"
    sizes = [f"{summary['models'][name]['bytes'] / 1e6:.2f}" for name in ("float", "onnx", "cbp")]
    return [summary["arch"], *sizes, f"{summary['gates']['parity']['value']:.0e}", in_c]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="WordNet-id folders")
    parser.add_argument("folder", type=Path)
    parser.add_argument("archs", nargs="*", default=ARCHS)
    given = parser.parse_args()
    few = given.folder / "images"
    for source in sorted(given.data.iterdir())[:20]:
        shutil.copytree(source, few / source.name, dirs_exist_ok=True)
    headers = ["architecture", "float, MB", "model.onnx, MB", "model.cbp, MB", "worst parity error", "C runtime"]
    print(table(headers, [row(arch, few, given.folder) for arch in given.archs]))


if __name__ == "__main__":
    main()
