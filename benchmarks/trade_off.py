"""Accuracy against bytes: finished runs of one network, beside onnxruntime's static int8 and plain 4-bit rounding.

python benchmarks/trade_off.py resnet18-photos20.pth photos20 RUN... --points points.json --plot docs/trade-off.svg

Each call adds its network's panel to the points of the calls before it.
"""

import copy
import json
import logging
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from matplotlib.figure import Figure
from onnxruntime import quantization
from runtime import Calibration
from task import Task, parser

from cbp_compress.data.scoring import rank_classes, score
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.pack import pack_model
from cbp_compress.packing.packed_model import Metadata, PackedTensor

STYLES = {
    "--max-download": ("D", "#17693a"),
    "--max-bytes": ("o", "#2563a8"),
    "--scheme": ("s", "#7fb0e0"),
    "static int8": ("^", "#555555"),
    "4-bit rounding": ("v", "#e08a1e"),
}


def static_int8(task: Task) -> tuple[int, float]:
    """Per channel, calibrated on 64 train images."""
    batches = [x[None].contiguous().numpy() for (batch,) in task.feed(FAST).calibration(64) for x in batch]
    with tempfile.TemporaryDirectory() as folder:
        plain, small = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
        torch.onnx.export(
            task.model, (task.example[:1],), plain, input_names=["input"], external_data=False, verbose=False
        )
        options = {"per_channel": True, "activation_type": quantization.QuantType.QUInt8}
        quantization.quantize_static(plain, small, Calibration(batches), quantization.QuantFormat.QOperator, **options)
        session, size = onnxruntime.InferenceSession(small), small.stat().st_size

    def predict(inputs: np.ndarray) -> np.ndarray:
        return np.concatenate([session.run(None, {"input": x[None]})[0] for x in np.ascontiguousarray(inputs)])

    return size, score(rank_classes(predict, task.test, task.view), task.test.labels).top1


def rounded_to_4_bits(task: Task) -> tuple[int, float]:
    """To the nearest of 15 levels, with a scale per channel. The first, last and depthwise layers are int8."""
    model, tensors = copy.deepcopy(task.model), {}
    plan = plan_layers(model, task.example, "binary", [], {})
    for key in (layer.key for layer in plan if layer.scheme):
        weight = model.get_parameter(key).detach().numpy()
        scale = np.abs(weight).max(tuple(range(1, weight.ndim)), keepdims=True).clip(1e-20)
        tensors[key] = PackedTensor.from_codes(
            np.uint8(np.rint(7 * weight / scale) + 7), tuple(np.arange(-7, 8) / 7), scale
        )
    packed = pack_model(model, (task.example,), tensors, [layer.key for layer in plan], "int8", Metadata(task.view))
    return len(to_bytes(packed)), task.test_top1(packed)


def plot(panels: dict[str, dict], path: Path) -> None:
    figure = Figure((4.2 * len(panels), 3.4), layout="constrained")
    for axes, (title, points) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        axes.axhline(points["float"], color="#999999", linestyle="--", label="float")
        for name, (marker, colour) in STYLES.items():
            if not points.get(name):
                continue
            axes.scatter(
                [size / 1e6 for size, _ in points[name]],
                [top1 for _, top1 in points[name]],
                marker=marker,
                color=colour,
                label=name,
            )
        axes.set(title=title, xlabel="file, MB", ylabel="top-1, %", xlim=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("runs", type=Path, nargs="+")
    arguments.add_argument("--points", type=Path, required=True)
    arguments.add_argument("--plot", type=Path, required=True)
    given = arguments.parse_args()
    logging.disable(logging.WARNING)
    panels = json.loads(given.points.read_text()) if given.points.exists() else {}
    points = panels.setdefault(Path(given.checkpoint).stem, {})
    if not points:
        task = Task(given)
        points |= {"static int8": [static_int8(task)], "4-bit rounding": [rounded_to_4_bits(task)]}
    points |= {"--max-download": [], "--max-bytes": [], "--scheme": []}
    for run in given.runs:
        summary = json.loads((run / "summary.json").read_text())
        flag = (
            "--max-download" if summary.get("max_download") else "--max-bytes" if summary["max_bytes"] else "--scheme"
        )
        points[flag].append(((run / "packed.bin").stat().st_size, summary["top1"]))
        points["float"] = summary["models"]["float"]["top1"]
    print(points)
    given.points.write_text(json.dumps(panels))
    plot(panels, given.plot)


if __name__ == "__main__":
    main()
