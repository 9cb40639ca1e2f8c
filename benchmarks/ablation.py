"""What the constraint is worth: the fast recipe with its window and λ, and with straight-through gradients alone.

OMP_NUM_THREADS=1 python benchmarks/ablation.py resnet20-jpeg.pth cifar10-jpeg

After each run it prints that arm's figures so far.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from statistics import fmean

from task import Task, parser

from cbp_compress.method.recipes import FAST

CONSTRAINTS = {"window": "window and λ", "none": "straight-through alone"}


def _mean_and_each(values: Sequence[float], digits: int) -> str:
    return f"{fmean(values):.{digits}f} ({', '.join(f'{x:.{digits}f}' for x in values)})"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scheme", default="binary")
    arguments.add_argument("--steps", type=int, default=300)
    arguments.add_argument("--fit", type=int)
    arguments.add_argument("--seeds", type=int, default=3)
    given = arguments.parse_args()
    task = Task(given)
    figures: dict[str, list[tuple[float, float]]] = {name: [] for name in CONSTRAINTS.values()}
    for seed, (constraint, name) in product(range(given.seeds), CONSTRAINTS.items()):
        run = task.train(
            replace(FAST, constraint=constraint), scheme=given.scheme, steps=given.steps, seed=seed, fit=given.fit
        )
        figures[name].append((task.held_out_figures(run.packed, seed)[0], task.test_top1(run.packed)))
        divergences, scores = zip(*figures[name], strict=True)
        print(f"{name}: held-out KL {_mean_and_each(divergences, 4)}, top-1 {_mean_and_each(scores, 2)}", flush=True)


if __name__ == "__main__":
    main()
