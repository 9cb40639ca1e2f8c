"""The paper's ablation: its recipe with the window, without it, and with straight-through gradients alone.

OMP_NUM_THREADS=1 python benchmarks/paper.py resnet20-jpeg.pth cifar10-jpeg runs/paper --steps 500

It prints a table, and draws the first seed's runs into ablation.png in that folder. Runs that are done are kept.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np
from common import table
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from task import parser

from cbp_compress.method.cfs import MAX_CFS
from cbp_compress.method.recipes import recipe_for
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.store import Record, Store

ARMS = {"window": "With the window", "no-window": "Without the window", "none": "Straight-through alone"}


def measure(config: Config, constraint: str, folder: Path) -> dict[str, Record]:
    """The records of all stages. No gate is checked, since the last arm is bound to fail that of the CFS."""
    arch = run(config, Store(folder), Caller(), STAGES[:1]).stages["load"]["arch"]
    recipe = replace(recipe_for("paper", parse_scheme(config.scheme), arch), constraint=constraint)
    return run(config, Store(folder), Caller(recipe=recipe), STAGES).stages


def row(name: str, runs: list[dict[str, Record]]) -> list[str]:
    scores = [stages["validate"]["models"]["onnx"]["top1"] for stages in runs]
    cfs, relative = (fmean(stages["verify"][key] for stages in runs) for key in ("cfs", "relative_cfs"))
    return [name, f"{fmean(scores):.1f}", ", ".join(f"{x:.1f}" for x in scores), f"{cfs:.2e}", f"{relative:.3f}"]


def draw(trained: dict[str, Record], path: Path) -> None:
    """Above, each arm's histogram over its run. Below, the loss, the CFS and g."""
    figure = Figure((10, 5.6), layout="constrained")
    above, (loss, cfs, g) = figure.subplots(2, 3, sharex=True)
    for axes, (name, record) in zip(above, trained.items(), strict=True):
        history, reach = record["history"], record["histogram_range"]
        steps, shares = [x["step"] for x in history], np.array([x["histogram"] for x in history])
        edges = np.linspace(-reach, reach, shares.shape[1] + 1)
        centres, norm = (edges[1:] + edges[:-1]) / 2, LogNorm(1e-4, 0.5, clip=True)
        mesh = axes.pcolormesh(steps, centres, np.maximum(shares.T, 1e-4), cmap="Blues", norm=norm)
        axes.set(title=name, ylabel="latent weight / a")
        loss.plot(steps[1:], [x["loss"] for x in history[1:]], label=name)
        cfs.semilogy(steps, [x["relative_cfs"] for x in history])
        if name == ARMS["window"]:
            g.semilogy(steps, [1 / x["window"] for x in history], drawstyle="steps-post")
    figure.colorbar(mesh, ax=above, label="share of the weights")
    cfs.axhline(MAX_CFS, color="#999999", linestyle="--", label="the gate")
    for axes, label in ((loss, "training loss"), (cfs, "relative CFS"), (g, "g")):
        axes.set(xlabel="step", ylabel=label)
    loss.legend(frameon=False)
    cfs.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the runs")
    arguments.add_argument("--scheme", default="binary")
    arguments.add_argument("--steps", type=int, default=500)
    arguments.add_argument("--seeds", type=int, default=3)
    given = arguments.parse_args()
    config = Config(given.checkpoint, str(given.data), arch=given.arch, scheme=given.scheme, recipe="paper")
    runs: dict[str, list[dict[str, Record]]] = {name: [] for name in ARMS.values()}
    for seed, (constraint, name) in product(range(given.seeds), ARMS.items()):
        seeded = replace(config, steps=given.steps, seed=seed, format=("onnx",))
        runs[name].append(measure(seeded, constraint, given.folder / f"{constraint}-{seed}"))
    print(table(["Arm", "Top-1", "By seed", "CFS", "Relative CFS"], [row(*each) for each in runs.items()]))
    draw({name: each[0]["train"] for name, each in runs.items()}, given.folder / "ablation.png")


if __name__ == "__main__":
    main()
