"""What would help most, and the notes that go with a verdict."""

from dataclasses import asdict
from pathlib import Path

from cbp_compress.cli.show.figures import size
from cbp_compress.command_lines import command, duration, quoted, short
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.folder import Run
from cbp_compress.quantize.allocation.widening import BLAMED_FROM

_FULL_FIT = 4096  # inputs: beyond that, more time gains little
_MOST_EPOCHS = 10  # beyond that, more images gain more than more time
_NOT_REPEATED = (
    "checkpoint",
    "scheme",
    "max_bytes",
    "max_download",
    "target_drop",
    "keep_as",
    "recipe",
    "keep",
    "layer",
)
_PATHS, _OPPOSITES = ("data", "labels", "classes"), {"--bgr": "--rgb"}
_WIDER = {2: "ternary", 3: "even4", 4: "even8", 5: "even8", 6: "even8", 7: "even16", 8: "even16"}


def culprits(run: Run) -> str | None:
    found = run.stages["train"]["choice"].get("culprits")
    if not found or found["share"] < BLAMED_FROM:
        return None
    flags = " ".join(f"--keep {quoted(name)}" for name in found["layers"])
    return (
        f"{len(found['layers'])} small layers do about {found['share']:.0%} of the damage, and would take "
        f"{size(found['bytes'])} more in int8: {flags}"
    )


def _same_run_with(run: Run, *words: str) -> str:
    """The run's command with another size, into a folder of its own."""
    given, usual = asdict(run.config), asdict(Config(""))
    flags: list[str] = []
    for name in (name for name in given if name not in _NOT_REPEATED and given[name] != usual[name]):
        flag, value = "--" + name.replace("_", "-"), given[name]
        if isinstance(value, bool):
            flags.append(flag if value else _OPPOSITES.get(flag, f"--no-{flag[2:]}"))
        elif isinstance(value, tuple) and name not in ("size", "mean", "std"):
            flags += [f"{flag}={item}" for item in value]
        else:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            text = duration(value) if name == "time" else short(Path(text)) if name in _PATHS else text
            flags += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    checkpoint = run.config.checkpoint
    return command("quantize", Path(checkpoint) if Path(checkpoint).is_absolute() else checkpoint, *words, *flags)


def as_download(run: Run, count: int) -> str:
    return _same_run_with(run, "--max-download", f"{max(1, count // 1000)}kB")


def early_warning(run: Run, count: int) -> str:
    """`count` is the size of the file that the run is going to give."""
    word = "HEADING FOR A LARGE LOSS: by the float model's gradients, this many bits will cost well over 3 points."
    if run.config.max_download:
        return f"{word} No other flag does better at this size, so give a larger --max-download if you can."
    return f"{word} This run goes on. At the same size, this does better: {as_download(run, count)}"


def size_for_half_the_loss(run: Run) -> int | None:
    """As predicted, in whole kilobytes."""
    choice = run.stages["train"]["choice"]
    if not choice or not (loss := sum(choice["losses"].values())):
        return None
    halved = next((count for count, predicted in choice["curve"] if predicted <= loss / 2), None)
    return None if halved is None else 1000 * -(-max(int(halved), int(run.stages["pack"]["bytes"])) // 1000)


def _more_bytes(run: Run) -> str | None:
    if not (count := size_for_half_the_loss(run)):
        return None
    flag = "--max-download" if run.config.is_coded else "--max-bytes"
    kilobytes, now = count // 1000, run.stages["pack"]["bytes"]
    return f"{flag} {kilobytes}kB would halve the predicted loss or better (the file is {size(now)} now)."


def remedies(run: Run) -> list[str]:
    """The most promising first."""
    config, trained = run.config, run.stages["train"]
    seen, found = trained["steps"] * trained["batch_size"] + trained["fit"], []
    if not config.is_coded:
        kilobytes, flag = (
            max(1, run.stages["pack"]["bytes"] // 1000),
            "--max-bytes" if config.max_bytes else "--scheme",
        )
        found.append(f"Spend the same bytes where they count, with --max-download {kilobytes}kB in place of {flag}.")
    if not config.data:
        found.append("Give real inputs with --data, even a few hundred without labels.")
    if config.recipe == "paper":
        found.append("The paper's recipe loses more than --recipe fast, unless the run is long.")
    wider = None if config.is_coded else _WIDER.get(len(parse_scheme(config.scheme).levels))
    found += filter(None, [_more_bytes(run) or (wider and f"Use more levels: --scheme {wider}.")])
    if config.data and seen > _MOST_EPOCHS * trained["images"]:
        found.append(f"Give more than {trained['images']} train inputs: they need no labels.")
    elif trained["fit"] < _FULL_FIT:
        found.append(
            f"Give a new run's fit more inputs, with --time {duration(max(600, 4 * trained['seconds']))} or a GPU."
        )
    return found


def target_note(run: Run) -> str | None:
    """How --target-drop came out, if it was met. A miss is its gate's to tell."""
    found, wanted = run.stages["train"]["target"], run.config.target_drop
    if not (found and wanted) or found["lost"] > wanted:
        return None
    what = "points of top-1" if found["by_labels"] else "percent of the float model's answers"
    text = f"On {found['inputs']} held-out train inputs it loses {found['lost']:.1f} ± {found['margin']:.1f} {what}"
    is_sure = found["lost"] + found["margin"] <= wanted
    return f"{text}, so it is within {wanted:g} {'with 95% confidence' if is_sure else 'as far as so few can tell'}."
