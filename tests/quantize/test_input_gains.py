"""A step for each column of a layer's weights."""

import copy

import pytest
import torch
import transformers
from text_models import bert, sentences, tokens
from torch import nn

from cbp_compress import load_into
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.graph.trace import Trace
from cbp_compress.models.input_gains import add_input_gains, gains_for, with_gains
from cbp_compress.progress import silent
from cbp_compress.quantize.allocation.sensitivity import weigh
from cbp_compress.tasks.losses import RelativeLoss


@pytest.mark.parametrize("layer", [nn.Linear(32, 64), nn.Conv1d(32, 64, 3)], ids=["linear", "conv"])
def test_the_outputs_stay_and_rounding_loses_less_in_as_many_bits(layer):
    torch.manual_seed(0)
    x = (torch.randn(64, 9, 32) * torch.logspace(-0.4, 0.4, 32) + 5).movedim(2, -1 if layer.weight.ndim == 2 else 1)
    plain, model = nn.Sequential(layer), nn.Sequential(copy.deepcopy(layer))
    add_input_gains(model)
    gains = weigh(model, Trace(model, [(x,)]), [(x,)], ["0.weight"], RelativeLoss(), silent).input_gains
    model.load_state_dict(with_gains(model, gains), strict=False)
    torch.testing.assert_close(model(x), plain(x), rtol=0, atol=1e-4)
    assert float(gains["0.weight"].log().mean()) == pytest.approx(0, abs=0.05)  # so the same step takes as many bits

    def loss(each):
        rounded = {"0.weight": (each[0].weight * 100).round() / 100}
        error = torch.func.functional_call(each, rounded, x - 5) - each(x - 5)  # a bias takes up the mean
        return error.square().mean()

    assert loss(model) < 0.7 * loss(plain)


@pytest.mark.parametrize("variances", [[0.0] * 4, [0.0, 0.0, 0.0, 1.0], [-1e-9, 1.0, 1e12, 1.0]])
def test_silent_and_loud_channels_get_gains_in_range(variances):
    gains = gains_for(torch.tensor(variances))
    assert 0.5 <= gains.min() <= gains.max() <= 2


def test_a_file_with_gains_loads_into_the_librarys_model_and_runs_in_c(cli, tmp_path):
    model = bert(transformers.BertForSequenceClassification, "m")
    (tmp_path / "texts.txt").write_text("\n".join(sentences(80)))
    cli("quantize", "m", "--data", "texts.txt", "--max-download", 16_000, "--steps", 1, "--fit", 32, "--out", "r")
    packed, given = load_cbp("r/model.cbp"), tokens(sentences(4, 1))
    assert {float(x.values().std()) > 0 for name, x in packed.tensors.items() if name.endswith("input_gain")} == {True}
    load_into(model, packed)
    for engine in ("onnxruntime", "c"):
        own = Predictor("r/model.cbp", engine, activations="float32")(
            *(given[x].numpy() for x in packed.metadata.inputs)
        )
        torch.testing.assert_close(torch.tensor(own), model(**given).logits, rtol=0, atol=1e-4)
