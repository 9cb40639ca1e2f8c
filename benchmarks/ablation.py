"""What the constraint is worth: the fast recipe with its window and λ, and with straight-through gradients alone.

OMP_NUM_THREADS=1 python benchmarks/ablation.py resnet20-jpeg.pth cifar10-jpeg
"""

from dataclasses import replace
from statistics import fmean

from task import Task, parser

from cbp_compress.method.recipes import FAST

CONSTRAINTS = {"window": "window and λ", "none": "straight-through alone"}


def _mean_and_each(values: list[float], digits: int) -> str:
    return f"{fmean(values):.{digits}f} ({', '.join(f'{x:.{digits}f}' for x in values)})"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scheme", default="binary")
    arguments.add_argument("--steps", type=int, default=300)
    arguments.add_argument("--fit", type=int)
    arguments.add_argument("--seeds", type=int, default=3)
    given = arguments.parse_args()
    task = Task(given)
    for constraint, name in CONSTRAINTS.items():
        recipe = replace(FAST, constraint=constraint)
        runs = (task.train(given.scheme, recipe, given.steps, seed=seed, fit=given.fit) for seed in range(given.seeds))
        models = [task.pack(run.descent) for run in runs]
        divergences, scores = [task.held_out_figures(x)[0] for x in models], [task.test_top1(x) for x in models]
        print(f"{name}: held-out KL {_mean_and_each(divergences, 4)}, top-1 {_mean_and_each(scores, 2)}", flush=True)


if __name__ == "__main__":
    main()
