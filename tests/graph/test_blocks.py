import torch
import torchvision

from cbp_compress.graph.blocks import find_blocks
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
