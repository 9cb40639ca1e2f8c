"""report.html: one page that needs no network."""

import math
from dataclasses import asdict
from pathlib import Path

import jinja2

from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.show import charts
from cbp_compress.cli.show.command_lines import duration
from cbp_compress.cli.show.figures import MODEL_NAMES, deployment_lines, figure_table, percent, printable, size
from cbp_compress.data.outputs import CLASS_KINDS
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.exporters.contents import read_contents
from cbp_compress.files import write_whole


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
    """Run folders of version 2 do not say which steps counted, but their losses do."""
    losses = trained.get("held_out", {})
    beaten = losses.get("fitted", math.inf) < losses.get("trained", 0)
    discarded = trained.get("discarded_steps", [0, trained["steps"]] if beaten else None)
    names = {"fitted": "after the fit", "tuned": "with scales and biases tuned", "trained": "after CBP's steps"}
    only_tuned = trained.get("tuning_steps") == trained["steps"]
    shown = {
        text: losses[key] for key, text in names.items() if key in losses and not (only_tuned and key == "trained")
    }
    return {"tuning_steps": trained.get("tuning_steps", 0), "discarded": discarded, "losses": shown}


def write_report(run: Run, summary: Record) -> None:
    trained = run.stages["train"]
    history, reach = trained["history"], trained["histogram_range"]
    view = run.stages["load"]["preprocessing"]
    labelled = run.stages["load"]["top1"] is not None and view
    curves = {
        "Training loss": charts.curve(history, "loss"),
        f"{'Accuracy' if labelled else 'Agreement with float'} on training batches, %": charts.curve(
            history, "accuracy"
        ),
        "Relative CFS": charts.curve(history, "relative_cfs"),
        "Window variable g": charts.window(history),
    }
    if run.stages["load"].get("output", "logits") not in CLASS_KINDS:
        del curves["Agreement with float on training batches, %"]
    weights = {
        "Weights over time (darker is more)": charts.splitting(history, reach),
        "Their histogram at three steps": charts.histograms(history, reach),
    }
    choice, trade_off = trained.get("choice"), {}
    if choice and "pack" in run.stages:
        here = run.stages["pack"]["bytes"], sum(choice["losses"].values())
        flag = "--max-download" if run.settings.is_coded else "--max-bytes"
        trade_off = {f"Predicted loss against the size that {flag} is given": charts.trade_off(choice["curve"], here)}
    if (target := trained.get("target")) and run.settings.target_drop:
        trade_off["Measured loss at the sizes that were tried"] = charts.trials(target, run.settings.target_drop)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"percent": percent, "size": size, "duration": duration}
    page = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        summary=summary,
        checkpoint=Path(run.settings.checkpoint).name,
        preprocessing=Preprocessing(**view)
        if view
        else f"arrays named {', '.join(arrays)}"
        if (arrays := run.stages["load"].get("arrays"))
        else f"texts of up to {run.stages['load']['text']['max_length']} tokens",
        figures=figure_table(summary.get("models", {})),
        hardware=trained["hardware"],
        names=MODEL_NAMES,
        weights=weights,
        deployment=list(deployment_lines(summary)),
        curves=curves,
        phases=_phases(trained),
        trade_off=trade_off,
        layers=_layers(run),
    )
    write_whole(run.folder / "report.html", printable(page).encode())
