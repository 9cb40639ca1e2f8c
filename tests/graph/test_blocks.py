import pytest
import torch
import torchvision
import transformers
from writing_models import LANGUAGE_MODELS

from cbp_compress.graph.blocks import find_blocks
from cbp_compress.graph.stretches import stretches_of
from cbp_compress.graph.trace import Trace
from cbp_compress.models.generating import reshaped
from cbp_compress.models.hub_families import LANGUAGE_MODEL
from cbp_compress.models.networks import CifarResNet, DemoNet


def test_blocks_are_found_in_any_network():
    images = torch.zeros(1, 3, 64, 64)
    assert find_blocks(CifarResNet(20), images) == [f"layer{s}.{b}" for s in (1, 2, 3) for b in range(3)]
    assert find_blocks(DemoNet(), images[:, :1]) == [f"features.{n}" for n in (1, 2, 3, 5)]
    inception = find_blocks(torchvision.models.googlenet(init_weights=False), images)
    assert [name for name in inception if name.startswith("inception4")] == [f"inception4{x}" for x in "abcde"]
    assert find_blocks(torchvision.models.alexnet(), images) == [
        *(f"features.{n}" for n in (5, 7, 9, 12)),
        *(f"classifier.{n}" for n in (2, 5)),
    ]


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_the_trace_of_a_language_model_is_cut_after_each_of_its_layers(kind):
    config = transformers.AutoConfig.for_model(kind, vocab_size=50, **LANGUAGE_MODELS[kind] | {"num_hidden_layers": 3})
    model, example = (
        reshaped(transformers.AutoModelForCausalLM.from_config(config), LANGUAGE_MODEL, ()),
        (torch.eye(2).long(),),
    )
    blocks = find_blocks(model, example, with_first=True)
    assert len(blocks) > config.num_hidden_layers
    assert {x.name for x in stretches_of(Trace(model, [example]), blocks, {})} == {*blocks, ""}
