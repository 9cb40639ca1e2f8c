"""Runs of speech and language models beside their peers, on the same test inputs, and a plot of size against loss.

    python benchmarks/generation.py RUN TEST_DATA --points points.json --plot generation.svg --peers onnxruntime Q2_K

A peer is onnxruntime, or a type of llama-quantize or whisper-quantize, which must then be on the path. A type of
llama.cpp gets an importance matrix from the run's own data if it is written as Q2_K+imatrix. Points add up over calls.
"""

import argparse
import json
import logging
import subprocess
import tempfile
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import onnx
import torch
import transformers
from encoders import folded, in_few_bits
from ggml_files import read_llama, read_whisper, write_llama, write_whisper
from matplotlib.figure import Figure

from cbp_compress.data.folders.finding import find_data
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.models.generating import reshaped
from cbp_compress.packing.generator import Generator, Part
from cbp_compress.packing.packed_model import INPUT_GAIN, PackedTensor
from cbp_compress.packing.to_onnx.file import onnx_files
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import Run
from cbp_compress.progress import silent
from cbp_compress.store import Record, Store
from cbp_compress.tasks.task import Outputs

OURS, FLOAT, ONNXRUNTIME = "cbp-compress", "float", "onnxruntime"
PLOTTED = {"word_errors": "word errors, %", "divergence": "divergence", "same_span": "same span, %"}  # the first there
COLOURS = {OURS: "#0072b2", ONNXRUNTIME: "#009e73", "llama.cpp": "#d55e00", "whisper.cpp": "#d55e00"}


def call(*words: object) -> str:
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True, errors="replace").stdout


class Contest:
    def __init__(self, run: Path, data: Path, scratch: Path) -> None:
        self.context, self.scratch = Context(Run.open(Store(run))), scratch
        found = self.context.source.taken(find_data(data, None, silent, training=False, column=None))
        self.items, self.name = found.for_validation(self.context.loaded["outputs"], ()), self.context.config.checkpoint

    @cached_property
    def true(self) -> Any:
        return self.context.answers({FLOAT: self.context.float_file.outputs}, self.items, "")[FLOAT]

    def figures(self, series: str, size: int, outputs: Outputs | None) -> Record:
        true = self.true
        kept = self.context.answers({series: outputs}, self.items, "")[series] if outputs else true
        return {"series": series, "bytes": size} | self.context.task.figures(kept, self.items, true)

    def ours(self) -> Record:
        return self.figures(
            OURS, (path := self.context.store.path("model.cbp")).stat().st_size, Predictor(path).outputs
        )

    def onnxruntime(self) -> Record:
        files = onnx_files(model := load_cbp(self.context.store.path("float.bin")))
        graphs = {name: in_few_bits(folded(onnx.load_from_string(data)), 4) for name, data in files.items()}
        parts, size = {name: Part(x) for name, x in graphs.items()}, sum(x.ByteSize() for x in graphs.values())
        if form := model.metadata.generation:
            return self.figures(ONNXRUNTIME, size, Generator(parts, form))
        (part,) = parts.values()
        return self.figures(ONNXRUNTIME, size, lambda *x: list(part(dict(zip(part.inputs, x, strict=True))).values()))

    @torch.no_grad()
    def llama_cpp(self, kind: str) -> Record:
        model = transformers.AutoModelForCausalLM.from_pretrained(self.name, dtype=torch.float32)
        whole, matrix, small = (self.scratch / f"{name}.gguf" for name in ("whole", "matrix", "small"))
        write_llama(model, transformers.AutoTokenizer.from_pretrained(self.name), whole)
        kind, has_matrix, _ = kind.partition("+")
        if has_matrix and not matrix.exists():
            call("llama-imatrix", "-m", whole, "-f", self.context.config.data, "-o", matrix, "--chunks", 16, "-t", 1)
        call("llama-quantize", *["--imatrix", matrix] * bool(has_matrix), whole, small, kind, 1)
        read_llama(model, small)
        return self.with_the_weights_of(model, "llama.cpp", small)

    def whisper_cpp(self, kind: str) -> Record:
        whole, small = self.scratch / "whole.bin", self.scratch / "small.bin"
        model = transformers.AutoModelForSpeechSeq2Seq.from_pretrained(self.name)
        start = write_whisper(model, transformers.AutoProcessor.from_pretrained(self.name), whole)
        call("whisper-quantize", whole, small, kind)
        read_whisper(model, small, start)
        return self.with_the_weights_of(model, "whisper.cpp", small)

    def with_the_weights_of(self, model: Any, series: str, file: Path) -> Record:
        """In the float file's graph, so that only the weights differ. That is kinder than ggml's 8-bit activations."""
        packed, loaded = load_cbp(self.context.store.path("float.bin")), self.context.loaded
        state = reshaped(model, loaded["task"], loaded["config"]["inputs"]).state_dict()
        own = {
            key: PackedTensor.plain(state[key].numpy())
            for key in packed.tensors
            if not key.startswith("#") and not key.endswith(INPUT_GAIN)
        }
        return self.figures(
            series, file.stat().st_size, Generator.of_packed(replace(packed, tensors=packed.tensors | own))
        )

    def measure(self, name: str) -> Record:
        if name == FLOAT:
            return self.figures(FLOAT, self.context.loaded["bytes"], None)
        if name == ONNXRUNTIME:
            return self.onnxruntime()
        return (self.whisper_cpp if self.context.loaded.get("sound") else self.llama_cpp)(name)


def plot(models: dict[str, dict[str, Record]], path: Path) -> None:
    figure = Figure((3.6 * min(3, len(models)), 3 * -(-len(models) // 3)), layout="constrained")
    for number, (name, points) in enumerate(sorted(models.items()), 1):
        axes = figure.add_subplot(-(-len(models) // 3), min(3, len(models)), number)
        key = next(key for key in PLOTTED if points[FLOAT].get(key) is not None)
        axes.axhline(points[FLOAT][key], color="#999999", linestyle="--", label=FLOAT)
        for series, colour in COLOURS.items():
            if own := [(x["bytes"] / 1e6, x[key]) for x in points.values() if x["series"] == series]:
                axes.plot(*zip(*own, strict=True), "o", color=colour, label=series)
        axes.set(xlabel="download, MB", ylabel=PLOTTED[key], xlim=0)
        axes.set_title(Path(name).name, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(fontsize=8, ncols=3, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.25))
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--points", type=Path, required=True)
    parser.add_argument("--plot", type=Path, required=True)
    parser.add_argument("--peers", nargs="*", default=[])
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        contest = Contest(given.run, given.data, Path(scratch))
        known = json.loads(given.points.read_text()).get(contest.name, {}) if given.points.exists() else {}
        ours = [given.run.name] * (contest.context.store.has("model.cbp") and given.run.name not in known)
        for name in [FLOAT, *ours, *given.peers]:
            print(name, point := contest.ours() if name in ours else contest.measure(name), flush=True)
            points = json.loads(given.points.read_text()) if given.points.exists() else {}
            points.setdefault(contest.name, {})[name] = point
            given.points.write_text(json.dumps(points))
    plot(points, given.plot)


if __name__ == "__main__":
    main()
