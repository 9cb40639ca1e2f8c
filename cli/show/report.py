"""report.html: one page that needs no network."""

from dataclasses import asdict
from pathlib import Path

import jinja2

from cbp_compress.cli.show import charts
from cbp_compress.cli.show.figures import MODEL_NAMES, deployment_lines, figure_table, percent, printable, size
from cbp_compress.command_lines import duration
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.sound import SoundForm
from cbp_compress.exporters.contents import read_contents
from cbp_compress.files import write_whole
from cbp_compress.pipeline.folder import Run
from cbp_compress.store import Record


def _layers(run: Run) -> list[Record]:
    """The plan, with each layer's CFS and, once it is packed, its bytes."""
    cfs = {layer["name"]: layer["relative_cfs"] for layer in run.stages["verify"]["layers"]}
    packed = read_contents(run.folder / "packed.bin").layers if run.is_done("pack") else []
    stored = {layer.name: asdict(layer) for layer in packed}
    return [
        {"bytes": 0, "bits": "-"}
        | layer
        | {"cfs": cfs.get(layer["name"]), "loss": run.sensitivities.get(layer["name"], 0)}
        | stored.get(layer["name"], {})
        for layer in run.stages["load"]["layers"]
    ]


def _phases(trained: Record) -> Record:
    losses = trained["held_out"]
    names = {"fitted": "after the fit", "tuned": "with scales and biases tuned", "trained": "after CBP's steps"}
    only_tuned = trained["tuning_steps"] == trained["steps"]
    shown = {
        text: losses[key] for key, text in names.items() if key in losses and not (only_tuned and key == "trained")
    }
    return {"tuning_steps": trained["tuning_steps"], "discarded": trained["discarded_steps"], "losses": shown}


def _training_charts(run: Run, noun: str) -> tuple[dict[str, str], dict[str, str]]:
    """Those of all steps, and those of CBP's own. A chart is left out unless it has a line to draw."""
    loaded, trained = run.stages["load"], run.stages["train"]
    history, first = trained["history"], trained["tuning_steps"]
    of_cbp = [point for point in history if point["step"] > first or not first]

    def curves(points: list[Record], titles: dict[str, str]) -> dict[str, str]:
        drawn = {title: key for title, key in titles.items() if sum(x[key] is not None for x in points) > 1}
        return {title: charts.curve(points, key) for title, key in drawn.items() if any(x[key] for x in points)}

    right = "Accuracy" if loaded["top1"] is not None and loaded["preprocessing"] else "Agreement with the float model"
    steps = curves(history, {"Training loss": "loss", f"{right} on the training {noun}, %": "accuracy"})
    cbp = curves(of_cbp, {"Relative CFS in the forward pass": "relative_cfs", "The window's width, 1 / g": "window"})
    if len(of_cbp) > 1:
        reach = trained["histogram_range"]
        cbp["Weights over time (darker is more)"] = charts.splitting(of_cbp, reach)
        cbp["Their histogram at three steps"] = charts.histograms(of_cbp, reach)
    return steps, cbp


def _input_in_words(loaded: Record) -> object:
    if view := loaded["preprocessing"]:
        return Preprocessing(**view)
    if sound := loaded.get("sound"):
        return SoundForm(**sound)
    arrays, text = loaded["arrays"], loaded["text"]
    return f"arrays named {', '.join(arrays)}" if arrays else f"texts of up to {text['max_length']} tokens"


def write_report(run: Run, summary: Record) -> None:
    trained = run.stages["train"]
    loaded, nouns = run.stages["load"], {"preprocessing": "images", "sound": "clips", "text": "texts", "calls": "calls"}
    noun = next((noun for key, noun in nouns.items() if loaded.get(key)), "items")
    curves, weights = _training_charts(run, noun)
    choice, trade_off = trained["choice"], {}
    if choice and "pack" in run.stages:
        here = run.stages["pack"]["bytes"], sum(choice["losses"].values())
        flag = "--max-download" if run.config.is_coded else "--max-bytes"
        trade_off = {f"Predicted loss against the size that {flag} is given": charts.trade_off(choice["curve"], here)}
    if (target := trained["target"]) and run.config.target_drop:
        trade_off["Measured loss at the sizes that were tried"] = charts.trials(target, run.config.target_drop)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"percent": percent, "size": size, "duration": duration}
    page = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        summary=summary,
        noun=noun,
        checkpoint=Path(run.config.checkpoint).name,
        preprocessing=_input_in_words(loaded),
        figures=figure_table(summary.get("models", {})),
        hardware=trained["hardware"],
        names=MODEL_NAMES,
        weights=weights,
        deployment=list(deployment_lines(summary)),
        curves=curves,
        phases=_phases(trained),
        trade_off=trade_off,
        examples=run.store.json("examples.json")["examples"] if run.store.has("examples.json") else [],
        layers=_layers(run),
    )
    write_whole(run.folder / "report.html", printable(page).encode())
