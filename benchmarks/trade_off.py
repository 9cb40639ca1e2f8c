"""Accuracy against downloaded bytes: .cbp files of one network, beside NNCodec and onnxruntime's int8 under xz.

pip install --no-deps nncodec
python benchmarks/trade_off.py resnet50.pth imagenet-1000 RUN... --qp -30 --points points.json --plot trade-off.svg

What points.json has already is not measured again.
"""

import copy
import json
import logging
import lzma
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import onnxruntime
import torch
from matplotlib.figure import Figure
from onnxruntime import quantization
from runtime import Calibration
from task import Task, parser
from torch.fx.experimental.optimization import fuse

from cbp_compress.data.scoring import rank_classes, score
from cbp_compress.exporters import load_cbp
from cbp_compress.method.recipes import FAST

Point = tuple[str, int, float]  # its series, bytes and top-1

STYLES = {
    "--max-download": ("D-", "#17693a"),
    "--max-download, no data": ("d", "#6fbf8a"),
    "--max-bytes": ("o", "#2563a8"),
    "--scheme": ("s", "#7fb0e0"),
    "NNCodec, no data": ("v-", "#e08a1e"),
    "onnxruntime's int8, xz": ("^", "#555555"),
}


def top1(task: Task, predict: Callable[[np.ndarray], np.ndarray]) -> float:
    return score(rank_classes(predict, task.test, task.view), task.test.labels).top1


def of_run(task: Task, run: Path) -> Point:
    settings, file = json.loads((run / "run.json").read_text())["settings"], run / "model.cbp"
    flag = "--max-download" if settings["max_download"] else "--max-bytes" if settings["max_bytes"] else "--scheme"
    return flag + ("" if settings["data"] else ", no data"), file.stat().st_size, task.test_top1(load_cbp(file))


def static_int8(task: Task) -> Point:
    """Per channel, calibrated on 64 train images."""
    batches = [x[None].contiguous().numpy() for (batch,) in task.feed(FAST, 8).calibration(64) for x in batch]
    with tempfile.TemporaryDirectory() as folder:
        plain, small = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
        torch.onnx.export(
            task.model, (task.example[:1],), plain, input_names=["input"], external_data=False, verbose=False
        )
        options = {"per_channel": True, "activation_type": quantization.QuantType.QUInt8}
        options["reduce_range"] = True  # or the sums overflow on a CPU without VNNI
        quantization.quantize_static(plain, small, Calibration(batches), quantization.QuantFormat.QOperator, **options)
        session, size = onnxruntime.InferenceSession(small), len(lzma.compress(small.read_bytes(), preset=9))

    def predict(inputs: np.ndarray) -> np.ndarray:
        return np.concatenate([session.run(None, {"input": x[None]})[0] for x in np.ascontiguousarray(inputs)])

    return "onnxruntime's int8, xz", size, top1(task, predict)


def through_nncodec(model: torch.nn.Module, qp: int, folds: bool, opt_qp: bool) -> tuple[int, torch.nn.Module]:
    """With trellis-coded quantization. Its bytes hold the weights alone, and no graph."""
    sys.modules["nncodec.framework"] = Mock()  # its model zoo needs a dozen packages, and its codec none
    from nncodec import nnc

    model = fuse(model) if folds else copy.deepcopy(model)
    weights = {key: x.contiguous().numpy() for key, x in model.state_dict().items() if x.is_floating_point()}
    stream = nnc.compress(weights, None, qp=qp, use_dq=True, opt_qp=opt_qp, return_bitstream=True)
    size, decoded = len(stream), nnc.decompress(stream)
    model.load_state_dict(model.state_dict() | {key: torch.tensor(decoded[key]) for key in weights})
    return size, model


def nncodec(task: Task, qp: int) -> Point:
    size, model = through_nncodec(task.model, qp, True, True)
    return "NNCodec, no data", size, top1(task, lambda x: task.hardware.predict(model, x)[0])


def plot(title: str, points: list[Point], path: Path) -> None:
    figure = Figure((6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    (float_top1,) = (top1 for series, _, top1 in points if series == "float")
    axes.axhline(float_top1, color="#999999", linestyle="--", label="float")
    for name, (style, colour) in STYLES.items():
        if own := sorted((size / 1e6, top1) for series, size, top1 in points if series == name):
            axes.plot(*zip(*own, strict=True), style, color=colour, label=name)
    axes.set(title=title, xlabel="download, MB", ylabel="top-1, %", xlim=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("runs", type=Path, nargs="*")
    arguments.add_argument("--qp", type=int, nargs="*", default=[], help="NNCodec's steps, each 2^(qp/4)")
    arguments.add_argument("--points", type=Path, required=True)
    arguments.add_argument("--plot", type=Path, required=True)
    given = arguments.parse_args()
    logging.disable(logging.WARNING)
    task, points = Task(given), json.loads(given.points.read_text()) if given.points.exists() else {}
    wanted = {
        "float": lambda: ("float", 0, top1(task, lambda x: task.hardware.predict(task.model, x)[0])),
        "int8": partial(static_int8, task),
        **{f"qp {qp}": partial(nncodec, task, qp) for qp in given.qp},
        **{str(run): partial(of_run, task, run) for run in given.runs},
    }
    for name, measure in wanted.items():
        if name not in points:
            points[name] = measure()
            given.points.write_text(json.dumps(points))
        print(name, *points[name], sep="\t", flush=True)
    plot(Path(given.checkpoint).stem, list(points.values()), given.plot)


if __name__ == "__main__":
    main()
