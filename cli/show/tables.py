"""Each command's result as tables and lines."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from cbp_compress.cli.show.figures import MODEL_NAMES, deployment_lines, figure_table, printable, size
from cbp_compress.command_lines import command, short
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.tasks.kinds import TASKS, in_words

Result = dict[str, Any]
Parts = Iterator[Table | Text]

_LONGEST_TEXT = 200  # characters that are shown of one


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _table(headers: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> Table:
    """The first `words` columns hold words, and the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        table.add_column(header, justify="left" if index < words else "right", overflow="fold", no_wrap=index >= words)
    for row in rows:
        table.add_row(*(_line(str(cell)) for cell in row))
    return table


def _next(stage: str) -> Callable[[Result], Parts]:
    def view(result: Result) -> Parts:
        yield _line(f"Next: {command(stage, Path(result['run']))}")

    return view


def _verify(result: Result) -> Parts:
    rows = [
        (x["name"], f"{x['weights']:,}", f"{x['cfs']:.2e}", f"{x['relative_cfs']:.2e}", x.get("changing", "-"))
        for x in result["layers"]
    ]
    rows.append(("all", "", f"{result['cfs']:.2e}", f"{result['relative_cfs']:.2e}", result.get("changing", "-")))
    yield _table(("layer", "weights", "CFS", "relative CFS", "still changing"), rows)
    yield from _next("pack")(result)


def _export(result: Result) -> Parts:
    for file in result["formats"].values():
        gzipped = f", or {file['gzipped_bytes']:,} gzipped" if "gzipped_bytes" in file else ""
        yield _line(f"{short(Path(result['run'], file['path']))}: {file['bytes']:,} bytes{gzipped}")
    yield from _next("validate")(result)


def _validate(result: Result) -> Parts:
    if "models" not in result:
        accuracy = f"{in_words(result)} on {result['images']} {result['noun']}"
        yield _line(f"{result['file']}: {accuracy}, {result['bytes']:,} bytes")
        if result["unreadable"]:
            yield _line(f"Unreadable images left out: {result['unreadable']}.", "bold yellow")
        yield from (_line(warning, "bold yellow") for warning in result["warnings"])
        return
    models = result["models"]
    titles, cells = figure_table(models)
    rows = [
        (
            MODEL_NAMES[name],
            *cells[name],
            f"{model['bytes']:,}",
            f"{models['float']['bytes'] / model['bytes']:.1f}×",
        )
        for name, model in models.items()
    ]
    yield _line(result["verdict"]["text"], "bold yellow" if result["verdict"]["warning"] else "bold")
    yield _table(("", *titles, "bytes", "smaller"), rows)
    if "int8" in models:
        yield _line(f"The verdict is on {MODEL_NAMES['int8']}.")
    if "as float" in titles:
        yield _line('± is the 95% margin of error. "As float" is how often the top class is the same.')
    yield from map(_line, deployment_lines(result))
    limited = {name: gate for name, gate in result["gates"].items() if gate["limit"] is not None}
    gates = ", ".join(f"{name} {'passed' if gate['passed'] else 'FAILED'}" for name, gate in limited.items())
    unjudged = "" if {"drop", "target"} & set(result["gates"]) else " None of them judges the loss: --max-drop does."
    yield _line(f"Gates: {gates}.{unjudged}", "" if result["passed"] else "bold red")
    yield _line(f"Report: {short(Path(result['run'], 'report.html'))}")
    for warning in result["warnings"]:
        yield _line(warning, "bold yellow")
    yield from map(_line, [*result["notes"], *result["ship"], f"Next, run: {result['next']}"])


def _inspect(result: Result) -> Parts:
    if "stages" in result:
        yield _line("Done: " + (", ".join(stage for stage, done in result["stages"].items() if done) or "nothing"))
        if left := [stage for stage, done in result["stages"].items() if not done]:
            yield _line("To do: " + ", ".join(left))
    if "layers" not in result:
        rows = [(x["name"], x["scheme"] or f"kept ({x['kept']})", f"{x['weights']:,}") for x in result["plan"]]
        yield _table(("layer", "scheme", "weights"), rows, words=2)
        return
    total = sum(x.get("sensitivity") or 0 for x in result["layers"])
    layers = [
        [x["name"], x["scheme"], x["bits"], f"{x['weights']:,}", f"{x['zeros']:.1f}%", f"{x['bytes']:,}"]
        + ([f"{x['sensitivity'] / total:.1%}"] if total else [])
        for x in result["layers"]
    ]
    yield _table(
        ["layer", "scheme", "bits", "weights", "zeros", "bytes"] + ["sensitivity"] * bool(total), layers, words=2
    )
    if total:
        yield _line("Sensitivity is the layer's share of the predicted loss, at the bits that it has.")
    parts = result["parts"] | {"all": result["bytes"]}
    shares = [(name.replace("_", " "), f"{count:,}", f"{count / result['bytes']:.1%}") for name, count in parts.items()]
    yield _table((f"{size(result['bytes'])} as .{result['format']}", "bytes", "share"), shares)
    if result["preprocessing"]:
        yield _line(f"Input: {Preprocessing(**result['preprocessing'])}")


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."


def _predict(result: Result) -> Parts:
    for prediction in result["predictions"]:
        yield _line(prediction.get("image") or prediction.get("audio") or _shortened(prediction["text"]), "bold")
        for note in filter(None, map(prediction.get, ("unanswered", "cut"))):
            yield _line(f"  {note}", "yellow")
        yield from (_line(f"  {line}") for task in TASKS for line in task.lines(prediction))


VIEWS: dict[str, Callable[[Result], Parts]] = {
    "demo": _validate,
    "quantize": _validate,
    "load": _next("train"),
    "train": _next("verify"),
    "verify": _verify,
    "pack": _next("export"),
    "export": _export,
    "validate": _validate,
    "inspect": _inspect,
    "predict": _predict,
}
