"""Loading holds each family, and its export with a cache, to what transformers computes and writes."""

import json
import shutil
from pathlib import Path

import pytest
import transformers
from text_models import sentences, write
from writing_models import ctc_model, language_model, text_to_text, write_clips

from cbp_compress.models.hub_families import FAMILIES

WITH_A_WHOLE_RUN = ("whisper", "wav2vec2", "llama", "t5")
OTHERS = [kind for _, _, kinds in FAMILIES.values() for kind in kinds if kind not in WITH_A_WHOLE_RUN]


def load(cli, data="texts.txt", code=0):
    Path("texts.txt").write_text("\n".join(sentences(20)))
    return cli("load", "m", "--scheme", "even16", "--data", data, "--out", "r", "--json", code=code)


@pytest.mark.parametrize("kind", OTHERS)
def test_a_family_loads(cli, kind):
    {"hubert": ctc_model, "mt5": text_to_text}.get(kind, language_model)("m", kind)
    write_clips("clips", 4)
    done = load(cli, "clips" if kind == "hubert" else "texts.txt")
    assert kind in done.json["arch"] and "NOT compared" not in done.err


def test_a_rule_of_generation_that_is_not_known_stops_the_run(cli):
    language_model("m", "gpt2")
    write("m/generation_config.json", {"eos_token_id": 1, "sequence_bias": [[[7], 99.0]]})
    assert "writes other tokens than in its own library" in load(cli, code=2).err


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (transformers.MambaConfig(architectures=["MambaForCausalLM"]), "whisper"),
        (transformers.LlamaConfig(architectures=["LlamaForCausalLM"]), "Choose a smaller one"),
    ],
    ids=["another type", "too large"],
)
def test_a_model_is_refused_before_its_weights_are_downloaded(cli, monkeypatch, config, cause):
    config.save_pretrained("snapshot")
    asked = []
    monkeypatch.setattr("huggingface_hub.snapshot_download", lambda name, **more: asked.append(more) or "snapshot")
    assert cause in cli("quantize", "someone/model", "--max-download", "9MB", code=2).err
    assert len(asked) == 1 and not any("safetensors" in x or ".bin" in x for x in asked[0]["allow_patterns"])


def test_a_speech_model_says_what_it_lacks(cli):
    ctc_model("m"), write_clips("clips", 4)
    assert "WAV, FLAC, Ogg or MP3" in load(cli, code=2).err
    assert "WAV, FLAC, Ogg or MP3" in cli("load", "m", "--scheme", "even16", "--out", "bare", code=2).err
    about = json.loads(Path(shutil.move("m/preprocessor_config.json", ".")).read_text())
    assert about and "preprocessor_config.json" in load(cli, "clips", code=2).err
