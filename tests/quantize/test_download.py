"""--max-download and --target-drop."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from cbp_compress import InputError, compress
from cbp_compress.exporters import Predictor, load_cbp, save_cbp
from cbp_compress.packing.container import to_bytes
from cbp_compress.quantize.allocation.target import Measured, search

pytestmark = pytest.mark.filterwarnings("ignore:.*stay float32", "ignore:LARGE LOSS")

HEAD_SLACK = 800  # bytes: how well the graph deflates is known only roughly beforehand


def heavy_tailed():
    torch.manual_seed(0)
    hidden = [layer for _ in range(3) for layer in (nn.Linear(128, 128), nn.ReLU())]
    model = nn.Sequential(nn.Linear(8, 128), nn.ReLU(), *hidden, nn.Linear(128, 16))
    for layer in model[2:8:2]:
        layer.weight.data *= torch.randn(128, 128).mul(0.7).exp() * torch.randn(128, 1).mul(0.5).exp()
    return model.eval(), torch.randn(640, 8).split(32)


@pytest.mark.parametrize(("limit", "fit", "steps"), [(11_000, 0, 1), (11_000, 512, 40), (20_000, 32, 1)])
def test_the_file_is_just_within_its_size(limit, fit, steps, tmp_path):
    model, batches = heavy_tailed()
    result = compress(model, batches, max_download=limit, fit=fit, steps=steps)
    save_cbp(result.packed, tmp_path / "m.cbp")
    assert 0.98 * limit - HEAD_SLACK <= (tmp_path / "m.cbp").stat().st_size == result.bytes <= limit
    np.testing.assert_allclose(Predictor(tmp_path / "m.cbp")(batches[0]), result.model(batches[0]).detach(), atol=1e-4)


@pytest.mark.parametrize("limit", [10_000, 12_500])
def test_a_tiny_last_layer_does_not_pay_for_the_others(limit):
    model, batches = heavy_tailed()
    model.extend([nn.Linear(16, 2)])
    assert all(
        len(row.unique()) > 7 for row in compress(model, batches, max_download=limit, fit=0, steps=1).model[-1].weight
    )


def test_it_loses_far_less_than_fixed_widths_do_at_the_same_size():
    model, batches = heavy_tailed()
    coded, fixed = (compress(model, batches, fit=512, steps=1, **{x: 14_000}) for x in ("max_download", "max_bytes"))
    assert coded.error < 0.8 * fixed.error


def test_more_bytes_always_buy_accuracy():
    small, large = (compress(*heavy_tailed(), max_download=limit, fit=32, steps=1) for limit in (30_000, 42_000))
    assert (large.bytes > 0.98 * 42_000 - HEAD_SLACK, large.error < small.error / 3) == (True, True)
    assert len(large.model[4].weight[0].unique()) > 16


def test_both_limits_hold_together():
    result = compress(*heavy_tailed(), max_download=12_000, max_bytes=19_000, fit=32, steps=1)
    assert result.bytes <= 12_000 < len(to_bytes(result.packed.expanded())) <= 19_000


def test_too_small_a_size_is_refused_with_one_that_will_do():
    with pytest.raises(InputError, match=r"Give --max-download (\d+) or more") as refusal:
        compress(*heavy_tailed(), max_download=1000, fit=0, steps=1)
    least = int(str(refusal.value).split("--max-download ")[1].split()[0])
    assert compress(*heavy_tailed(), max_download=least, fit=32, steps=1).bytes <= least


@pytest.mark.parametrize("by_labels", [True, False])
def test_the_search_finds_the_size_though_its_predictions_are_off(by_labels):
    sizes = np.geomspace(9000, 1000, 30)
    rate = SimpleNamespace(size_curve=lambda: (sizes, 50 * np.exp(-sizes / 900)), smallest=lambda: 1000)

    def lost(size):
        divergence = 3 * np.exp(-size / 1000)
        return 30 * (divergence if by_labels else divergence**0.5), divergence

    size, tried = search(2, rate, by_labels, lambda _, n: Measured(n, lost(n)[0], 1, lost(n)[1], 400, by_labels))
    assert (lost(size)[0], len(tried) > 1) == (pytest.approx(2, rel=0.2), True)


def test_a_target_drop_from_the_command_line(cli, tiny, data):
    words = ["quantize", *tiny, "--data", data, "--steps", 2, "--out", "r"]
    assert "Give one of them" in cli(*words, "--target-drop", 5, "--max-download", "3kB", code=2).err
    summary = cli(*words, "--target-drop", 5, "--json").json
    assert summary["target"]["lost"] <= 5
    assert Path("r/model.cbp").stat().st_size <= summary["target"]["bytes"]
    assert summary["repeat"].startswith(f"--max-download {summary['target']['bytes']} ")
    assert any("held-out train inputs it loses" in note for note in summary["notes"])
    assert any("gzipped" in line for line in summary["ship"])
    assert "the sizes that were tried" in Path("r/report.html").read_text("utf-8")
    assert json.loads(Path("r/run.json").read_text())["stages"]["verify"]["changing"] == 0
    assert load_cbp("r/model.cbp").compact
