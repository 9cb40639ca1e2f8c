"""What the constraint is worth: the fast recipe with its window and λ, and with straight-through gradients alone.

OMP_NUM_THREADS=1 python benchmarks/ablation.py resnet20-jpeg.pth cifar10-jpeg
"""

from dataclasses import replace
from statistics import fmean

from task import Task, parser

from cbp_compress.method.recipes import FAST

CONSTRAINTS = {"window": "window and λ", "none": "straight-through alone"}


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
        scores = [task.test_top1(task.pack(run.descent)) for run in runs]
        print(f"{name}: top-1 {fmean(scores):.2f} ({', '.join(f'{x:.2f}' for x in scores)})", flush=True)


if __name__ == "__main__":
    main()
