"""Modules and checkpoints as other tools leave them."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers
from helpers import TINY, Tiny
from PIL import Image
from torch import nn
from torch.nn.utils import parametrizations, prune

from cbp_compress import InputError, load_into
from cbp_compress.models import hub_folder
from cbp_compress.models.loading import load_model
from cbp_compress.models.networks import FastaiResNet
from cbp_compress.models.weights import find_weights
from cbp_compress.packing.plain_module import plain_copy
from cbp_compress.progress import silent

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")

COMPUTED = [
    nn.utils.weight_norm,
    lambda layer: nn.utils.weight_norm(layer, dim=1),
    nn.utils.spectral_norm,
    parametrizations.weight_norm,
    parametrizations.spectral_norm,
    lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
]
X = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def normed():
    model = Tiny()
    parametrizations.weight_norm(model.blocks[0].first)
    return model


def loaded(tmp_path, held, arch=None, **options):
    torch.save(held, tmp_path / "m.pth")
    return load_model(str(tmp_path / "m.pth"), arch, **options).module


@pytest.mark.parametrize("change", COMPUTED)
def test_computed_weights_become_plain_ones(change, tmp_path):
    model = Tiny()
    change(model.blocks[0].first)
    model(X)
    for parameter in model.blocks[0].first.parameters():  # as a step of training does
        parameter.data *= 1 + torch.rand_like(parameter)
    keys, wanted = list(model.state_dict()), model.eval()(X)
    for plain in (plain_copy(model), loaded(tmp_path, model.state_dict(), TINY)):
        assert plain.state_dict().keys() == Tiny().state_dict().keys()
        torch.testing.assert_close(plain(X), wanted)
    assert (list(model.state_dict()), torch.equal(model(X), wanted)) == (keys, True)


def test_a_factory_may_compute_its_weights(tmp_path):
    for model in (normed().eval(), Tiny().eval()):
        torch.testing.assert_close(loaded(tmp_path, model.state_dict(), f"{__file__}:normed")(X), model(X))


@pytest.mark.parametrize(
    "wrap",
    [
        nn.DataParallel,
        lambda model: torch.compile(nn.DataParallel(model)),
        torch.optim.swa_utils.AveragedModel,
        lambda model: setattr(model, "blocks", nn.DataParallel(model.blocks)) or model,
        lambda model: normed(),
    ],
)
def test_a_packed_model_loads_into_a_wrapped_module(packed, wrap):
    plain, wrapped = Tiny().eval(), wrap(Tiny()).eval()
    load_into(plain, packed), load_into(wrapped, packed)
    torch.testing.assert_close(plain_copy(wrapped)(X), plain(X))


def test_the_average_is_taken_from_an_ema_wrapper():
    online, average = Tiny().state_dict(), Tiny().state_dict()
    counters = {"initted": torch.tensor(True), "step": torch.tensor(9)}
    state = (
        counters
        | {f"online_model.{k}": v for k, v in online.items()}
        | {f"ema_model.{k}": v for k, v in average.items()}
    )
    for held in (state, {"model": online, "ema": state}):
        assert torch.equal(find_weights(held, None, silent).state["stem.weight"], average["stem.weight"])


def test_mmpretrains_and_fastais_layouts(tmp_path):
    resnet, learner = torchvision.models.resnet18(num_classes=3).eval(), FastaiResNet(18, 3).eval()
    state = {("head." if key.startswith("fc.") else "backbone.") + key: x for key, x in resnet.state_dict().items()}
    torch.testing.assert_close(loaded(tmp_path, {"meta": {}, "state_dict": state})(X), resnet(X))
    torch.testing.assert_close(loaded(tmp_path, {"model": learner.state_dict()})(X), learner(X))
    held = SimpleNamespace(model=(tiny := Tiny().eval()), loss_func=nn.CrossEntropyLoss())
    torch.testing.assert_close(loaded(tmp_path, held, trust_pickle=True)(X), tiny(X))


def test_a_transformers_folder_is_told_by_its_model_and_not_by_its_classes(tmp_path):
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1]}
    config = transformers.ResNetConfig(**sizes, id2label={0: "Abstimmung", 1: "timm"})
    transformers.ResNetForImageClassification(config).save_pretrained(tmp_path)
    assert load_model(str(tmp_path)).classes == ("Abstimmung", "timm")
    with pytest.raises(InputError, match="wraps another library"):
        hub_folder.build({"model_type": "timm_wrapper"})


PICTURE = Image.fromarray(np.random.default_rng(1).integers(256, size=(15, 11, 3), dtype=np.uint8)).resize((333, 500))


def assert_prepares(config, wanted):
    notes = []
    view = hub_folder.preprocessing_of(config, notes.append)
    assert not notes
    assert np.abs(view.normalise(view.crop(PICTURE)[None])[0] - wanted).mean() < 0.03 * wanted.std()


@pytest.mark.parametrize("name", ["MobileViT", "Levit", "PoolFormer", "ViT", "ConvNext", "EfficientNet"])
def test_a_processors_preprocessing_is_its_own(name):
    options = {"size": {"shortest_edge": 288}} if name == "MobileViT" else {}
    processor = getattr(transformers, f"{name}ImageProcessor")(**options)
    config = {"model_type": name.lower(), "preprocessor": json.loads(processor.to_json_string())}
    assert_prepares(config, processor(PICTURE, return_tensors="pt")["pixel_values"][0].numpy())


@pytest.mark.parametrize("name", ["dm_nfnet_f0.dm_in1k", "resnet50.a1_in1k"])
def test_timms_preprocessing_is_its_own(name):
    cfg = timm.models.get_pretrained_cfg(name).to_dict()
    wanted = timm.data.create_transform(**timm.data.resolve_data_config(pretrained_cfg=cfg))(PICTURE).numpy()
    assert_prepares({"architecture": name, "pretrained_cfg": cfg}, wanted)


def test_a_preprocessing_that_the_files_cannot_hold_is_named():
    cfg, notes = timm.models.get_pretrained_cfg("resnet50.a1_in1k").to_dict() | {"crop_mode": "border"}, []
    hub_folder.preprocessing_of({"architecture": "resnet50", "pretrained_cfg": cfg}, notes.append)
    assert "in a way that the exported files cannot" in notes[0]


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("deep.toml", "load m --config deep.toml --out a"),
        ("m/config.json", "load m --out a"),
        ("m/run.json", "inspect m"),
    ],
)
def test_deeply_nested_files_are_refused_by_name(cli, file, words):
    Path("m").mkdir()
    torch.save(Tiny().state_dict(), "m/pytorch_model.bin")
    Path(file).write_text("keep = " * file.endswith("toml") + "[" * 100_000 + "]" * 100_000)
    assert Path(file).name in cli(*words.split(), code=2).err
