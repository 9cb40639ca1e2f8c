"""Try changes to the fast recipe on images held out from the train split. It never scores the test split.

python benchmarks/tune.py resnet20-jpeg.pth cifar10-jpeg steps=300 steps=300,lr=0.02 scheme=ternary,block_weight=10
"""

from dataclasses import replace

import numpy as np
import torch
from task import Task, parser

from cbp_compress.method.recipes import FAST
from cbp_compress.training.objective import distillation_loss
from cbp_compress.training.trainer import Job


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("trials", nargs="+", help="scheme, steps, seed and fields of Recipe, as name=value,...")
    given = arguments.parse_args()
    task = Task(given.checkpoint, given.data)
    pixels = [task.view.crop(task.held_out.open(i, task.view.channels)) for i in range(len(task.held_out))]
    chunks = np.array_split(task.view.normalise(np.stack(pixels)), 50)

    def logits(model: torch.nn.Module) -> torch.Tensor:
        task.hardware.place(model, task.example)
        return torch.from_numpy(np.concatenate([task.hardware.predict(model, x) for x in chunks]))

    teacher, labels = logits(task.model), torch.from_numpy(task.held_out.labels)
    for trial in given.trials:
        values = dict(item.split("=") for item in trial.split(","))
        scheme, steps, seed = values.pop("scheme", "binary"), int(values.pop("steps", 600)), int(values.pop("seed", 0))
        recipe = replace(FAST, **{name: type(getattr(FAST, name))(text) for name, text in values.items()})
        trained = task.train(Job(scheme, recipe, steps), seed)
        student = logits(trained.model)
        # The divergence from the float model is the less noisy of the two figures.
        print(
            f"{trial}: top-1 {100 * (student.argmax(1) == labels).float().mean():.2f}, "
            f"KL {distillation_loss(student, teacher, 1):.4f}, "
            f"relative CFS {trained.cbp.verify().relative_cfs:.4f}, {trained.seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
