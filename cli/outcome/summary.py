"""A run's outcome in one object: summary.json, the last table and the report all come from it."""

from dataclasses import asdict

from cbp_compress.cli.outcome.advice import culprits, remedies, target_note
from cbp_compress.cli.outcome.gates import gates_of
from cbp_compress.cli.outcome.shipping import next_command, smallest_file, what_to_ship
from cbp_compress.command_lines import command
from cbp_compress.pipeline.config import STAGES
from cbp_compress.pipeline.folder import Run
from cbp_compress.pipeline.verdict import discarded_note, judged_model, verdict_on
from cbp_compress.store import Record
from cbp_compress.tasks.kinds import FIGURES
from cbp_compress.tasks.task import Verdict

VERSION = 1
POOR_AGREEMENT = 80.0


def _warnings(run: Run, validated: Record, exported: Record, verdict: Verdict) -> list[str]:
    loaded, noun, warnings = run.stages["load"], validated["noun"], []
    helps, agreement = f"What would help most: {' '.join(remedies(run))}", exported.get("agreement_with_float")
    if agreement is not None and verdict.lost is None:
        inputs = f"unlabelled {noun}" if validated["data"] else f"synthetic {noun}, which say little of real ones"
        warnings.append(
            f"Accuracy was not measured: there are no labels. Agreement with the float model is on held-out {inputs}. "
            f"To measure accuracy, run: {command('validate', run.folder, '--data', 'LABELLED_DIR')}"
        )
        if agreement < POOR_AGREEMENT:
            warnings.append(
                f"POOR AGREEMENT: the exported model matches the float model on only {agreement:.1f}% of them. "
                f"Do not ship it as it is. {helps}"
            )
        elif verdict.warning:
            warnings.append(f"It may have lost more than 3 points. {helps}")
    else:
        made_up = f"It was measured on made-up {noun}. Check it on real ones with validate --data."
        warnings += [made_up] * (not validated["data"]) + [f"LARGE LOSS. {helps}"] * verdict.warning
    assumed = (
        loaded["assumed_preprocessing"]
        if validated["models"]["float"]["top1"] is None and loaded["top1"] is None
        else None
    )
    warnings += filter(None, [assumed, loaded["preprocessing_hint"], *loaded["warnings"]])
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
        "scheme": run.config.scheme,
        "recipe": run.config.recipe,
        "steps": trained["steps"],
        "batch_size": trained["batch_size"],
        "train_seconds": trained["seconds"] + trained.get("earlier_seconds", 0),
        "cfs": verified["cfs"],
        "relative_cfs": verified["relative_cfs"],
        "forcing": verified["forcing"],
        "changing": verified["changing"],
        "max_bytes": run.config.max_bytes,
        "max_download": run.config.max_download,
        "target_drop": run.config.target_drop,
        "target": trained["target"],
        "repeat": trained["repeat"],
        "gates": gates,
        "warnings": [],
        "notes": [],
    }
    if validated := run.stages.get("validate"):
        exported, verdict = validated["models"][judged_model(validated)], verdict_on(run, validated)
        summary |= {key: exported[key] for key in (*FIGURES, "errors", "quantities") if key in exported}
        summary["verdict"] = asdict(verdict) | {"model": judged_model(validated)}
        summary["warnings"] = _warnings(run, validated, exported, verdict)
        notes = [culprits(run), target_note(run), discarded_note(run.config, trained)]
        summary["notes"] = list(filter(None, [*notes, *loaded["notes"], *validated["notes"]]))
        summary["file"] = smallest_file(run)
        summary |= {key: validated[key] for key in ("data", "images", "unreadable", "models", "class_losses")}
        summary |= {key: validated[key] for key in ("costs", "devices", "absent_tokens")}
        summary["beyond_the_data"] = validated.get("beyond_the_data", {})
    has_large_loss = bool(validated and verdict.warning)
    return summary | {"ship": what_to_ship(run, gates), "next": next_command(run, gates, has_large_loss)}


def write_summary(run: Run) -> None:
    from cbp_compress.cli.show.report import write_report  # matplotlib is slow to import

    summary = summarise(run)
    run.store.write_json("summary.json", summary)
    write_report(run, summary)
