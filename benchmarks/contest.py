"""Binary weights: cbp-compress against Brevitas and PARQ, with the float model fine-tuned as the control.

pip install -e ".[peers]"
OMP_NUM_THREADS=1 python benchmarks/contest.py resnet20-jpeg.pth cifar10-jpeg

It rewrites its table in docs/benchmarks.md, and docs/contest.svg.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from common import table
from matplotlib.figure import Figure
from peers import BATCH_SIZE, brevitas, control, parq, run_peer
from task import Task, parser

from cbp_compress.method.recipes import FAST, Recipe, recipe_for
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.training.trainer import Job

OURS = "cbp-compress"
PEERS = {"Brevitas": brevitas, "PARQ": parq, "float, fine-tuned": control}
SWEEP = (1e-3, 2e-3, 5e-3, 1.2e-2)
RATES = {"Brevitas": SWEEP, "PARQ": SWEEP, "float, fine-tuned": (1e-4, 5e-4)}
START, END = "<!-- contest -->\n", "<!-- /contest -->\n"


@dataclass(frozen=True)
class Result:
    name: str
    lr: float | None
    steps: int
    seconds: float
    top1: float


def ours(task: Task, name: str, recipe: Recipe, steps: int) -> Result:
    trained = task.train(Job("binary", recipe, steps))
    # pack() holds every weight to its level. The paper's recipe does not pass the CFS gate in so few steps.
    packed = trained.cbp.pack(max_cfs=np.inf) if recipe.is_paper else trained.cbp.pack()
    result = Result(name, None, steps, trained.seconds, task.test_top1(packed))
    print(result, f"relative CFS {trained.cbp.verify().relative_cfs:.3g}", flush=True)
    return result


def peer(task: Task, name: str, rates: Sequence[float], steps: int, seconds: float = 0) -> Result:
    """Held-out images choose among the rates, and only that run meets the test split."""
    runs = {lr: run_peer(task, PEERS[name], lr, steps, seconds) for lr in rates}
    scores = {lr: task.held_out_top1(run.model) for lr, run in runs.items()} if len(runs) > 1 else {}
    lr = max(scores, key=scores.get, default=rates[0])
    result = Result(name, lr, runs[lr].steps, runs[lr].seconds, task.test_top1(runs[lr].pack()))
    print(result, f"held out: {scores}", flush=True)
    return result


def plot(results: list[Result], path: Path) -> None:
    axes = Figure((6.4, 3.4), layout="constrained").subplots()
    for name in (OURS, *PEERS):
        points = sorted((r.seconds, r.top1) for r in results if r.name == name)
        style = {"color": "#888888", "linestyle": "--"} if PEERS.get(name) is control else {}
        axes.plot(*zip(*points, strict=True), marker="o", label=name, **style)
    axes.set(xlabel="training time on one core, seconds", ylabel="top-1 of the exported file, %", xlim=0)
    axes.set_title("Binary ResNet-20 on CIFAR-10 recompressed as JPEG", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    axes.figure.savefig(path, metadata={"Date": None})


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=600)
    arguments.add_argument("--docs", type=Path, default=Path(__file__).parent.parent / "docs")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    task, steps = Task(given.checkpoint, given.data), given.steps

    results = [ours(task, OURS, FAST, count) for count in (steps // 6, steps // 2, steps)]
    seconds = results[-1].seconds
    for name, rates in RATES.items():
        best = peer(task, name, rates, steps // 2)
        results.append(best)
        if PEERS[name] is not control:
            results.append(peer(task, name, [best.lr], steps))
        # Their steps are cheaper, so they get more of them: as many as fit into our time.
        results.append(peer(task, name, [best.lr], steps, seconds))
    paper = replace(recipe_for("paper", parse_scheme("binary")), batch_size=BATCH_SIZE)
    results.append(ours(task, f"{OURS} `--recipe paper`", paper, steps))

    rows = [[r.name, f"{r.lr:g}" if r.lr else "default", r.steps, f"{r.seconds:.0f}", f"{r.top1:.2f}"] for r in results]
    text = table(["", "learning rate", f"steps of {BATCH_SIZE}", "seconds", "top-1"], rows)
    print(text)
    plot(results, given.docs / "contest.svg")
    page = (given.docs / "benchmarks.md").read_text()
    (given.docs / "benchmarks.md").write_text(page.split(START)[0] + START + text + END + page.split(END)[1])


if __name__ == "__main__":
    main()
