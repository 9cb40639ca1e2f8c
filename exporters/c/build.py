"""The C runtime's sources, and building them in a temporary folder, so that no code in a run folder is run."""

import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from cbp_compress.cpus import usable_cpus
from cbp_compress.errors import CBPError
from cbp_compress.files import write_whole

SOURCES = Path(__file__).parent


def can_build() -> bool:
    return bool(shutil.which("make") and shutil.which(os.environ.get("CC", "cc").split(" ")[0]))


def source_files() -> dict[str, bytes]:
    paths = sorted([*SOURCES.rglob("*.[ch]"), SOURCES / "Makefile", SOURCES / "CMakeLists.txt"])
    return {path.relative_to(SOURCES).as_posix(): path.read_bytes() for path in paths}


def write_sources(folder: Path) -> None:
    for name, data in source_files().items():
        write_whole(folder / name, data)


class Build:
    """The Makefile's programs under these variables, each made when it is first run."""

    def __init__(self, *variables: str) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="cbp-c-")
        self.folder, self._variables = Path(self._temporary.name), variables
        write_sources(self.folder)
        shutil.copy(SOURCES.with_name("mcu") / "emit.c", self.folder)

    def _call(self, command: list[str], name: str, failure: str) -> str:
        try:
            done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise CBPError(f"{failure} ({error.strerror}). Set CC to a compiler for this machine.") from error
        if done.returncode:
            lines = (line for line in done.stderr.splitlines() if "error" in line or name in line)
            cause = next(lines, f"exit code {done.returncode}")
            raise CBPError(f"{failure} ({cause}). The ONNX file and the onnxruntime engine need no compiler.")
        return done.stdout

    def run(self, name: str, *arguments: str) -> str:
        path = self.folder / name  # whole, since Windows does not look in the child's working directory
        if not path.exists():
            self._call(
                ["make", "-s", f"-j{usable_cpus()}", name, *self._variables], name, "The C runtime did not build"
            )
        return self._call([str(path), *arguments], name, "The C runtime failed")


@cache
def planner() -> Build:
    """Quick to build, for the programs that open a model and do not run it."""
    return Build("ARCH=-DCBP_PLAIN", "THREADS=-DCBP_NO_THREADS", "CFLAGS=-O0")


@cache
def runner() -> Build:
    return Build(*["ARCH=-march=native"] * (platform.machine() == "x86_64"))
