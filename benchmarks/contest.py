"""Binary weights at equal times: cbp-compress against Brevitas and PARQ.

pip install -e ".[peers]"
OMP_NUM_THREADS=1 python benchmarks/contest.py resnet20-jpeg.pth cifar10-jpeg runs/contest --minutes 5 20 80

Each run leaves its figures in that folder, and is not made again. The table and time.svg show all that are there.
"""

import json
import warnings
from pathlib import Path

from common import table
from matplotlib.figure import Figure
from peers import run_peer
from task import Task, parser

from cbp_compress.method.recipes import FAST

OURS = "cbp-compress"
NAMES = (OURS, "Brevitas", "Brevitas with Qronos", "PARQ")


def measure(task: Task, name: str, minutes: float, lr: float) -> dict:
    if name == OURS:
        trained = task.train(FAST, scheme="binary", time=60 * minutes)
        packed, steps, seconds = trained.packed, trained.steps, trained.seconds
    else:
        packed, steps, seconds = run_peer(task, name, lr, 60 * minutes)
    figures = {"divergence": task.held_out_figures(packed)[0], "top1": task.test_top1(packed)}
    return {"name": name, "minutes": minutes, "lr": lr, "steps": steps, "seconds": seconds} | figures


def best_runs(folder: Path) -> list[dict]:
    """Held-out images choose among a peer's rates."""
    runs = sorted((json.loads(path.read_text()) for path in folder.glob("*.json")), key=lambda x: -x["divergence"])
    return [run for _, run in sorted({(NAMES.index(x["name"]), x["minutes"]): x for x in runs}.items())]


def draw(runs: list[dict], path: Path) -> None:
    figure, times = Figure((8, 3.2), layout="constrained"), sorted({x["minutes"] for x in runs})
    for axes, key, label in zip(
        figure.subplots(1, 2), ("top1", "divergence"), ("top-1", "held-out divergence"), strict=True
    ):
        for name in dict.fromkeys(x["name"] for x in runs):
            axes.semilogx(
                *zip(*((x["minutes"], x[key]) for x in runs if x["name"] == name), strict=True), "o-", label=name
            )
        axes.set(xlabel="minutes of one core", ylabel=label, xticks=times, xticklabels=[f"{x:g}" for x in times])
        axes.minorticks_off()
    axes.legend(frameon=False)
    figure.savefig(path)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the figures")
    arguments.add_argument("--minutes", type=float, nargs="*", default=[10])
    arguments.add_argument("--rates", type=float, nargs="+", default=[5e-4, 1e-3, 2e-3], help="for the peers' Adam")
    arguments.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    given.folder.mkdir(parents=True, exist_ok=True)
    task = Task(given)
    for minutes in given.minutes:
        for name in given.only:
            for lr in [FAST.lr] if name == OURS else given.rates:
                if not (path := given.folder / f"{name}-{minutes:g}-{lr:g}.json").exists():
                    path.write_text(json.dumps(measure(task, name, minutes, lr)))
    forms = {"name": "", "minutes": "g", "lr": "g", "steps": ",", "seconds": ".0f", "divergence": ".3f", "top1": ".1f"}
    rows = [[f"{run[key]:{form}}" for key, form in forms.items()] for run in best_runs(given.folder)]
    print(table(["", "Minutes", "Rate", "Steps", "Seconds", "Held-out divergence", "Top-1"], rows))
    draw(best_runs(given.folder), given.folder / "time.svg")


if __name__ == "__main__":
    main()
