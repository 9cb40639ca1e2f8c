"""What --max-bytes would gain from a width for each group of a layer's rows. It predicts, and fits nothing.

python benchmarks/row_groups.py resnet50.pth imagenet-1000 --megabytes 8
"""

import numpy as np
import torch
from task import Task, parser

from cbp_compress.allocation.importance import row_importances
from cbp_compress.allocation.knapsack import front
from cbp_compress.graph.trace import Trace
from cbp_compress.method.constrained_layer import divide, least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.progress import silent
from cbp_compress.tasks.output_loss import OutputLoss

BITS = {"binary": 1, "ternary": 1.6, "even4": 2, "shift1": 2.4, "even8": 3, "even16": 4}
INPUTS = 32  # twice: one set chooses the groups and widths, and the other judges them


def errors_by_width(rows: torch.Tensor) -> dict[float, torch.Tensor]:
    """Each row's squared error under plain rounding. That of int8 is next to nothing."""
    errors = {8.0: rows.new_zeros(len(rows))}
    for name, bits in BITS.items():
        scale = least_squares_scale(rows, scheme := parse_scheme(name))
        errors[bits] = (quantize(divide(rows, scale), scheme) * scale - rows).square().sum(1)
    return errors


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--megabytes", type=float, required=True, help="of the weights alone")
    given = arguments.parse_args()
    task, limit = Task(given), given.megabytes * 1e6
    model, batches = task.model.eval().requires_grad_(), task.feed(FAST).calibration(2 * INPUTS)
    keys, trace = [x.key for x in plan_layers(model, task.example, "binary", [], {})], Trace(model, batches)
    choosing, judging = (
        row_importances(model, trace, batches[n::2], keys, OutputLoss("logits"), silent) for n in (0, 1)
    )
    weights = {key: model.get_parameter(key).detach().flatten(1) for key in keys}
    errors = {key: errors_by_width(rows) for key, rows in weights.items()}

    def loss(groups: int, size: float) -> float:
        options, judged = {}, {}
        for key, each in errors.items():
            order = (choosing[key][:, 0] * each[BITS["ternary"]]).argsort()
            for number, rows in enumerate(order.chunk(groups)):
                name, count = f"{key} {number}", weights[key][rows].numel()
                options[name] = {
                    b: (int(count * b / 8), float(choosing[key][rows, 0] @ x[rows])) for b, x in each.items()
                }
                judged[name] = {bits: float(judging[key][rows, 0] @ x[rows]) for bits, x in each.items()}
        return sum(judged[name][bits] for name, bits in front(options, 0, size).choices[-1].items())

    sizes = limit * np.linspace(1, 1.3, 7)
    by_layer = np.array([loss(1, size) for size in sizes])
    for groups in (2, 4, 8):
        own = loss(groups, limit)
        equal = np.interp(-own, -by_layer, sizes) / 1e6
        print(f"{groups} groups: {own / by_layer[0]:.0%} of the loss, which whole layers reach at {equal:.2f} MB")


if __name__ == "__main__":
    main()
