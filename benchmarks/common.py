"""What the benchmarks share."""

from collections.abc import Iterable, Sequence

import torch
from torch import nn

from cbp_compress.models import catalogue
from cbp_compress.models.factory import build_from_factory

SCHEMES = ("binary", "ternary", "shift1", "shift2")


def initialised(arch: str, size: int = 224) -> nn.Module:
    """Random weights, with BatchNorm statistics that keep the activations in a usual range."""
    torch.manual_seed(0)
    model = build_from_factory(arch, {}) if ":" in arch else catalogue.builder(arch)()
    for module in model.modules():
        # Some heads and residual branches start at zero, which would hide what comes before them.
        if isinstance(module, nn.Linear | nn.Conv2d):
            nn.init.kaiming_normal_(module.weight)
    torch.optim.swa_utils.update_bn([torch.randn(8, 3, size, size)], model)
    return model.eval()


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
