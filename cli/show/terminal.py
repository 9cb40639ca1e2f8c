"""Progress and errors on stderr, results on stdout. No text is ever read as markup."""

import json
import re
import time
from types import TracebackType
from typing import Any, Self

from rich import progress
from rich.console import Console
from rich.text import Text
from rich.traceback import Traceback

from cbp_compress.cli.show.figures import printable
from cbp_compress.cli.show.tables import VIEWS
from cbp_compress.command_lines import duration
from cbp_compress.progress import Progress
from cbp_compress.ranks import is_leader

_LINE_EVERY = 15.0  # seconds between plain progress lines


def _console(stderr: bool) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def _say(console: Console, text: Text) -> None:
    """Logs keep long lines whole. A terminal wraps them, but for a command, which must stay fit to copy."""
    if not console.is_terminal:
        console.print(text, soft_wrap=True)
        return
    for line in text.divide([found.end() for found in re.finditer(r"run: (?=cbp-compress )", text.plain)]):
        for part in line.split():
            console.print(part, soft_wrap="cbp-compress " in part.plain)


def print_error(message: str, traceback_of: BaseException | None) -> None:
    console = _console(stderr=True)
    if traceback_of is not None:
        console.print(Traceback.from_exception(type(traceback_of), traceback_of, traceback_of.__traceback__))
    _say(console, Text.assemble(("Error: ", "bold red"), printable(message)))


class Terminal:
    def __init__(self, command: str, as_json: bool) -> None:
        self._command, self._as_json = command, as_json
        self._log = _console(stderr=True)
        self._bar: progress.Progress | None = None
        self._first: Progress | None = None
        self._began = self._printed = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._end_task()
        # A failed gate still shows what was measured.
        if not self._as_json and "models" in getattr(error, "result", {}):
            self.show(error.result)  # type: ignore[union-attr]

    def report(self, event: Progress | str) -> None:
        if not is_leader():
            return
        if isinstance(event, str):
            _say(self._log, Text(printable(event)))
            return
        now = time.monotonic()
        if self._first is None or self._first.task != event.task:
            self._begin_task(event, now)
        assert self._first is not None
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=event.done, detail=event.detail)
        elif event.done == event.total or now - self._printed > _LINE_EVERY:
            spent = now - self._began
            left = (event.total - event.done) * spent / max(1, event.done - self._first.done)
            timing = f"{duration(left)} left" if event.even else f"{duration(spent)} so far"
            parts = [f"{event.task}: {event.done}/{event.total}", event.detail, timing if left else ""]
            self.report(", ".join(filter(None, parts)))
            self._printed = now
        if event.done == event.total:
            self._end_task()

    def _begin_task(self, event: Progress, now: float) -> None:
        self._end_task()
        self._first, self._began, self._printed = event, now, now
        if self._log.is_terminal:
            left = progress.TimeRemainingColumn(elapsed_when_finished=True)
            self._bar = progress.Progress(
                progress.TextColumn("{task.description:<19}", markup=False),
                progress.BarColumn(bar_width=20),
                progress.MofNCompleteColumn(),
                left if event.even else progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[detail]}", markup=False),
                console=self._log,
                refresh_per_second=2,
                redirect_stdout=False,
            )
            self._bar.add_task(event.task, total=event.total, completed=event.done, detail="")
            self._bar.start()

    def _end_task(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._first = None

    def show(self, result: dict[str, Any]) -> None:
        if not is_leader():
            return
        if self._as_json:
            print(json.dumps(result))
            for warning in (*result.get("warnings", ()), *result.get("notes", ())):
                self.report(warning)
            return
        console = _console(stderr=False)
        for part in VIEWS[self._command](result):
            if isinstance(part, Text):
                _say(console, part)
            else:
                console.print(part)
