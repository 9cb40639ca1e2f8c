"""The one way into the pipeline, for the command, `compress` and the benchmarks. Its six stages are in stages/:

load       the checkpoint  ->  the float model, its source of inputs, its task and the plan of its layers
train      those           ->  weights on their levels
verify     those           ->  what forcing them there cost
pack       those           ->  the packed model
export     that            ->  the files to ship
validate   those           ->  their figures, against the float model's
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from importlib import import_module
from typing import Any

from cbp_compress.command_lines import command
from cbp_compress.data.folders.finding import find_data
from cbp_compress.errors import InputError
from cbp_compress.memory import release_memory
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller, Context
from cbp_compress.pipeline.folder import EARLIER, MANIFEST, Run, locked
from cbp_compress.pipeline.idle_flags import refuse_for_config, refuse_for_model
from cbp_compress.store import Store

_ON_EVERY_RANK = ("load", "train", "verify", "validate")


def run(
    config: Config,
    store: Store,
    caller: Caller = Caller(),
    stages: Sequence[str] = STAGES,
    again: bool = False,
    **arguments: Any,
) -> Run:
    """Performs those of the `stages` that are not done, or all of them `again`. They follow each other, and each
    gets the `arguments`."""
    with ExitStack() as stack:
        context = _opened(config, store, caller, stages[0] == "load", stack)
        for earlier in STAGES[: STAGES.index(stages[0])]:
            # What comes after pack needs none of the files before it.
            needs_files = stages[0] in STAGES[:4] or earlier == "pack"
            if earlier not in context.run.stages or (needs_files and not context.run.is_done(earlier)):
                way_out = "the load command" if earlier == "load" else command(earlier, store.folder)
                raise InputError(f"The {earlier} stage is not done. First run: {way_out}")
            caller.check(context.run, earlier)
        for stage in stages:
            # The first rank decides: another machine may see the folder late.
            if context.gather(store.is_writer and _is_current(context.run, stage))[0] and not again:
                caller.report(f"{stage}: already done")
            else:
                _perform(context, stage, **arguments)
            caller.check(context.run, stage)
        return context.run


def _opened(config: Config, store: Store, caller: Caller, from_the_start: bool, stack: ExitStack) -> Context:
    """With the folder locked, and without the stages that the config has outdated."""
    refuse_for_config(caller.chosen, config)
    context, fingerprints = (
        Context(Run(store, config), caller, caller.given.data if caller.given else None),
        dict[str, str](),
    )
    if from_the_start and not caller.given:
        from cbp_compress.pipeline.given_files import GivenFiles  # it needs torch

        files = GivenFiles.find(config, caller.report)
        files.check_apart_from(store.folder)
        if config.data is not None:
            context.listed = find_data(
                config.data, config.labels, caller.report, training=True, column=config.label_column
            )
        context.snapshot, fingerprints = files.snapshot, files.fingerprints(context.listed)
    if store.is_writer:
        stack.enter_context(locked(store.folder, caller.report))
        opened = context.run = Run.open_or_create(store, config) if from_the_start else Run.open(store)
        fingerprints = fingerprints if from_the_start else opened.sources
        # The load stage does the same as soon as it knows the model.
        if (loaded := opened.stages.get("load")) and "load" not in opened.changes(config, fingerprints).values():
            kinds = (kind for kind in ("sound", "text", "arrays") if loaded.get(kind))
            takes = next(kinds, "images")
            has_labels = bool(opened.task.baseline(loaded, loaded["outputs"]))
            refuse_for_model(caller.chosen, takes, loaded["output"], loaded["arch"], has_labels)
        opened.adopt(config, fingerprints, caller.force)
    _wait_for_ranks(context)
    return context


def _wait_for_ranks(context: Context) -> None:
    """The other ranks then see the run as the first one left it."""
    if context.has_ranks:
        context.run = replace(context.gather(context.run)[0], store=context.store)
        if not context.store.has(MANIFEST):
            raise InputError(f"This machine cannot see {context.store.folder}. Put --out on a shared file system.")


def _is_current(run: Run, stage: str) -> bool:
    if stage == "validate":  # its files are written afresh from its record, unless that is of other inputs
        return stage in run.stages and bool(run.stages[stage]["is_own_data"])
    return run.is_done(stage) and (stage != "export" or set(run.config.format) <= set(run.stages[stage]["formats"]))


def _perform(context: Context, stage: str, **arguments: Any) -> None:
    run, is_writer, began = context.run, context.store.is_writer, time.monotonic()
    if (
        stage == "train"
        and run.store.has("trained.pt")
        and not run.store.has("training.pt")
        and not context.caller.force
    ):
        raise InputError(
            f"{run.folder} has lost a file of its verify stage, which only new training can make again. Restore "
            "trained-classes.npz, or pass --force to discard the training."
        )
    if is_writer:
        # Loading again gives the same model. Any other stage outdates the later ones.
        if stage not in ("load", "validate"):
            run.forget(STAGES[STAGES.index(stage) + 1])
        if stage not in ("export", "validate"):  # their old records stay true until they are replaced
            run.stages.pop(stage, None)
    if is_writer or stage in _ON_EVERY_RANK:
        with run.writing(stage) if is_writer else nullcontext():
            record = import_module(f"cbp_compress.pipeline.stages.{stage}").perform(context, **arguments)
    if is_writer:
        run.finish(stage, record | {"seconds": round(time.monotonic() - began, 1)})
    context.close_float_file()
    release_memory(run.stages["load"]["bytes"] if "load" in run.stages else 0)
    if stage == "pack":
        for name in ("training.pt", "lessons.npz", *EARLIER):  # they are large, and trained.pt has what came of them
            run.store.delete(name)
    _wait_for_ranks(context)
