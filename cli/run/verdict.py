"""What the exported model lost, and what would help most."""

from dataclasses import asdict
from pathlib import Path

from cbp_compress.allocation.knapsack import BLAMED_FROM
from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.run.settings import Settings
from cbp_compress.cli.show.command_lines import command, duration, quoted, short
from cbp_compress.cli.show.figures import size
from cbp_compress.data.scoring import LARGE_ERROR, WARN_ABOVE
from cbp_compress.method.schemes import parse_scheme

_LEAST_LIKENESS = 0.9  # a cosine, or a correlation
_FULL_FIT = 4096  # inputs: beyond that, more time gains little
_MOST_EPOCHS = 10  # beyond that, more images gain more than more time
_NOT_REPEATED = ("checkpoint", "scheme", "max_bytes", "keep_as", "recipe", "keep", "layer")
_PATHS, _OPPOSITES = ("data", "labels", "classes"), {"--bgr": "--rgb"}
_WIDER = {2: "ternary", 3: "even4", 4: "even8", 5: "even8", 6: "even8", 7: "even16", 8: "even16"}


def _without_classes(validated: Record, shipped: Record) -> Record:
    before, after = validated["models"]["float"]["spearman"], shipped["spearman"]
    lost = None if None in (before, after) else round(before - after, 9)
    parts = [] if lost is None else [f"Spearman's correlation goes from {before:.1f} to {after:.1f}"]
    parts += [f"the cosine to the float model is {shipped['cosine']:.3f}"] if "cosine" in shipped else []
    if shipped.get("neighbours") is not None:
        parts.append(
            f"it finds {shipped['neighbours']:.0f}% of the float model's nearest neighbours in the float model's index"
        )
    if shipped.get("order") is not None:
        parts.append(f"its order has a correlation of {shipped['order']:.1f} with the float model's")
    likeness = shipped.get("cosine", (shipped.get("order") or 0) / 100)
    text = f"On {validated['images']} {validated['noun']}, {', and '.join(parts) or 'nothing could be compared'}."
    return {
        "lost": lost,
        "margin": None,
        "warning": (lost or 0) > WARN_ABOVE or likeness < _LEAST_LIKENESS,
        "text": text,
    }


def _by_errors(validated: Record, shipped: Record) -> Record:
    errors = shipped["errors"]
    text = (
        f"On {validated['images']} {validated['noun']}, the squared error against the float model is "
        f"{', '.join(f'{error:.2%}' for error in errors)} of {'each' if len(errors) > 1 else 'the'} output's variance. "
        "Check it by your own task's measure too."
    )
    return {"lost": None, "margin": None, "warning": shipped["error"] > LARGE_ERROR, "text": text}


def verdict(validated: Record, shipped: Record) -> Record:
    """`margin` is half the 95% interval."""
    if "errors" in shipped:
        return _by_errors(validated, shipped)
    if "spearman" in shipped:
        return _without_classes(validated, shipped)
    noun = validated.get("noun", "images")
    images, before, margin = validated["images"], validated["models"]["float"]["top1"], shipped.get("margin")
    within = "" if margin is None else f" ± {margin:.1f}"
    if before is None:
        lost = 100 - shipped["agreement_with_float"]
        text = f"Differs from the float model on {lost:.1f}%{within} of {images} {noun}. Accuracy was not measured."
        return {"lost": None, "margin": margin, "warning": lost > WARN_ABOVE, "text": text}
    lost = round(before - shipped["top1"], 9)
    change = f"{'Lost' if lost >= 0 else 'Gained'} {abs(lost):.1f}{within} points of top-1"
    text = f"{change}: {before:.1f}% to {shipped['top1']:.1f}%, on {images} {noun}."
    return {"lost": lost, "margin": margin, "warning": lost > WARN_ABOVE, "text": text}


