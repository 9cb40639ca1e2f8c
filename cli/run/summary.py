"""A run's outcome in one object: summary.json, the last table and the report all come from it."""

from cbp_compress.cli.run.folder import Record, Run, write_json
from cbp_compress.cli.run.gates import gates_of
from cbp_compress.cli.run.settings import STAGES
from cbp_compress.cli.run.verdict import culprits, remedies, target_note, verdict
from cbp_compress.cli.show.command_lines import command
from cbp_compress.cli.show.figures import size

VERSION = 1
POOR_AGREEMENT = 80.0


def _warnings(run: Run, validated: Record, exported: Record, judged: Record) -> list[str]:
    warnings, helps = [], f"What would help most: {' '.join(remedies(run))}"
    noun = validated.get("noun", "images")
    if "spearman" in exported or "errors" in exported:
        warnings += [f"It was measured on made-up {noun}. Check it on real ones with validate --data."] * (
            not validated["data"]
        )
        warnings += [f"LARGE LOSS: {helps}"] * judged["warning"]
    elif exported["top1"] is None:
        inputs = f"unlabelled {noun}" if validated["data"] else f"synthetic {noun}, which say little of real ones"
        warnings.append(
            f"Accuracy was not measured: there are no labels. Agreement with the float model is on held-out {inputs}. "
            f"To measure accuracy, run: {command('validate', run.folder, '--data', 'LABELLED_DIR')}"
        )
        if exported["agreement_with_float"] < POOR_AGREEMENT:
            warnings.append(
                f"POOR AGREEMENT: the exported model matches the float model on only "
                f"{exported['agreement_with_float']:.1f}% of them. Do not ship it as it is. {helps}"
            )
        elif judged["warning"]:
            warnings.append(f"It may have lost more than 3 points. {helps}")
    elif judged["warning"]:
        warnings.append(f"LARGE LOSS: the exported model is {judged['lost']:.1f} points below the float model. {helps}")
    warnings += filter(None, [run.stages["load"].get("preprocessing_hint")])
    counts = {"training": len(run.stages["train"]["unreadable"]), "validation": validated["unreadable"]}
    return warnings + [f"Unreadable {split} images left out: {count}." for split, count in counts.items() if count]


def _size_notes(run: Run) -> list[str]:
    """Only model.cbp is entropy-coded."""
    formats, notes = run.stages["export"]["formats"], []
    for file in formats.values():
        if "gzipped_bytes" in file:
            notes.append(
                f"{file['path']} has fixed widths: {size(file['bytes'])}, or {size(file['gzipped_bytes'])} gzipped."
            )
    if run.settings.is_coded and "mcu" in formats:
        notes.append(
            f"Firmware reads its weights in place, so there the model is expanded to {size(formats['mcu']['bytes'])}."
        )
    return notes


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
        "changing": verified.get("changing"),
        "max_bytes": run.settings.max_bytes,
        "max_download": run.settings.max_download,
        "target_drop": run.settings.target_drop,
        "target": trained.get("target"),
        "repeat": trained.get("repeat"),
        "gates": gates,
        "warnings": [],
        "notes": [],
    }
    if validated := run.stages.get("validate"):
        exported = next(model for name, model in validated["models"].items() if name not in ("float", "trained"))
        judged = verdict(validated, validated["models"].get("int8", exported))
        summary |= {"top1": exported["top1"], "top5": exported["top5"], "verdict": judged}
        summary |= {
            key: exported[key] for key in ("cosine", "neighbours", "spearman", "error", "errors") if key in exported
        }
        summary["warnings"] = _warnings(run, validated, exported, judged)
        summary["notes"] = list(filter(None, [culprits(run)]))
        summary["notes"] += _size_notes(run)
        if target := target_note(run):
            summary["warnings" if target[1] else "notes"].append(target[0])
        summary |= {key: validated[key] for key in ("data", "images", "unreadable", "models", "class_losses")}
        summary |= {key: validated.get(key, {}) for key in ("costs", "devices")}
    return summary


def write_summary(run: Run) -> None:
    from cbp_compress.cli.show.report import write_report  # matplotlib is slow to import

    summary = summarise(run)
    write_json(run.folder / "summary.json", summary)
    write_report(run, summary)
