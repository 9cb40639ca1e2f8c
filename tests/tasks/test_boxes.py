"""Detectors."""

from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx_graphs import build, run
from PIL import Image

from cbp_compress import InputError
from cbp_compress.data.box_labels import read_boxes
from cbp_compress.tasks.box_layouts import LAYOUTS, layout_of
from cbp_compress.tasks.box_loss import BoxLoss
from cbp_compress.tasks.boxes import average_precision

SIDES, CELLS = (64, 96), 8 * 12 + 4 * 6 + 2 * 3


def output_with_one_box(kind):
    """Of class 1, 24 × 16 pixels about (40, 24), and with a score of 1."""
    if kind == "fastestdet boxes":
        y = np.zeros((1, 7, 4, 6), "f4")
        y[0, 5], y[0, :, 1, 2] = 1, [1, np.arctanh(0.5), np.arctanh(0.5), -np.log(3), -np.log(3), 0, 1]
        return y
    if kind == "yolox boxes":
        y = np.zeros((1, CELLS, 7), "f4")
        y[0, 96 + 6 + 2] = [0.5, 0.5, np.log(1.5), 0, 1, 0, 1]
        y[0, 0, 0] = -0.1
        return y
    y = np.zeros((1, 3 * CELLS, 7) if kind == "yolov5 boxes" else (1, CELLS, 6), "f4")
    y[0, 5, :4], y[0, 5, -1], y[0, 5, 4] = [40, 24, 24, 16], 1, kind == "yolov5 boxes"
    return y if kind == "yolov5 boxes" else y.transpose(0, 2, 1)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_each_layout_is_known_and_decoded(kind):
    y = output_with_one_box(kind)
    assert layout_of(y, SIDES) == kind
    assert layout_of(y - 2, SIDES) is layout_of(y, (128, 96)) is None
    for given in (y, torch.from_numpy(y)):
        centres, sizes, scores = (np.asarray(x[0]) for x in LAYOUTS[kind].candidates(given, SIDES))
        best = scores.max(1).argmax()
        assert [*centres[best], *sizes[best], *scores[best]] == pytest.approx([40, 24, 24, 16, 0, 1], abs=1e-4)


def test_the_loss_weighs_the_boxes_that_would_be_kept():
    loss, true = BoxLoss(LAYOUTS["yolov5 boxes"], SIDES), torch.from_numpy(output_with_one_box("yolov5 boxes"))
    kept, dropped = true.clone(), true.clone()
    kept[0, 5, 0] += 12
    dropped[0, 6:, 0] += 12
    assert (float(loss.divergence(kept, true)), float(loss.divergence(dropped, true))) == (pytest.approx(1), 0)
    slopes = (torch.func.grad(loss.probe)(true, torch.Generator().manual_seed(n))[0, 5, 0] for n in range(200))
    assert np.mean([float(12 * x) ** 2 for x in slopes]) == pytest.approx(1, rel=0.25)


def test_average_precision():
    box, other = [0, 0, 0.5, 0.5], [0.5, 0.5, 1, 1]
    truth = [np.array([[*box, 0], [*other, 0]]), np.array([[*box, 1]])]
    found = [np.array([[*box, 0, 0.9], [*box, 0, 0.8], [*other, 0, 0.7]]), np.array([[*box, 2, 0.9]])]
    assert average_precision(found, truth) == pytest.approx(100 * (1 + 2 / 3) / 2 / 2)


def test_labels_as_users_save_them(tmp_path):
    (labels := tmp_path / "labels/val").mkdir(parents=True)
    images = [tmp_path / f"images/val/{name}.JPG" for name in "ab"]
    (labels / "a.txt").write_text("\ufeff3 0.5 0.5 0.2 0.4\r\n\r\n1\t0.1 0.1 0.3 0.1 0.2 0.6\r\n", "utf-8")
    first, second = read_boxes(tmp_path / "images/val", images)
    np.testing.assert_allclose(first, [[0.4, 0.3, 0.6, 0.7, 3], [0.1, 0.1, 0.3, 0.6, 1]])
    assert second.shape == (0, 5)
    for line in ("cat 0.5 0.5 0.2 0.4", "3 120 80 30 40", "3 0.5 0.5"):
        (labels / "a.txt").write_text(line)
        with pytest.raises(InputError, match=r"Line 1 of .*a\.txt is no box"):
            read_boxes(tmp_path / "images/val", images)


def test_a_detector_from_the_command_line(cli):
    text = """g (float[1,3,32,32] images) => (float[1,6,21] y)
        <int64[3] flat = {1,6,-1}, float[1,6,1] sizes = {33,33,20,20,1,1}> {
        a = Conv<strides=[8,8]>(images, w1)  b = Tanh(a)  c = Conv(b, w2)  p3 = Conv(c, w3)
        p4 = AveragePool<kernel_shape=[2,2], strides=[2,2]>(p3)  p5 = GlobalAveragePool(p3)
        f3 = Reshape(p3, flat)  f4 = Reshape(p4, flat)  f5 = Reshape(p5, flat)
        all = Concat<axis=2>(f3, f4, f5)  unit = Sigmoid(all)  y = Mul(unit, sizes) }"""
    model, rng = build(text, w1=(16, 3, 8, 8), w2=(16, 16, 1, 1), w3=(6, 16, 1, 1)), np.random.default_rng(0)
    onnx.helper.set_model_props(model, {"stride": "32", "imgsz": "32", "names": "{0: '<cat>', 1: 'dog'}"})
    onnx.save(model, "m.onnx")
    for split, number in ((split, number) for split in ("train", "val") for number in range(12)):
        for kind in ("images", "labels"):
            Path("d", kind, split).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels := rng.integers(256, size=(32, 32, 3), dtype="u1")).save(
            f"d/images/{split}/{number}.png"
        )
        y = run(model, (pixels.transpose(2, 0, 1)[None] / 255).astype("f4"))[0][0].T
        best = y[y[:, 4:].max(1).argmax()]
        Path(f"d/labels/{split}/{number}.txt").write_text(" ".join(map(str, [best[4:].argmax(), *best[:4] / 32])))
    words = ["quantize", "m.onnx", "--scheme", "even16", "--steps", 2, "--fit", 16, "--json"]
    summary = cli(*words, "--data", "d", "--out", "r").json
    before, after = (summary["models"][name]["ap50"] for name in ("float", "onnx"))
    assert (before > 50, summary["verdict"]["figure"], summary["verdict"]["drop"]) == (True, "AP50", before - after)
    assert Path("r/report.html").read_text().count('src="data:image/jpeg') == 8
    assert cli("validate", "r/model.cbp", "--data", "d", "--json").json["ap50"] == pytest.approx(after)
    assert cli("predict", "r/model.onnx", "d/images/val/0.png", "--json").json["predictions"][0]["boxes"][0][
        "name"
    ] in ("<cat>", "dog")
    Path("d/labels").rename("elsewhere")
    verdict = cli("validate", "r", "--data", "d/images/val", "--json").json["verdict"]
    assert (verdict["figure"], verdict["drop"] < 30) == ("F1 to the float model's boxes", True)
