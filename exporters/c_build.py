"""The C runtime's sources, and building them in a temporary folder, so that no code in a run folder is run."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from cbp_compress.cpus import usable_cpus
from cbp_compress.errors import CBPError
from cbp_compress.files import write_whole

SOURCES = Path(__file__).with_name("c")


def can_build() -> bool:
    return bool(shutil.which("make") and shutil.which(os.environ.get("CC", "cc").split(" ")[0]))


def write_sources(folder: Path) -> None:
    for source in (*SOURCES.rglob("*.[ch]"), SOURCES / "Makefile"):
        write_whole(folder / source.relative_to(SOURCES), source.read_bytes())


class Program:
    """One of the Makefile's programs. Its folder lasts as long as it does."""

    def __init__(self, name: str, *variables: str) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="cbp-c-")
        self.folder = Path(self._temporary.name)
        self._path = self.folder / name  # whole, since Windows does not look in the child's working directory
        write_sources(self.folder)
        self._call(["make", "-s", f"-j{usable_cpus()}", name, *variables], "The C runtime did not build")

    def _call(self, command: list[str], failure: str) -> str:
        try:
            done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise CBPError(f"{failure} ({error.strerror}). Set CC to a compiler for this machine.") from error
        if done.returncode:
            lines = (line for line in done.stderr.splitlines() if "error" in line or self._path.name in line)
            cause = next(lines, f"exit code {done.returncode}")
            raise CBPError(f"{failure} ({cause}). The ONNX file and the onnxruntime engine need no compiler.")
        return done.stdout

    def __call__(self, *arguments: str) -> str:
        return self._call([str(self._path), *arguments], "The C runtime failed")
