"""report.html: one page that needs no network."""

from dataclasses import asdict
from pathlib import Path

import jinja2

from cbp_compress.cli.run.folder import Record, Run
from cbp_compress.cli.show import charts
from cbp_compress.cli.show.command_lines import duration
from cbp_compress.cli.show.figures import MODEL_NAMES, deployment_lines, percent, printable, size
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


def write_report(run: Run, summary: Record) -> None:
    trained = run.stages["train"]
    history, reach = trained["history"], trained["histogram_range"]
    labelled = run.stages["load"]["top1"] is not None
    curves = {
        "Training loss": charts.curve(history, "loss"),
        f"{'Accuracy' if labelled else 'Agreement with float'} on training batches, %": charts.curve(
            history, "accuracy"
        ),
        "Relative CFS": charts.curve(history, "relative_cfs"),
        "Window variable g": charts.window(history),
    }
    weights = {
        "Weights over time (darker is more)": charts.splitting(history, reach),
        "Their histogram at three steps": charts.histograms(history, reach),
    }
    choice, trade_off = trained.get("choice"), {}
    if choice and "pack" in run.stages:
        here = run.stages["pack"]["bytes"], sum(choice["losses"].values())
        trade_off = {
            "Predicted loss against the size that --max-bytes is given": charts.trade_off(choice["curve"], here)
        }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"percent": percent, "size": size, "duration": duration}
    page = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        summary=summary,
        checkpoint=Path(run.settings.checkpoint).name,
        preprocessing=Preprocessing(**run.stages["load"]["preprocessing"]),
        hardware=trained["hardware"],
        names=MODEL_NAMES,
        weights=weights,
        deployment=list(deployment_lines(summary)),
        curves=curves,
        trade_off=trade_off,
        layers=_layers(run),
    )
    write_whole(run.folder / "report.html", printable(page).encode())
