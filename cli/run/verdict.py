"""What the exported model lost, and what would help most."""

from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.show.command_lines import duration, quoted
from cbp_compress.cli.show.figures import size
from cbp_compress.method.schemes import parse_scheme

WARN_ABOVE = 3.0  # points
_WIDER = {2: "ternary", 3: "even4", 4: "even8", 5: "even8", 6: "even8", 7: "even16", 8: "even16"}


def verdict(validated: Record, shipped: Record) -> Record:
    """`margin` is half the 95% interval."""
    images, before, margin = validated["images"], validated["models"]["float"]["top1"], shipped.get("margin")
    within = "" if margin is None else f" ± {margin:.1f}"
    if before is None:
        lost = 100 - shipped["agreement_with_float"]
        text = f"Differs from the float model on {lost:.1f}%{within} of {images} images. Accuracy was not measured."
        return {"lost": None, "margin": margin, "warning": lost > WARN_ABOVE, "text": text}
    lost = round(before - shipped["top1"], 9)
    change = f"{'Lost' if lost >= 0 else 'Gained'} {abs(lost):.1f}{within} points of top-1"
    text = f"{change}: {before:.1f}% to {shipped['top1']:.1f}%, on {images} images."
    return {"lost": lost, "margin": margin, "warning": lost > WARN_ABOVE, "text": text}


def culprits(run: Run, least_share: float) -> str | None:
    found = run.stages["train"].get("choice", {}).get("culprits")
    if not found or found["share"] < least_share:
        return None
    flags = " ".join(f"--keep {quoted(name)}" for name in found["layers"])
    return (
        f"{len(found['layers'])} small layers do {found['share']:.0%} of the predicted damage, and would take "
        f"{size(found['bytes'])} more in int8: {flags}"
    )


def _more_bytes(run: Run) -> str | None:
    choice, now = run.stages["train"].get("choice"), run.stages["pack"]["bytes"]
    if not choice:
        return None
    loss = sum(choice["losses"].values())
    halved = next((count for count, predicted in choice["curve"] if predicted <= loss / 2), None)
    if halved is None or not loss:
        return None
    return (
        f"--max-bytes {-(-max(halved, now) // 1000)}kB would halve the predicted loss or better "
        f"(the file is {size(now)} now)."
    )


def remedies(run: Run) -> list[str]:
    """The most promising first."""
    settings, trained = run.settings, run.stages["train"]
    seen, found = trained["steps"] * trained["batch_size"], []
    if not settings.data:
        found.append("Give real images with --data, even a few hundred without labels.")
    if settings.recipe == "paper":
        found.append("The paper's recipe needs hundreds of epochs: in less, use --recipe fast.")
    longer = f"Train longer, such as --time {duration(max(600, 4 * trained['seconds']))}, or on a GPU."
    if seen < 1000:
        found.append(longer)
    wider = _WIDER.get(len(parse_scheme(settings.scheme).levels))
    found += filter(None, [_more_bytes(run) or (wider and f"Use more levels: --scheme {wider}.")])
    if settings.data and seen > 10 * trained.get("images", seen):
        found.append(f"Give more than {trained['images']} train images: they need no labels.")
    return found + [longer] * (seen >= 1000)
