"""The paper's ablation on the fast recipe, with binary weights, with and without distillation.

OMP_NUM_THREADS=1 python benchmarks/ablation.py resnet20-jpeg.pth cifar10-jpeg
"""

import math
from dataclasses import replace

from common import table
from task import Task, parser

from cbp_compress.method.recipes import FAST
from cbp_compress.training.trainer import Job

CONSTRAINTS = {"window": "with the window", "no-window": "without the window", "none": "straight-through alone"}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=300)
    given = arguments.parse_args()
    task, rows = Task(given.checkpoint, given.data), []
    for constraint, name in CONSTRAINTS.items():
        rows.append([name])
        for recipe in (FAST, replace(FAST, logit_weight=0, block_weight=0)):
            cbp = task.train(Job("binary", replace(recipe, constraint=constraint), given.steps)).cbp
            rows[-1] += [f"{task.test_top1(cbp.pack(max_cfs=math.inf)):.2f}", f"{cbp.verify().relative_cfs:.2g}"]
    print(table(["", "top-1, distilled", "relative CFS", "top-1, labels only", "relative CFS"], rows))


if __name__ == "__main__":
    main()
