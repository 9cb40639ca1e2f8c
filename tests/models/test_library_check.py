"""A model from a folder is the model that its own library makes of it."""

import json

import pytest
import timm
import torch
import transformers
from safetensors.torch import save_file
from text_models import bert, mean_pooled, sentence_model, sentences, tokens, write

from cbp_compress import InputError
from cbp_compress.models.library_check import hold_to_library
from cbp_compress.models.loading import load_model


def changed(path, **more):
    write(path, (json.loads(path.read_text()) if path.exists() else {}) | more)


@pytest.mark.parametrize("residual", [False, True])
def test_a_dense_module_follows_the_pooling(tmp_path, residual):
    model, dense = sentence_model(tmp_path, "Transformer", "Pooling", "Dense"), torch.nn.Linear(32, 32)
    config = {"in_features": 32, "out_features": 32, "activation_function": "torch.nn.modules.activation.Tanh"}
    write(tmp_path / "2_Dense/config.json", config | {"use_residual": residual})
    save_file({f"linear.{key}": x for key, x in dense.state_dict().items()}, tmp_path / "2_Dense/model.safetensors")
    loaded, given = load_model(str(tmp_path)), tokens(sentences(4))
    got, pooled = loaded.module(*(given[name] for name in loaded.text.inputs))[0], mean_pooled(model, given)
    torch.testing.assert_close(got, dense(pooled).tanh() + residual * pooled)
    assert hold_to_library(tmp_path, loaded) is None


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "config", [{"num_labels": 1}, {"num_labels": 3}, {"num_labels": 3, "problem_type": "multi_label_classification"}]
)
def test_classifiers_agree_with_transformers(tmp_path, config, side):
    bert(transformers.BertForSequenceClassification, tmp_path, **config)
    changed(tmp_path / "tokenizer_config.json", truncation_side=side)
    assert hold_to_library(tmp_path, load_model(str(tmp_path))) is None


@pytest.mark.parametrize(
    ("file", "setting"),
    [
        ("1_Pooling/config.json", {"pooling_mode_mean_tokens": False, "pooling_mode_max_tokens": True}),
        ("tokenizer_config.json", {"truncation_side": "left"}),
        ("config_sentence_transformers.json", {"default_prompt_name": None}),
    ],
)
def test_a_setting_that_was_missed_is_caught(tmp_path, file, setting):
    """It is changed once the model is read, so only the library knows of it."""
    sentence_model(tmp_path, "Transformer", "Pooling")
    loaded = load_model(str(tmp_path))
    changed(tmp_path / file, **setting)
    with pytest.raises(InputError, match="differs from its own library"):
        hold_to_library(tmp_path, loaded)


def test_a_timm_model_that_differs_is_caught(tmp_path):
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path, safe_serialization=True)
    loaded = load_model(str(tmp_path))
    assert hold_to_library(tmp_path, loaded) is None
    loaded.module.fc.bias.data += 1
    with pytest.raises(InputError, match="differs from its own library"):
        hold_to_library(tmp_path, loaded)


def test_a_comparison_that_cannot_be_made_is_told(tmp_path, monkeypatch):
    sentence_model(tmp_path, "Transformer", "Pooling")
    monkeypatch.setattr("cbp_compress.models.library_check.find_spec", lambda name: None)
    assert "NOT compared" in hold_to_library(tmp_path, load_model(str(tmp_path)))
