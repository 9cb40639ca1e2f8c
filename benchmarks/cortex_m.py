"""Instructions for each multiply-add on QEMU's Cortex-M4, beside the reference kernel: plain loops in C.

python benchmarks/cortex_m.py
"""

import warnings

import numpy as np
import torch
from common import table
from torch import nn

from cbp_compress import compress
from cbp_compress.exporters.mcu.emulation import emulate

SHAPE, WIDTH = (1, 49, 10), 64  # a second of MFCCs, as in Zhang and others' DS-CNN (2017)


def keyword_spotter(pointwise: bool) -> nn.Module:
    layers = [nn.Conv2d(1, WIDTH, (10, 4), 2, (5, 1)) if pointwise else nn.Conv2d(1, WIDTH, 1, 2), nn.ReLU()]
    for _ in range(4 if pointwise else 16):
        layers += [nn.Conv2d(WIDTH, WIDTH, 3, padding=1, groups=WIDTH), nn.ReLU()]
        layers += [nn.Conv2d(WIDTH, WIDTH, 1), nn.ReLU()] * pointwise
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(WIDTH, 12))


def main() -> None:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    samples, rows = np.random.default_rng(0).integers(256, size=(2, *SHAPE[1:], 1), dtype=np.uint8), []
    for name, pointwise in (("DS-CNN", True), ("its depthwise layers alone", False)):
        model, batches = keyword_spotter(pointwise), [torch.randn(16, *SHAPE)]
        how = {"layer_schemes": {} if pointwise else {"0": "even16"}, "activations": "int8"}
        packed = compress(model, batches, "ternary", steps=1, fit=0, **how).packed
        results = [emulate(packed, samples, flags) for flags in ("EXTRA=", "EXTRA=-DCBP_PORTABLE")]
        rows.append([name, *(f"{x.instructions_per_multiply_add:.2f}" for x in results), results[0].flash])
    print(table(["", "tuned", "reference", "flash"], rows))


if __name__ == "__main__":
    main()
