"""A run's outcome in one object: summary.json, the last table and the report all come from it."""

from cbp_compress.cli.run.folder import VERSION, Record, Run, write_json
from cbp_compress.cli.run.gates import gates_of
from cbp_compress.cli.run.settings import STAGES
from cbp_compress.cli.show.command_lines import command

POOR_AGREEMENT = 80.0


def _warnings(run: Run, validated: Record, exported: Record) -> list[str]:
    warnings = []
    if exported["top1"] is None:
        inputs = "synthetic images, which flatter it" if validated["data"] is None else "unlabelled images"
        warnings.append(
            f"Accuracy was not measured: there are no labels. Agreement with the float model is on held-out {inputs}. "
            f"To measure accuracy, run: {command('validate', run.folder, '--data', 'LABELLED_DIR')}"
        )
        if exported["agreement_with_float"] < POOR_AGREEMENT:
            more_data = "labels or more images" if run.settings.data else "real images (--data, even unlabelled)"
            warnings.append(
                f"POOR AGREEMENT: the exported model matches the float model on only "
                f"{exported['agreement_with_float']:.1f}% of them. Do not ship it as it is. What would help: "
                f"{more_data}, a longer --time or a GPU, or a scheme with more levels."
            )
    counts = {"training": len(run.stages["train"]["unreadable"]), "validation": validated["unreadable"]}
    return warnings + [f"Unreadable {split} images left out: {count}." for split, count in counts.items() if count]


def summarise(run: Run) -> Record:
    """From verify on. Before validate has run, it has no `models`."""
    loaded, trained, verified = (run.stages[stage] for stage in STAGES[:3])
    gates = {gate.name: gate.to_json() for stage in STAGES for gate in gates_of(run, stage)}
    summary = {
        "version": VERSION,
        "run": str(run.folder),
        "passed": all(gate["passed"] for gate in gates.values()),
        "arch": loaded["arch"],
        "scheme": run.settings.scheme,
        "recipe": run.settings.recipe,
        "steps": trained["steps"],
        "batch_size": trained["batch_size"],
        "train_seconds": trained["seconds"],
        "cfs": verified["cfs"],
        "relative_cfs": verified["relative_cfs"],
        "gates": gates,
        "warnings": [],
    }
    if validated := run.stages.get("validate"):
        exported = next(model for name, model in validated["models"].items() if name not in ("float", "trained"))
        summary |= {"top1": exported["top1"], "top5": exported["top5"], "warnings": _warnings(run, validated, exported)}
        summary |= {key: validated[key] for key in ("data", "images", "unreadable", "models", "class_losses")}
    return summary


def write_summary(run: Run) -> None:
    from cbp_compress.cli.show.report import write_report  # matplotlib is slow to import

    summary = summarise(run)
    write_json(run.folder / "summary.json", summary)
    write_report(run, summary)
