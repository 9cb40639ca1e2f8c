"""The exported CMakeLists.txt, from an app's own project."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import needs
from normed_graphs import NormedGraph

from cbp_compress.exporters import Predictor, save_c

# As on Android, the runtime goes into a shared library. The app's flags must neither change nor harm it.
PROJECT = """
cmake_minimum_required(VERSION 3.16)
project(app C)
add_compile_options(-ffast-math)
add_subdirectory(c)
add_library(native SHARED native.c)
target_link_libraries(native PRIVATE cbp::cbp)
target_link_options(native PRIVATE -Wl,--no-undefined)
add_executable(app app.c)
target_link_libraries(app PRIVATE native)
"""
NATIVE = """
#include <stdio.h>
#include "cbp.h"
#if __has_include("tokens.h")
#error "the runtime's own headers are on the app's path"
#endif
int predict(void) {
    static float input[1 << 16], output[1 << 16];
    cbp_model *model;
    if (cbp_open_with("c/model.cbp", (cbp_options){2, CBP_FLOAT32}, &model)) return 1;
    if (fread(input, sizeof(float), cbp_input_size(model), stdin) != cbp_input_size(model)) return 2;
    cbp_run(model, input, output);
    fwrite(output, sizeof(float), cbp_output_size(model), stdout);
    cbp_close(model);
    return 0;
}
"""

pytestmark = pytest.mark.xdist_group("engine")  # so that the checker is built once


@pytest.fixture
def app(tmp_path):
    needs("cmake")
    folder = tmp_path / "an app"
    (graph := NormedGraph(1)).outputs = []
    save_c(graph.model(), folder / "c")
    (folder / "CMakeLists.txt").write_text(PROJECT)
    (folder / "native.c").write_text(NATIVE)
    (folder / "app.c").write_text("int predict(void);\nint main(void) { return predict(); }\n")
    return folder, graph.floats(1, *graph.input_shape)


def configured(folder, *options):
    """The words of each file's command, by its path in the folder."""
    words = ["cmake", "-S", ".", "-B", "build", "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON", *options]
    subprocess.run(words, cwd=folder, check=True)
    commands = json.loads((folder / "build/compile_commands.json").read_text())
    return {Path(x["file"]).relative_to(folder).as_posix(): x["command"].split() for x in commands}


def kernel_flags(words):
    """Of several rules for contraction, the last one holds."""
    contraction = [word for word in words if word.startswith("-ffp-contract")][-1]
    return contraction, *sorted(word for word in words if word.startswith("-m"))


def test_an_app_links_it_and_runs_a_model(app):
    folder, inputs = app
    commands = configured(folder, "-DCMAKE_BUILD_TYPE=Debug", "-DCMAKE_C_FLAGS_DEBUG=-O0")
    subprocess.run(["cmake", "--build", "build", "-j2"], cwd=folder, check=True)
    done = subprocess.run([folder / "build/app"], cwd=folder, input=inputs.tobytes(), capture_output=True, check=True)
    expected = Predictor(folder / "c/model.cbp")(inputs).reshape(-1)
    np.testing.assert_allclose(np.frombuffer(done.stdout, "f4"), expected, rtol=0, atol=1e-4 * np.abs(expected).max())
    flags = {word for word in commands["native.c"] if word.startswith(("-f", "-m", "-std", "-D", "-pthread"))}
    assert (flags, "c/main.c" in commands) == ({"-ffast-math", "-fPIC", "-Dnative_EXPORTS"}, False)


@pytest.mark.parametrize("compiler", ["cc", "aarch64-linux-gnu-gcc"])
def test_it_compiles_what_the_makefile_does_and_alike(app, compiler):
    needs(compiler)
    folder = app[0] / "c"
    commands = configured(folder, f"-DCMAKE_C_COMPILER={compiler}")
    assert commands.pop("main.c")
    said = subprocess.check_output(["make", "-n", "libcbp.a", f"CC={compiler}"], cwd=folder, text=True)
    wanted = {}
    for words in (line.split() for line in said.splitlines() if " -c " in line):
        name, *variant, _ = Path(words[-2]).name.split(".")
        wanted[f"build/variants/{name}_{variant[0]}.c" if variant else words[-1]] = words
    assert {x: kernel_flags(words) for x, words in commands.items()} == {
        x: kernel_flags(words) for x, words in wanted.items()
    }
    ours, theirs = ({x for x in each["kernels/choose.c"] if x.startswith("-D")} for each in (commands, wanted))
    assert ours == theirs


def test_threads_and_dispatch_can_be_left_out(app):
    commands = configured(app[0], "-DCBP_THREADS=OFF", "-DCBP_DISPATCH=OFF")
    defined = [word for word in commands["c/kernels/choose.c"] if word.startswith("-D")]
    assert (defined, [name for name in commands if "variants" in name]) == (["-DCBP_NO_THREADS"], [])
