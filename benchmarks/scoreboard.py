"""Runs the README's rows as a user would, and writes their table into the README and docs/benchmarks.md.

python benchmarks/scoreboard.py INPUTS runs/scoreboard --jobs 2

INPUTS holds the checkpoints and the data that docs/benchmarks.md describes. Each row gets one thread. Rows that are
done at this commit are kept, and rows of any other commit are left out of the table.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from common import table

ROOT = Path(__file__).resolve().parent.parent
CODE = ("cbp_compress", "cli", "exporters")
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
FIGURES = {"top1": ("top-1", ".1f"), "spearman": ("Spearman", ".1f")}
LIKENESS = {"cosine": ("cosine", ".4f"), "f1_to_float": ("F1 to float", ".1f")}


class Row(NamedTuple):
    network: str
    model: str  # the words that name it and its data
    flags: str
    test: str = ""  # the data that it is scored on, if that is not the run's own


# The longest first, so that the jobs end together.
ROWS = {
    "r50-binary": Row("ResNet-50", "resnet50.pth --data imagenet-1000", "--scheme binary --time 30m"),
    "r50-bare": Row("ResNet-50, without data", "resnet50.pth", "--scheme binary", "imagenet-1000"),
    "r50-4mb": Row("ResNet-50", "resnet50.pth --data imagenet-1000", "--max-download 4MB --time 20m"),
    "minilm-6mb": Row("MiniLM-L6", f"{MINILM} --data stsb", "--max-download 6MB --time 15m", "stsb/test.csv"),
    "r18-binary": Row("ResNet-18", "resnet18-photos20.pth --data photos20", "--scheme binary --time 10m"),
    "minilm-10mb": Row("MiniLM-L6", f"{MINILM} --data stsb", "--max-download 10MB --time 5m", "stsb/test.csv"),
    "r20-binary": Row("ResNet-20", "resnet20-jpeg.pth --data cifar10-jpeg", "--scheme binary --steps 600"),
}


def git(*words: str) -> str:
    return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()


def cbp_compress(inputs: Path, log: Path, *words: str) -> tuple[dict, float]:
    """The command's JSON, and its peak memory in GB."""
    command, one_thread = [sys.executable, "-m", "cbp_compress.cli", *words, "--json"], {"OMP_NUM_THREADS": "1"}
    with log.open("a") as errors:
        process = subprocess.Popen(
            command, cwd=inputs, env=os.environ | one_thread, stdout=subprocess.PIPE, stderr=errors
        )
        output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{shlex.join(words)} failed. See {log}.")
    return json.loads(output), usage.ru_maxrss * 1024 / 1e9


def measure(inputs: Path, folder: Path, machine: str, name: str) -> None:
    row, run, log = ROWS[name], folder / name, folder / f"{name}.log"
    if (folder / f"{name}.json").exists():
        return
    summary, peak = cbp_compress(
        inputs, log, "quantize", *f"{row.model} {row.flags}".split(), "--format=cbp", f"--out={run}"
    )
    if row.test:
        summary = cbp_compress(inputs, log, "validate", str(run), "--data", row.test)[0]
    (folder / f"{name}.json").write_text(json.dumps(summary | {"peak": peak, "machine": machine}))


def outcome(result: dict) -> str:
    before, after = result["models"]["float"], result["models"]["cbp"]
    parts = [f"{title} {before[k]:{form}} → {after[k]:{form}}" for k, (title, form) in FIGURES.items() if after.get(k)]
    return "; ".join(parts + [f"{title} {after[k]:{form}}" for k, (title, form) in LIKENESS.items() if after.get(k)])


def write_tables(folder: Path, commit: str) -> None:
    paths = {name: folder / f"{name}.json" for name in sorted(ROWS, key=lambda name: (ROWS[name].network, name))}
    results = {ROWS[name]: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    short = {
        row: [row.network, f"`{row.flags}`", f"{x['file']['bytes'] / 1e6:.2f} MB", outcome(x)]
        for row, x in results.items()
    }
    titles, machines = ["Network", "Flags", "File", "Float → packed"], {x["machine"] for x in results.values()}
    where = f"These are from commit {commit}, on {' and '.join(sorted(machines))}.\n"
    more = ["Model and data", "Train stage", "Peak memory", "Repeated by"]
    long = [
        [*short[row], f"`{row.model}`", f"{x['train_seconds'] / 60:.1f} min", f"{x['peak']:.1f} GB", f"`{x['repeat']}`"]
        for row, x in results.items()
    ]
    for page, text in (
        ("README.md", table(titles, short.values())),
        ("docs/benchmarks.md", table(titles + more, long)),
    ):
        before, _, after = re.split("<!-- /?scoreboard -->", (ROOT / page).read_text("utf-8"))
        (ROOT / page).write_text(f"{before}<!-- scoreboard -->\n{text}\n{where}<!-- /scoreboard -->{after}", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", type=Path)
    parser.add_argument("folder", type=Path, help="for the runs")
    parser.add_argument("--jobs", type=int, default=1, help="rows that run at the same time")
    parser.add_argument("--only", nargs="*", choices=ROWS, default=list(ROWS))
    given = parser.parse_args()
    if git("status", "--porcelain", *CODE):
        parser.error("The code has changes that are not committed, so the table could name no commit.")
    commit = git("log", "-1", "--format=%h", "--", *CODE)
    folder, cpu = given.folder.resolve() / commit, re.search("model name.*: (.*)", Path("/proc/cpuinfo").read_text())
    folder.mkdir(parents=True, exist_ok=True)
    machine = f"one thread of an {cpu[1]} with {os.cpu_count()} virtual cores, {given.jobs} of them busy"
    with ThreadPoolExecutor(given.jobs) as pool:
        list(pool.map(partial(measure, given.inputs, folder, machine), given.only))
    write_tables(folder, commit)


if __name__ == "__main__":
    main()
