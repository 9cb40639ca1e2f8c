"""What each command does with its arguments. Each returns the object that --json prints."""

import re
from pathlib import Path
from typing import Any

from cbp_compress.cli import file_commands
from cbp_compress.cli.config import read_config
from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.run.pipeline import new_or_old_run, old_run, run_stages
from cbp_compress.cli.run.settings import BUDGETS, STAGES, Settings
from cbp_compress.demo import SETTINGS as DEMO
from cbp_compress.errors import InputError
from cbp_compress.models.hub import is_hub_id
from cbp_compress.progress import Report

_NO_LABELS = "--max-drop needs accuracies, and so labels. Give labelled --data, or leave it out."


def _settings(checkpoint: str, given: Record) -> tuple[Settings, Record]:
    """The settings, and all that the flags or the config file chose."""
    from_file = read_config(given.pop("config")) if "config" in given else {}
    if any(name in given for name in BUDGETS):
        from_file = {name: value for name, value in from_file.items() if name not in BUDGETS}
    chosen, path = from_file | given, Path(checkpoint).expanduser()
    if not path.exists() and not re.fullmatch(r"\w+(_Weights\.\w+)?", checkpoint) and not is_hub_id(checkpoint):
        raise InputError(f"{checkpoint} does not exist. Check the path.")
    settings = Settings(str(path.resolve()) if path.exists() else checkpoint)
    return settings.updated({name: value for name, value in chosen.items() if name != "out"}), chosen


def _run(report: Report, folder: str, settings: Settings, force: bool, stages: tuple[str, ...]) -> Record:
    with new_or_old_run(Path(folder).resolve(), settings, force, report) as context:
        if settings.max_drop is not None and (context.listed is None or not context.listed.has_labels):
            raise InputError(_NO_LABELS)
        return run_stages(context, stages)


def quantize(report: Report, checkpoint: str, force: bool = False, **given: Any) -> Record:
    settings, chosen = _settings(checkpoint, given)
    if "scheme" not in chosen and not settings.has_limit:
        raise InputError(
            "No size was chosen. Give --max-download, --target-drop, --max-bytes, or a --scheme such as ternary."
        )
    path = Path(settings.checkpoint)
    name = path.name if path.is_dir() else Path(checkpoint).stem if path.exists() else path.name
    limit = settings.max_download or settings.max_bytes
    kind = (
        f"drop{settings.target_drop:g}"
        if settings.target_drop
        else f"{limit / 1000:.10g}kB"
        if limit
        else settings.scheme
    )
    return _run(report, chosen.get("out", f"{name}-{kind}"), settings, force, STAGES)


def demo(report: Report, out: str = "demo-run") -> Record:
    report("A small Fashion-MNIST network goes to 1 bit a weight, on a sample of that data set.")
    return _run(report, out, Settings.from_json(DEMO), False, STAGES)


def load(report: Report, checkpoint: str, force: bool = False, **given: Any) -> Record:
    settings, chosen = _settings(checkpoint, given)
    if "out" not in chosen:
        raise InputError("No run folder was chosen. Give --out RUN.")
    return _run(report, chosen["out"], settings, force, ("load",))


def _stage(report: Report, run: str, stage: str, settings: Record, **how: Any) -> Record:
    force = settings.pop("force", False)
    with old_run(Path(run).resolve(), settings, force, report) as context:
        return run_stages(context, [stage], **how)


def train(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "train", given)


def verify(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "verify", given)


def pack(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "pack", given)


def export(report: Report, run: str, format: tuple[str, ...] = (), **given: Any) -> Record:
    before = Run.open(Path(run))
    if given.get("activations", before.settings.activations) != before.settings.activations:  # all its files change
        format = (*(format or before.settings.format), *before.stages.get("export", {}).get("formats", ()))
    return _stage(report, run, "export", given, again=True, formats=format)


def validate(report: Report, run: str, max_drop: float | None = None, **given: Any) -> Record:
    if not Path(run).is_dir():
        if max_drop is not None:
            raise InputError("--max-drop needs the float model, which a file does not hold. Give its run folder.")
        return file_commands.validate_file(Path(run), report, **given)
    result = _stage(report, run, "validate", {} if max_drop is None else {"max_drop": max_drop}, again=True, **given)
    if max_drop is not None and "drop" not in result["gates"]:
        raise InputError(_NO_LABELS)
    return result


def inspect(report: Report, run: str) -> Record:
    if not Path(run).is_dir():
        return file_commands.inspect_file(Path(run))
    opened = Run.open(Path(run))
    stages = {stage: opened.is_done(stage) for stage in STAGES}
    if stages["pack"]:
        contents, losses = file_commands.inspect_file(opened.folder / "packed.bin"), opened.sensitivities
        contents["layers"] = [layer | {"sensitivity": losses.get(layer["name"])} for layer in contents["layers"]]
        return contents | {"file": None, "run": run, "stages": stages}
    return {"run": run, "stages": stages, "plan": opened.stages.get("load", {}).get("layers", [])}


def predict(report: Report, file: str, image: tuple[str, ...], **given: Any) -> Record:
    return file_commands.predict(Path(file), image, report, **given)