def culprits(run: Run) -> str | None:
    found = run.stages["train"].get("choice", {}).get("culprits")
    if not found or found["share"] < BLAMED_FROM:
        return None
    flags = " ".join(f"--keep {quoted(name)}" for name in found["layers"])
    return (
        f"{len(found['layers'])} small layers do about {found['share']:.0%} of the damage, and would take "
        f"{size(found['bytes'])} more in int8: {flags}"
    )


def _same_run_with(run: Run, *words: str) -> str:
    """The run's command with another size, into a folder of its own."""
    given, usual = asdict(run.settings), asdict(Settings(""))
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
    checkpoint = run.settings.checkpoint
    return command("quantize", Path(checkpoint) if Path(checkpoint).is_absolute() else checkpoint, *words, *flags)


def _as_download(run: Run, count: int) -> str:
    return _same_run_with(run, "--max-download", f"{max(1, count // 1000)}kB")


def early_warning(run: Run, count: int) -> str:
    """`count` is the size of the file that the run is going to give."""
    word = "HEADING FOR A LARGE LOSS: by the float model's gradients, this many bits will cost well over 3 points."
    if run.settings.max_download:
        return f"{word} No other flag does better at this size, so give a larger --max-download if you can."
    return f"{word} This run goes on. At the same size, this does better: {_as_download(run, count)}"


def _more_bytes(run: Run) -> str | None:
    choice, now = run.stages["train"].get("choice"), run.stages["pack"]["bytes"]
    if not choice:
        return None
    loss = sum(choice["losses"].values())
    halved = next((count for count, predicted in choice["curve"] if predicted <= loss / 2), None)
    if halved is None or not loss:
        return None
    flag = "--max-download" if run.settings.is_coded else "--max-bytes"
    kilobytes = -(-max(halved, now) // 1000)
    return f"{flag} {kilobytes}kB would halve the predicted loss or better (the file is {size(now)} now)."


def remedies(run: Run) -> list[str]:
    """The most promising first."""
    settings, trained = run.settings, run.stages["train"]
    seen, found = trained["steps"] * trained["batch_size"] + trained.get("fit", 0), []
    if not settings.is_coded:
        kilobytes, flag = (
            max(1, run.stages["pack"]["bytes"] // 1000),
            "--max-bytes" if settings.max_bytes else "--scheme",
        )
        found.append(f"Spend the same bytes where they count, with --max-download {kilobytes}kB in place of {flag}.")
    if not settings.data:
        found.append("Give real inputs with --data, even a few hundred without labels.")
    if settings.recipe == "paper":
        found.append("The paper's recipe needs hundreds of epochs: in less, use --recipe fast.")
    wider = None if settings.is_coded else _WIDER.get(len(parse_scheme(settings.scheme).levels))
    found += filter(None, [_more_bytes(run) or (wider and f"Use more levels: --scheme {wider}.")])
    if settings.data and seen > _MOST_EPOCHS * trained.get("images", seen):
        found.append(f"Give more than {trained['images']} train inputs: they need no labels.")
    elif trained.get("fit", 0) < _FULL_FIT:
        found.append(f"Give the fit more inputs, with --time {duration(max(600, 4 * trained['seconds']))} or a GPU.")
    return found


def target_note(run: Run) -> tuple[str, bool] | None:
    """How --target-drop came out, and whether it was missed."""
    found, wanted = run.stages["train"].get("target"), run.settings.target_drop
    if not (found and wanted):
        return None
    what = "points of top-1" if found["by_labels"] else "percent of the float model's answers"
    text = f"On {found['inputs']} held-out train inputs it loses {found['lost']:.1f} ± {found['margin']:.1f} {what}"
    if found["lost"] > wanted:
        return f"TARGET MISSED: {text}, above --target-drop {wanted:g}. Give a lower one, or --max-download.", True
    is_sure = found["lost"] + found["margin"] <= wanted
    return (
        f"{text}, so it is within {wanted:g} {'with 95% confidence' if is_sure else 'as far as so few can tell'}.",
        False,
    )
