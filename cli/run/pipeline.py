"""Runs stages in order: skips what is done, holds the lock, and stops at a failed gate."""

import glob
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from cbp_compress.cli.run.context import Context, optional_path
from cbp_compress.cli.run.folder import Record, Run, locked
from cbp_compress.cli.run.gates import gates_of
from cbp_compress.cli.run.settings import STAGES, Settings
from cbp_compress.cli.run.summary import summarise, write_summary
from cbp_compress.cli.show.command_lines import command
from cbp_compress.data.folders.finding import AnyData, find_data
from cbp_compress.errors import GateError, InputError
from cbp_compress.files import sha256
from cbp_compress.progress import Report
from cbp_compress.ranks import is_distributed, is_leader

_ON_EVERY_RANK = ("load", "train", "verify", "validate")


class GateFailure(GateError):
    """Carries what was measured, so that it can still be shown."""

    def __init__(self, message: str, result: Record) -> None:
        super().__init__(message)
        self.result = result


def _sources(settings: Settings, data: AnyData | None) -> dict[str, str]:
    checkpoint, (factory, _, name) = Path(settings.checkpoint), (settings.arch or "").rpartition(":")
    if checkpoint.name.endswith(".index.json"):  # the weights are in the shards beside it
        checkpoint = checkpoint.parent
    sources = {
        "checkpoint": sha256(checkpoint) if checkpoint.exists() else settings.checkpoint,
        "architecture": f"{sha256(Path(factory))}:{name}" if factory.endswith(".py") else settings.arch,
        "class names": settings.classes and sha256(Path(settings.classes)),
        "data": data and data.fingerprint(),
    }
    if checkpoint.suffix == ".onnx":  # exporters name its external data after it
        beside = sorted(checkpoint.parent.glob(f"{glob.escape(checkpoint.name)}?data"))
        sources["external data"] = "".join(map(sha256, beside))
    return {name: value for name, value in sources.items() if value}


def _wait_for_ranks(context: Context) -> None:
    """The other ranks then see the run as the leader left it."""
    if is_distributed():
        context.run = context.gather(context.run)[0]
        if not context.path("run.json").exists():
            raise InputError(f"This machine cannot see {context.run.folder}. Put --out on a shared file system.")


@contextmanager
def new_or_old_run(folder: Path, settings: Settings, force: bool, report: Report) -> Iterator[Context]:
    data = None
    if settings.data is not None:
        data = find_data(
            Path(settings.data), optional_path(settings.labels), report, training=True, column=settings.label_column
        )
    elif settings.labels is not None or settings.label_column is not None:
        raise InputError("--labels and --label-column have no images to label. Give --data too.")
    sources = _sources(settings, data)
    with ExitStack() as stack:
        context = Context(Run(folder, settings), report, data)
        if is_leader():
            stack.enter_context(locked(folder, report))
            context.run = Run.open_or_create(folder, settings)
            context.run.adopt(settings, sources, force)
        _wait_for_ranks(context)
        yield context


@contextmanager
def old_run(folder: Path, given: Mapping[str, Any], force: bool, report: Report) -> Iterator[Context]:
    with ExitStack() as stack:
        context = Context(Run.open(folder), report)
        if is_leader():
            stack.enter_context(locked(folder, report))
            context.run = Run.open(folder)  # again, now that nothing else can change it
            context.run.adopt(context.run.settings.updated(given), context.run.sources, force)
        _wait_for_ranks(context)
        yield context


def result_of(run: Run, stage: str) -> Record:
    if stage == "validate":
        return summarise(run)
    bulky = ("history", "histogram_range", "label_names", "files", "config", "sizes", "unread")
    gates = {gate.name: gate.to_json() for gate in gates_of(run, stage)}
    return {"run": str(run.folder), "gates": gates} | {k: v for k, v in run.stages[stage].items() if k not in bulky}


def _check_gates(run: Run, stage: str) -> None:
    failures = [gate.failure for gate in gates_of(run, stage) if gate.failure]
    if is_leader() and (stage == "validate" or (failures and stage == "verify")):
        write_summary(run)
    if failures:
        raise GateFailure(" ".join(failures), result_of(run, stage))


def _perform(context: Context, stage: str, **arguments: Any) -> None:
    run, began = context.run, time.monotonic()
    if is_leader():
        # Loading again gives the same model. Any other stage outdates the later ones.
        if stage not in ("load", "validate"):
            run.forget(STAGES[STAGES.index(stage) + 1])
        if stage not in ("export", "validate"):  # their old records stay true until they are replaced
            run.stages.pop(stage, None)
        run.save()
    if is_leader() or stage in _ON_EVERY_RANK:
        record = import_module(f"cbp_compress.cli.run.stages.{stage}").perform(context, **arguments)
    if is_leader():
        run.finish(stage, record | {"seconds": round(time.monotonic() - began, 1)})
    _wait_for_ranks(context)


def _is_current(run: Run, stage: str) -> bool:
    if stage == "validate":
        return stage in run.stages  # its files are written afresh from its record
    if stage == "train" and run.is_done("verify") and run.is_done("pack"):
        return True  # even if its large state was deleted to save space
    return run.is_done(stage) and (stage != "export" or set(run.settings.format) <= set(run.stages[stage]["formats"]))


def run_stages(context: Context, stages: Sequence[str], again: bool = False, **arguments: Any) -> Record:
    """The result of the last of `stages`, which follow each other. `again` repeats even those that are done."""
    for earlier in STAGES[: STAGES.index(stages[0])]:
        # What comes after pack needs none of the large files before it.
        needs_files = stages[0] in STAGES[:4] or earlier == "pack"
        if earlier not in context.run.stages or (needs_files and not context.run.is_done(earlier)):
            way_out = "the load command" if earlier == "load" else command(earlier, context.run.folder)
            raise InputError(f"The {earlier} stage is not done. First run: {way_out}")
        _check_gates(context.run, earlier)
    for stage in stages:
        # The first rank decides: another machine may see the folder late.
        if context.gather(is_leader() and _is_current(context.run, stage))[0] and not again:
            context.report(f"{stage}: already done")
        else:
            _perform(context, stage, **arguments)
        _check_gates(context.run, stage)
    return result_of(context.run, stages[-1])
