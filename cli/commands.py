"""What each command does with its arguments. Each returns the object that --json prints."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cbp_compress.cli import file_commands
from cbp_compress.cli.config_file import read_config
from cbp_compress.cli.outcome.advice import early_warning
from cbp_compress.cli.outcome.gates import GateFailure, check_baseline, gates_of
from cbp_compress.cli.outcome.summary import summarise, write_summary
from cbp_compress.cli.signals import stop_requests
from cbp_compress.demo import SETTINGS as DEMO
from cbp_compress.errors import InputError
from cbp_compress.models.hub import is_hub_id
from cbp_compress.pipeline import run as pipeline
from cbp_compress.pipeline.config import BUDGETS, STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.folder import Run
from cbp_compress.progress import Report
from cbp_compress.ranks import is_leader
from cbp_compress.store import Record, Store

_BULKY = ("history", "histogram_range", "label_names", "files", "config", "sizes", "unread", "quantities", "arguments")


def _config(checkpoint: str, given: Record) -> tuple[Config, Record]:
    """The config, and all that the flags or the config file chose."""
    from_file = read_config(given.pop("config")) if "config" in given else {}
    if any(name in given for name in BUDGETS):
        from_file = {name: value for name, value in from_file.items() if name not in BUDGETS}
    chosen, path = from_file | given, Path(checkpoint).expanduser()
    if not path.exists() and not re.fullmatch(r"\w+(_Weights\.\w+)?", checkpoint) and not is_hub_id(checkpoint):
        raise InputError(f"{checkpoint} does not exist. Check the path.")
    # A link keeps its own name and neighbours: in the hub's cache, every file is one.
    place = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
    config = Config(str(place) if path.exists() else checkpoint)
    return config.updated({name: value for name, value in chosen.items() if name != "out"}), chosen


def _result_of(done: Run, stage: str) -> Record:
    if stage == "validate":
        return summarise(done)
    gates = {gate.name: gate.to_json() for gate in gates_of(done, stage)}
    return {"run": str(done.folder), "gates": gates} | {k: v for k, v in done.stages[stage].items() if k not in _BULKY}


def _check_gates(done: Run, stage: str) -> None:
    failures = [gate.failure for gate in gates_of(done, stage) if gate.failure]
    if done.store.is_writer and (stage == "validate" or (failures and stage == "verify")):
        with done.writing("validate"):
            write_summary(done)
    if failures:
        raise GateFailure(" ".join(failures), _result_of(done, stage))


def _store(folder: str) -> Store:
    return Store(Path(folder).resolve(), is_leader())


def _run(
    report: Report, folder: str, config: Config, chosen: Record, force: bool, stages: Sequence[str], **how: Any
) -> Record:
    # A config file may spell out that a switch is off.
    given = [
        name for name, value in chosen.items() if (name, value) not in (("trust_pickle", False), ("compile", False))
    ]
    caller = Caller(report, given, force, _check_gates, stop_requests, early_warning)
    return _result_of(pipeline.run(config, _store(folder), caller, stages, **how), stages[-1])


def quantize(report: Report, checkpoint: str, force: bool = False, **given: Any) -> Record:
    config, chosen = _config(checkpoint, given)
    if "scheme" not in chosen and not config.has_limit:
        raise InputError(
            "No size was chosen. Give --max-download, --target-drop, --max-bytes, or a --scheme such as ternary."
        )
    path = Path(config.checkpoint)
    name = path.name if path.is_dir() else Path(checkpoint).stem if path.exists() else path.name
    limit = config.max_download or config.max_bytes
    kind = f"drop{config.target_drop:g}" if config.target_drop else f"{limit / 1000:.10g}kB" if limit else config.scheme
    return _run(report, chosen.get("out", f"{name}-{kind}"), config, chosen, force, STAGES)


def demo(report: Report, out: str = "demo-run") -> Record:
    report("A small Fashion-MNIST network goes to 1 bit a weight, on a sample of that data set.")
    return _run(report, out, Config.from_json(DEMO), DEMO, False, STAGES)


def load(report: Report, checkpoint: str, force: bool = False, **given: Any) -> Record:
    config, chosen = _config(checkpoint, given)
    if "out" not in chosen:
        raise InputError("No run folder was chosen. Give --out RUN.")
    return _run(report, chosen["out"], config, chosen, force, ("load",))


def _stage(report: Report, run: str, stage: str, changes: Record, **how: Any) -> Record:
    force = changes.pop("force", False)
    config = Run.open(_store(run)).config.updated(changes)
    return _run(report, run, config, {} if "data" in how else changes, force, [stage], **how)


def train(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "train", given)


def verify(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "verify", given)


def pack(report: Report, run: str, **given: Any) -> Record:
    return _stage(report, run, "pack", given)


def export(report: Report, run: str, format: tuple[str, ...] = (), **given: Any) -> Record:
    before = Run.open(_store(run))
    if given.get("activations", before.config.activations) != before.config.activations:  # all its files change
        format = (*(format or before.config.format), *before.stages.get("export", {}).get("formats", ()))
    return _stage(report, run, "export", given, again=True, formats=format)


def validate(report: Report, run: str, **given: Any) -> Record:
    gates: Record = {name: given.pop(name) for name in ("max_drop", "min_baseline") if name in given}
    if Path(run).is_dir():
        return _stage(
            report, run, "validate", gates, again=True, given=[*given, *gates], check_baseline=check_baseline, **given
        )
    if gates:
        raise InputError("--max-drop and --min-baseline need the float model, which a file lacks. Give its run folder.")
    return file_commands.validate_file(Path(run), report, **given)


def inspect(report: Report, run: str) -> Record:
    if not Path(run).is_dir():
        return file_commands.inspect_file(Path(run))
    opened = Run.open(_store(run))
    stages = {stage: opened.is_done(stage) for stage in STAGES}
    if stages["pack"]:
        contents, losses = file_commands.inspect_file(opened.folder / "packed.bin"), opened.sensitivities
        contents["layers"] = [layer | {"sensitivity": losses.get(layer["name"])} for layer in contents["layers"]]
        return contents | {"file": None, "run": run, "stages": stages}
    return {"run": run, "stages": stages, "plan": opened.stages.get("load", {}).get("layers", [])}


def predict(report: Report, file: str, image: tuple[str, ...], **given: Any) -> Record:
    return file_commands.predict(Path(file), image, report, **given)
