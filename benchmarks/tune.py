"""Try changes to the fast recipe on images held out from the train split. It never scores the test split.

python benchmarks/tune.py resnet20-jpeg.pth cifar10-jpeg steps=300 steps=300,lr=0.02 scheme=ternary,fit=0
"""

from dataclasses import replace

from task import Task, parser

from cbp_compress.method.recipes import FAST


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "trials", nargs="+", help="scheme, steps, seed, fit, batch_size and fields of Recipe, as name=value,..."
    )
    given = arguments.parse_args()
    task = Task(given)
    for trial in given.trials:
        values = {"steps": "600"} | dict(item.split("=") for item in trial.split(","))
        scheme = values.pop("scheme", "binary")
        counts = {name: int(values.pop(name)) for name in ("steps", "seed", "fit", "batch_size") if name in values}
        recipe = replace(FAST, **{name: type(getattr(FAST, name))(text) for name, text in values.items()})
        trained = task.train(recipe, scheme=scheme, **counts)
        divergence, top1 = task.held_out_figures(trained.packed, counts.get("seed", 0))
        print(f"{trial}: KL {divergence:.4f}, top-1 {top1:.2f}, {trained.seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
