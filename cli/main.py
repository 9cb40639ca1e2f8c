"""The commands. Each imports its work when it runs, so that --help stays quick."""

import io
import json
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import click

from cbp_compress.cli.options import GROUPS, OPTIONS, SETTINGS
from cbp_compress.errors import CBPError, GateError, InputError, Interrupted, first_line, is_out_of_memory
from cbp_compress.quiet import without_warnings
from cbp_compress.ranks import is_distributed, is_leader

Result = dict[str, Any]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use


class _Grouped(click.Command):
    """For a command that takes every setting."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {str(x.name): row for x in self.get_params(ctx) if (row := x.get_help_record(ctx))}
        sections = {title: [rows.pop(name) for name in names] for title, names in GROUPS.items()}
        for title, own in (sections | {"Others": list(rows.values())}).items():
            with formatter.section(title):
                formatter.write_dl(own)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="cbp-compress")
def cli() -> None:
    """Make a pretrained network small, export it, and measure the exported files.

    \b
    Example:
      cbp-compress quantize resnet50.pth --max-download 4MB --data photos

    Exit codes: 0 done, 1 a fault at run time, 2 bad usage or input, 3 a gate failed.
    """


def _command(name: str, arguments: Sequence[str], options: Sequence[str], text: str, example: str) -> None:
    """The work is the function of the same name in commands.py. It gets only the options that were given."""

    def callback(**values: Any) -> None:
        from cbp_compress.cli import commands
        from cbp_compress.cli.show.terminal import Terminal

        context = click.get_current_context()
        given = {
            k: v for k, v in values.items() if context.get_parameter_source(k) != click.core.ParameterSource.DEFAULT
        }
        as_json, _ = given.pop("json", False), given.pop("debug", False)
        work: Callable[..., Result] = getattr(commands, name)
        with Terminal(name, as_json) as terminal:
            terminal.show(work(terminal.report, **given))

    parameters: list[click.Parameter] = [
        click.Argument(
            [a.removesuffix("...").split("|")[0]], nargs=-1 if a.endswith("...") else 1, required=True, metavar=a
        )
        for a in arguments
    ]
    parameters += [OPTIONS[option] for option in (*options, "json", "debug")]
    text = f"{text}\n\n\b\nExample:\n  cbp-compress {name} {example}"
    kind = _Grouped if set(SETTINGS) <= set(options) else click.Command
    cli.add_command(kind(name, callback=callback, params=parameters, help=text))


_EVERYTHING = (*SETTINGS, "config", "force")
_HARDWARE = ("device", "precision")
_TRAINING = (
    "recipe",
    "epochs",
    "steps",
    "time",
    "fit",
    "batch_size",
    "lr",
    "augment",
    "flip",
    *_HARDWARE,
    "workers",
    "compile",
)

_command(
    "demo", [], ["out"], "Compress a small bundled network, offline.\n\nIt takes a minute or two.", "--out demo-run"
)
_command(
    "quantize",
    ["CHECKPOINT"],
    _EVERYTHING,
    "Run all six stages, or those that are left.\n\nCHECKPOINT is a torch or ONNX file, a Hugging Face or timm "
    "folder or hub id, or the name of torchvision weights. "
    "Without --data, inputs are made from the model. The run folder is ./<checkpoint>-<scheme> by default.",
    "resnet18.pth --max-download 2MB --data photos --time 30m",
)
_command(
    "load",
    ["CHECKPOINT"],
    _EVERYTHING,
    "Stage 1: read the model and measure it.",
    "resnet18.pth --data photos --out run",
)
_command(
    "train", ["RUN"], [*_TRAINING, "min_baseline", "force"], "Stage 2: train with CBP, or resume.", "run --steps 600"
)
_command(
    "verify",
    ["RUN"],
    ["max_cfs", "device"],
    "Stage 3: measure what forcing the weights to their levels cost.",
    "run --max-cfs 0.1",
)
_command(
    "pack", ["RUN"], ["keep_as", "max_cfs"], "Stage 4: pack the weights into 1 to 4 bits.", "run --keep-as float16"
)
_command("export", ["RUN"], ["format", "activations"], "Stage 5: write the files to ship.", "run --format c")
_command(
    "validate",
    ["RUN|FILE"],
    ["data", "labels", "label_column", "classes", "engine", "min_baseline", "max_drop"],
    "Stage 6: measure the exported files.",
    "run/model.onnx --data photos",
)
_command("inspect", ["RUN|FILE"], [], "Show the layers, and where the bytes go.", "run/model.cbp")
_command(
    "predict",
    ["FILE", "IMAGE|TEXT|AUDIO..."],
    ["top", "language", "chat", "max_tokens", "engine"],
    "Give the model's answers for images, texts or recordings.",
    "run/model.cbp cat.jpg",
)


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, click.UsageError):
        return (2, f"{error.format_message()} See {error.ctx.command_path if error.ctx else 'cbp-compress'} --help.")
    if isinstance(error, CBPError):
        codes = {InputError: 2, GateError: 3, Interrupted: 130}
        return next((code for kind, code in codes.items() if isinstance(error, kind)), 1), str(error)
    if isinstance(error, click.Abort):
        return 130, "Interrupted. Run the same command to go on from what was saved."
    if is_out_of_memory(error):
        return 1, "There is not enough memory. Lower --batch-size."
    return 1, f"{first_line(error)}. This was not expected: run again with --debug to see where it happened."


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the terminal's encoding
    together = True  # all ranks end here alike
    try:
        with nullcontext() if "--debug" in words else without_warnings():
            code = cli.main(words or ["--help"], "cbp-compress", standalone_mode=False)
    except Exception as error:
        from cbp_compress.cli.show.terminal import print_error

        code, message = _explain(error)
        together = hasattr(error, "result")  # a failed gate, which every rank judges
        if together and not is_leader():
            code = 0  # torchrun would kill the leader while it writes the report
        else:
            print_error(message, error if "--debug" in words else None)
        if "--json" in words and is_leader():
            print(json.dumps(getattr(error, "result", {}) | {"error": message, "exit_code": code}))
    # After any other error a collective may be pending, and leaving would wait for it.
    if is_distributed() and together:
        from cbp_compress.hardware import leave_ranks

        leave_ranks()
    sys.exit(code or 0)
