"""Binary weights at equal time: cbp-compress against Brevitas and PARQ.

pip install -e ".[peers]"
OMP_NUM_THREADS=1 python benchmarks/contest.py resnet18-photos20.pth photos20 --seconds 600
"""

import warnings

from peers import run_peer
from task import Task, parser

from cbp_compress.method.recipes import FAST

OURS = "cbp-compress"
NAMES = (OURS, "Brevitas", "Brevitas with Qronos", "PARQ")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=float, default=600)
    arguments.add_argument("--rates", type=float, nargs="+", default=[5e-4, 1e-3, 2e-3], help="for the peers' Adam")
    arguments.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    task = Task(given)
    for name in given.only:
        if name == OURS:
            trained, lr = task.train(FAST, scheme="binary", time=given.seconds), FAST.lr
            packed, steps, seconds = trained.packed, trained.steps, trained.seconds
        else:  # held-out images choose among the rates, and only that run meets the test split
            runs = {lr: run_peer(task, name, lr, given.seconds) for lr in given.rates}
            lr = min(runs, key=lambda rate: task.held_out_figures(runs[rate][0])[0] if len(runs) > 1 else 0)
            packed, steps, seconds = runs[lr]
        print(f"{name}: rate {lr:g}, {steps} steps, {seconds:.0f} s, top-1 {task.test_top1(packed):.2f}", flush=True)


if __name__ == "__main__":
    main()
