"""Outputs, preprocessing and checkpoints as people have them."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from helpers import Tiny
from PIL import Image
from torch import nn
from torchvision import transforms

from cbp_compress import InputError, Preprocessing
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages, open_image
from cbp_compress.data.symmetry import safe_augmentations
from cbp_compress.exporters import Predictor, load_cbp, save_onnx
from cbp_compress.models.loading import load_model
from cbp_compress.models.networks import CifarResNet
from cbp_compress.models.output import find_output
from cbp_compress.models.recognise import NeedsFactory
from cbp_compress.progress import silent

QUICK = ["--size", 8, "--batch-size", 8, "--steps", 2, "--scheme", "shift2", "--out", "r", "--json"]


class Ending(Tiny):
    def __init__(self, end):
        super().__init__()
        self.end = end

    def forward(self, x):
        features = self.blocks(self.stem(x).relu()).mean((2, 3))
        return self.end(features, self.head(features))


def soft():
    return Ending(lambda features, logits: (features, logits.softmax(1)))


def is_red():
    return Ending(lambda features, logits: (logits[:, 2] - logits[:, :2].mean(1)).sigmoid())


def reversed_channels():
    model = Tiny()
    model.register_forward_pre_hook(lambda module, inputs: (inputs[0].flip(1),))
    return model


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        (lambda f, y: y, ("", "logits", 3)),
        (lambda f, y: y.log_softmax(1), ("", "logits", 3)),
        (lambda f, y: y.log_softmax(1).exp()[..., None, None], ("", "probabilities", 3)),
        (lambda f, y: y.sigmoid(), ("", "sigmoids", 3)),
        (lambda f, y: y[:, 0] * 0 + 0.5, ("", "logits", 1)),
        (lambda f, y: (f, y), ("1", "logits", 3)),
        (lambda f, y: [y, f], ("0", "logits", 3)),
        (lambda f, y: {"aux": f * 2, "logits": y, "maps": f[..., None].expand(-1, -1, 2)}, ("logits", "logits", 3)),
    ],
)
def test_what_a_model_returns_is_found(end, expected):
    assert find_output(Ending(end), torch.randn(2, 3, 8, 8), None, silent) == expected


def test_an_ambiguous_output_is_asked_for():
    model, x = Ending(lambda f, y: {"embedding": 2 * f, "scores": y}), torch.randn(2, 3, 8, 8)
    with pytest.raises(InputError, match=r"embedding \(2, 7\), scores \(2, 3\).*--output"):
        find_output(model, x, None, silent)
    assert find_output(model, x, "scores", silent) == find_output(model, x, "1", silent) == ("scores", "logits", 3)


def test_probabilities_are_shown_as_they_are(cli, checkpoint, data):
    assert cli("quantize", checkpoint, "--arch", f"{__file__}:soft", "--data", data, *QUICK).json["top1"] == 100
    shown = cli("predict", "r/model.onnx", image := data / "val/red/0.png", "--json").json["predictions"][0]["classes"][
        0
    ]
    own = Predictor("r/model.onnx")(Preprocessing(8, 8).normalise(np.asarray(Image.open(image))[None]))
    assert (shown["name"], shown["probability"]) == ("red", pytest.approx(own[0, 2]))


def test_one_output_is_two_classes(cli, checkpoint, data, tmp_path):
    (tmp_path / "d").mkdir()
    for name in ("blue", "red"):
        (tmp_path / "d" / name).symlink_to(data / "train" / name)
    assert cli("quantize", checkpoint, "--arch", f"{__file__}:is_red", "--data", "d", *QUICK).json["top1"] == 100
    assert cli("validate", "r/model.cbp", "--data", "d", "--json").json["top1"] == 100
    classes = cli("predict", "r/model.cbp", "d/blue/0.png", "--json").json["predictions"][0]["classes"]
    assert ([x["name"] for x in classes], sum(x["probability"] for x in classes)) == (["blue", "red"], pytest.approx(1))


def test_a_better_convention_is_named_and_goes_into_the_files(cli, checkpoint, data):
    words = ["quantize", checkpoint, "--arch", f"{__file__}:reversed_channels", "--data", data, *QUICK]
    assert "With --bgr the float model scores 100%" in cli(*words, code=3).json["error"]
    cli(*words, "--bgr", "--no-crop", "--size", "8x12", "--format", "onnx-plain")
    assert cli("validate", "r/model-plain.onnx", "--data", data, "--json").json["top1"] == 100
    assert Predictor("r/model-plain.onnx").preprocessing == Preprocessing(8, 8, width=12, squash=True, bgr=True)


def test_preprocessing_is_torchvisions():
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(37, 61, 3), dtype=np.uint8))
    pairs = [
        (Preprocessing(16, 16, width=24, squash=True), transforms.Resize((16, 24))),
        (Preprocessing(16, 20, width=12), transforms.Compose([transforms.Resize(20), transforms.CenterCrop((16, 12))])),
    ]
    for view, theirs in pairs:
        np.testing.assert_array_equal(view.crop(image), theirs(image))


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = nn.Conv2d(1, 4, 3), nn.Conv2d(4, 4, 3), nn.Linear(64, 3)

    def forward(self, x):
        return self.c(self.b(self.a(x).relu()).view(-1, 64))


def dense():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 9), nn.ReLU(), nn.Linear(9, 9), nn.ReLU(), nn.Linear(9, 3))


@pytest.mark.parametrize("build", [Viewing, dense])
def test_grey_networks(cli, data, build):
    torch.save(build().state_dict(), "m.pth")
    cli(
        "quantize",
        "m.pth",
        "--arch",
        f"{__file__}:{build.__name__}",
        "--mean",
        0.5,
        "--data",
        data,
        "--min-baseline",
        0,
        *QUICK,
    )
    assert load_cbp("r/model.cbp").input_shape == (1, 8, 8)


def test_only_augmentations_that_keep_the_answer_stay():
    pixels = np.zeros((8, 16, 16, 1), np.uint8)
    pixels[:, :, :8] = 255
    batches = Batches(ArrayImages(pixels, None), Preprocessing(16, 16, (0,), (1,)), 4, kinds=("flip", "crop"))

    def sides(x):
        return 9 * np.stack([x[..., :8].mean((1, 2, 3)), x[..., 8:].mean((1, 2, 3))], 1)

    kinds, note = safe_augmentations(sides, batches, ("flip", "crop"))
    assert (kinds, "No mirroring: it changes the float model's class on 100%" in note) == (("crop",), True)
    assert safe_augmentations(lambda x: np.sort(sides(x)), batches, ("flip", "crop"))[0] == ("flip", "crop")


def resnet(head):
    model = torchvision.models.resnet18()
    model.fc = head
    return model.eval()


def respelled(model, **names):
    state = model.state_dict()
    for old, new in names.items():
        state = {key.replace(old, new): value for key, value in state.items()}
    return state


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: resnet(nn.Sequential(nn.Dropout(), nn.Linear(512, 3))), {}),
        (lambda: resnet(nn.Linear(512, 3)), {"downsample": "shortcut", "fc": "linear"}),
        (lambda: CifarResNet(20, 4, projection=True).eval(), {"linear": "fc"}),
    ],
)
def test_ordinary_checkpoints_load_by_themselves(build, names, tmp_path):
    model, x = build(), torch.randn(1, 3, 32, 32)
    torch.save(respelled(model, **names), tmp_path / "m.pth")
    torch.testing.assert_close(load_model(str(tmp_path / "m.pth")).module(x), model(x))


def named(**parts):
    model = nn.Sequential()
    for name, part in parts.items():
        model.add_module(name, part)
    return model.eval()


@pytest.mark.parametrize(
    "build",
    [
        lambda: resnet(nn.Sequential(nn.Dropout(), nn.Linear(512, 9), nn.BatchNorm1d(9), nn.ReLU(), nn.Linear(9, 3))),
        lambda: named(encoder=resnet(nn.Identity()), head=nn.Linear(512, 3)),
        lambda: named(
            body=nn.Sequential(*list(resnet(nn.Identity()).children())[:-1]),
            f=nn.Flatten(),
            a=nn.Linear(512, 5),
            r=nn.ReLU(),
            b=nn.Linear(5, 3),
        ),
    ],
)
def test_an_unknown_head_gets_a_factory_to_check(cli, build):
    model, x = build(), torch.randn(1, 3, 32, 32)
    torch.save(model.state_dict(), "m.pth")
    arch = shlex.split(cli("load", "m.pth", "--out", "r", code=2).err.split("--arch")[1])[0]
    torch.testing.assert_close(load_model("m.pth", arch).module(x), model(x))


def test_a_checkpoints_keys_never_become_code(tmp_path):
    state = resnet(nn.Identity()).state_dict()
    torch.save(
        {f"a=print().{k}": v for k, v in state.items()} | {"head.weight": torch.ones(3, 512)}, tmp_path / "m.pth"
    )
    with pytest.raises(InputError) as raised:
        load_model(str(tmp_path / "m.pth"))
    assert not isinstance(raised.value, NeedsFactory)


def test_a_sharded_hugging_face_folder(cli, data):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    config = transformers.ViTConfig(
        **sizes, image_size=8, patch_size=4, id2label=dict(enumerate(["red", "blue", "green"]))
    )
    model = transformers.ViTForImageClassification(config).eval()
    model.save_pretrained("hub", max_shard_size=4000)
    processor = transformers.ViTImageProcessor(size={"height": 8, "width": 8})
    processor.save_pretrained("hub")
    Path("hub/config.json").write_text(
        json.dumps(
            json.loads(Path("hub/config.json").read_text())
            | {"auto_map": {"AutoModelForImageClassification": "mine.Net"}}
        )
    )
    Path("hub/mine.py").write_text("raise SystemExit('remote code ran')")

    loaded, image = load_model("hub"), open_image(data / "val/red/0.png", 3)
    x = torch.from_numpy(loaded.preprocessing.normalise(loaded.preprocessing.crop(image)[None]))
    torch.testing.assert_close(loaded.module(x).logits, model(**processor(image, return_tensors="pt")).logits)
    cli("quantize", "hub", "--data", data, "--min-baseline", 0, *QUICK)
    assert load_cbp("r/model.cbp").metadata.classes == ("red", "blue", "green")


def test_a_timm_folder(tmp_path):
    timm = pytest.importorskip("timm")
    model = timm.create_model("test_resnet", num_classes=2).eval()
    timm.models._hub.save_for_hf(model, tmp_path, {"label_names": ["a", "b"]}, safe_serialization=True)
    loaded, x = load_model(str(tmp_path)), torch.randn(1, 3, 32, 32)
    torch.testing.assert_close(loaded.module(x), model(x))
    assert (loaded.classes, loaded.preprocessing.size, loaded.guessed) == (("a", "b"), 160, False)
    (tmp_path / "config.json").write_text('{"architecture": "hf-hub:someone/else"}')
    with pytest.raises(InputError, match="no such architecture"):
        load_model(str(tmp_path))


def test_opencv_reads_the_plain_form(packed, tmp_path):
    cv2, x = pytest.importorskip("cv2"), np.random.default_rng(0).standard_normal((1, 3, 8, 8), np.float32)
    save_onnx(packed, tmp_path / "plain.onnx", plain=True), save_onnx(packed, tmp_path / "m.onnx")
    reader = cv2.dnn.readNetFromONNX(str(tmp_path / "plain.onnx"))
    reader.setInput(x)
    np.testing.assert_allclose(reader.forward(), Predictor(tmp_path / "m.onnx")(x), atol=1e-5)
