import subprocess
import sys

from helpers import ROOT


def test_the_cases_on_a_simulated_gpu(tmp_path):
    words = ["-m", "pytest", "tests/on_a_simulated_gpu.py", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-9000:]
