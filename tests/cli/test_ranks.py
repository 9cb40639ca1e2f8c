"""Two ranks under torchrun, on this machine's loopback."""

import json
import os
import re
import socket
import subprocess
import sys

import pytest
import torch
from helpers import ROOT, TINY, Deep

LOOPBACK = os.environ | {
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    "PYTHONPATH": str(ROOT / "tests"),
}

# The command line, leaving behind each rank's trained state and how it ended.
ENTRY = """
import json, os, shortcuts, sys, time, torch
from pathlib import Path
from cbp_compress.cli.main import main
from cbp_compress.cli.show import charts
from cbp_compress.quantize.driver import Driver
from cbp_compress.quantize.quantization import Quantization

charts._uri = lambda axes: "data:,"
rank, run = os.environ["RANK"], Quantization.run
def run_and_show(self, earlier):
    descent = (network := run(self, earlier)).descent
    torch.save((descent.state_dict()["layers"], descent.g, descent.done), f"state{rank}")
    return network
Quantization.run = run_and_show
drive = Driver.run
def drive_and_show(self):
    drive(self)
    torch.save([values[self.fit.trace.outputs[0]] for values in self.fit.walking.seen.teacher.values], f"walked{rank}")
Driver.run = drive_and_show

def gloo_threads():
    try:
        return [name for path in Path("/proc/self/task").glob("*/comm") if "gloo" in (name := path.read_text())]
    except OSError:  # one ended just now
        return gloo_threads()

try:
    main(sys.argv[1:])
except SystemExit as stop:
    for _ in range(50):  # Linux lists a joined thread a moment longer
        time.sleep(0.1 if gloo_threads() else 0)
    Path(f"end{rank}").write_text(json.dumps([stop.code, gloo_threads()]))
    raise
"""

# Before it: a small network trains its stage, and each rank keeps its model after that and after the classifier's fit.
LATE_PHASES = """
import os, torch
from dataclasses import replace
from cbp_compress.quantize import recipe
from cbp_compress.quantize.refine.last_blocks import LastBlocks, RefitHead, TuneLastBlocks
from cbp_compress.quantize.refine.stage import RefineStage

numbers = {"RefineBlock": {"most_steps": 0}, "RefineStage": {"root_an_input": 0.35, "round": 16}}
recipe.FIT = [replace(x, **numbers.get(type(x).__name__, {})) for x in recipe.FIT]
def keep_after(kind):
    work = kind.__call__
    def work_and_keep(self, fit, visit):
        before = [x.detach().clone() for x in fit.model.parameters()]
        result = work(self, fit, visit)
        torch.save((before, list(fit.model.parameters())), kind.__name__ + os.environ["RANK"])
        return result
    kind.__call__ = work_and_keep
keep_after(RefineStage), keep_after(RefitHead)

def leave_the_classes_shifted(self, fit, visit):
    fit.model.head.bias.data += torch.tensor([-3, 0, 3])
    fit.divergence = LastBlocks(fit).error()
TuneLastBlocks.__call__ = leave_the_classes_shifted
"""


@pytest.fixture
def torchrun(tiny, data, tmp_path):
    def run(*options, model=tiny, before=""):
        (tmp_path / "entry.py").write_text(before + ENTRY)
        words = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--nnodes=1"]
        words += ["--local-addr=127.0.0.1", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "entry.py"]
        words += ["quantize", *model, "--scheme", "binary", "--data", data, "--out", "r", "--json", *options]
        return subprocess.run(
            [str(word) for word in words], cwd=tmp_path, env=LOOPBACK, capture_output=True, text=True, timeout=240
        )

    return run


def endings(folder):
    """Each rank's exit code, and the gloo threads it left running, which now and then abort Python's exit."""
    return [json.loads((folder / f"end{rank}").read_text()) for rank in (0, 1)]


def assert_agree(folder):
    first, second = (torch.load(folder / f"state{rank}") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert any(layer["multiplier"].any() for layer in first[0].values())


def test_the_ranks_agree_and_end_cleanly(torchrun, tmp_path):
    done = torchrun("--fit", 128)  # its steps are planned by the clock
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)  # one object, so one rank printed
    assert (summary["images"], summary["models"]["float"]["top1"], done.stderr.count("2 ranks")) == (15, 100, 1)
    assert_agree(tmp_path)
    assert endings(tmp_path) == [[0, []], [0, []]]
    first, second = (torch.load(tmp_path / f"walked{rank}") for rank in (0, 1))  # they shared the fit's inputs
    assert not any(torch.equal(a, b) for a in first for b in second)


def test_the_ranks_agree_after_a_stage_and_after_the_classifier(torchrun, tmp_path):
    torch.manual_seed(0)
    torch.save(Deep().state_dict(), tmp_path / "deep.pth")
    model = ["deep.pth", "--arch", TINY.replace(":Tiny", ":Deep"), "--size", 8, "--batch-size", 8]
    done = torchrun("--fit", 128, "--steps", 1, "--min-baseline", 0, model=model, before=LATE_PHASES)
    assert done.returncode == 0, done.stderr
    for phase in ("RefineStage", "RefitHead"):
        (before, first), (_, second) = (torch.load(tmp_path / f"{phase}{rank}") for rank in (0, 1))
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert not all(map(torch.equal, before, first)), phase


def test_the_papers_ranks_agree_and_the_first_alone_reports_a_failed_gate(torchrun, tmp_path):
    done = torchrun("--recipe", "paper", "--epochs", 8)
    assert done.returncode != 0
    assert (tmp_path / "r" / "report.html").exists(), done.stderr
    assert (json.loads(done.stdout)["exit_code"], done.stderr.count("Error: The relative CFS")) == (3, 1)
    assert_agree(tmp_path)
    assert endings(tmp_path) == [[3, []], [0, []]]


def test_the_documented_command_for_two_machines(tiny, data, tmp_path):
    launcher = re.search(r"torchrun (--nnodes.*?) \\\n", (ROOT / "docs/imagenet.md").read_text("utf-8"))[1]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"127.0.0.1:{probe.getsockname()[1]}"
    launcher = launcher.replace("HOST:29400", endpoint).replace("--nproc-per-node 8", "--nproc-per-node 1")
    (tmp_path / "entry.py").write_text(ENTRY)
    words = [sys.executable, "-m", "torch.distributed.run", *launcher.split(), "--local-addr=127.0.0.1", "entry.py"]
    words += map(str, ["quantize", *tiny, "--scheme", "binary", "--data", data, "--steps", 9, "--out", "r", "--json"])
    options = {"cwd": tmp_path, "env": LOOPBACK, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    agents = [subprocess.Popen(words, **options) for _ in range(2)]
    try:
        outputs = [agent.communicate(timeout=240) for agent in agents]
    finally:
        for agent in agents:
            agent.kill()
    assert [agent.returncode for agent in agents] == [0, 0], outputs
    summary = json.loads("".join(out for out, _ in outputs))
    assert (summary["passed"], summary["images"]) == (True, 15)
    assert "Validating files: 8/8" in "".join(err for _, err in outputs)  # the first rank's share
    written = (tmp_path / "r/report.html").stat().st_mtime
    assert all((tmp_path / f"end{rank}").stat().st_mtime >= written for rank in (0, 1))
