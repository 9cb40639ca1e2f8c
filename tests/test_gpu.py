import subprocess
import sys

import pytest
from gpu_cases import TASKS
from helpers import ROOT

from cbp_compress.hardware import local_hardware
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.store import Store


def test_the_cases_on_a_simulated_gpu(tmp_path):
    words = ["-m", "pytest", "tests/on_a_simulated_gpu.py", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-9000:]


@pytest.mark.parametrize("task", ["speech", "language", "spans"])
def test_a_gpus_usual_precision(task, tmp_path, monkeypatch):
    """The simulated device has no autocast."""
    monkeypatch.chdir(tmp_path)
    make, data = TASKS[task]
    make("m")
    config, caller = (
        Config("m", data(), steps=4, lr=0.003, fit=8, max_download=60_000),
        Caller(hardware=local_hardware("cpu", "bfloat16")),
    )
    assert 0 < run(config, Store(tmp_path / "r"), caller, STAGES[:2]).stages["train"]["held_out"]["fitted"] < 1
