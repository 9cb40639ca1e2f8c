"""Tiny speech and language models, saved as transformers saves them, and recordings for them."""

import json
from pathlib import Path

import numpy as np
import soundfile
import tokenizers
import torch
import transformers
from text_models import WORDS

_COMMON = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}
_GROUPED = _COMMON | {"num_key_value_heads": 1, "max_position_embeddings": 48}
LANGUAGE_MODELS = {
    "llama": _GROUPED | {"tie_word_embeddings": True, "num_hidden_layers": 2},
    "qwen2": _GROUPED,
    "qwen3": _GROUPED | {"head_dim": 8},
    "gpt2": {"n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": 48},
    "gpt_neox": _COMMON | {"max_position_embeddings": 48},
}
TEMPLATE = "{% for m in messages %}<s>{{ m.content }}</s>{% endfor %}{% if add_generation_prompt %}<s>{% endif %}"
WHISPERS = ["startoftranscript", "en", "de", "translate", "transcribe", "startofprev", "nospeech", "notimestamps"]


def _saved(folder, auto, kind, tokenizer, **options):
    torch.manual_seed(0)
    model = auto.from_config(transformers.AutoConfig.for_model(kind, **options)).eval()
    for parameter in model.parameters():  # as it comes, it would write one token for ever
        parameter.detach().add_((0.2 if parameter.ndim > 1 else 0.05) * torch.randn_like(parameter))
    model.save_pretrained(folder), tokenizer.save_pretrained(folder)
    return model


def _byte_pairs(*specials):
    native = tokenizers.ByteLevelBPETokenizer()
    native.train_from_iterator([" ".join(WORDS)] * 2, 380, show_progress=False, special_tokens=list(specials))
    return native


def language_model(folder, kind="llama"):
    native = _byte_pairs("<s>", "</s>")._tokenizer
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=native, eos_token="</s>", chat_template=TEMPLATE)
    about = {"vocab_size": len(tokenizer) + 4, "bos_token_id": 0, "eos_token_id": 1, **LANGUAGE_MODELS[kind]}
    return _saved(folder, transformers.AutoModelForCausalLM, kind, tokenizer, **about)


def text_to_text(folder, kind="t5"):
    pieces = ["<pad>", "</s>", "<unk>", "▁", *(f"▁{word}" for word in WORDS)]
    tokenizer = transformers.T5Tokenizer([(piece, -1.0) for piece in pieces], extra_ids=0)
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 64, "num_layers": 1, "num_heads": 2, "n_positions": 24}
    about = {"vocab_size": len(pieces), "decoder_start_token_id": 0, "task_specific_params": {"a": {"prefix": "ba "}}}
    return _saved(folder, transformers.AutoModelForSeq2SeqLM, kind, tokenizer, **sizes, **about)


def whisper(folder):
    """Its window is one second."""
    learnt = json.loads(_byte_pairs().to_str())["model"]
    tokenizer = transformers.WhisperTokenizer(learnt["vocab"], list(map(tuple, learnt["merges"])))
    tokenizer.add_tokens([f"<|{name}|>" for name in WHISPERS], special_tokens=True)
    ids = {name: tokenizer.convert_tokens_to_ids(f"<|{name}|>") for name in [*WHISPERS, "endoftext"]}
    tokens = dict.fromkeys(("pad_token_id", "bos_token_id", "eos_token_id"), ids["endoftext"])
    tokens |= {"decoder_start_token_id": ids["startoftranscript"], "begin_suppress_tokens": [ids["endoftext"]]}
    sizes = {"d_model": 32, "num_mel_bins": 8, "max_source_positions": 50, "max_target_positions": 24}
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 64}
    auto = transformers.AutoModelForSpeechSeq2Seq
    model = _saved(folder, auto, "whisper", tokenizer, vocab_size=len(tokenizer) + 6, **sizes, **tokens)
    model.model.encoder.embed_positions.weight.data = transformers.models.whisper.modeling_whisper.sinusoids(50, 32)
    model.generation_config = transformers.GenerationConfig(
        is_multilingual=True,
        lang_to_id={f"<|{name}|>": ids[name] for name in ("en", "de")},
        task_to_id={name: ids[name] for name in ("translate", "transcribe")},
        no_timestamps_token_id=ids["notimestamps"],
        suppress_tokens=[1, 2, *(ids[name] for name in WHISPERS)],
        max_length=24,
        **tokens,
    )
    model.save_pretrained(folder), transformers.WhisperFeatureExtractor(8, chunk_length=1).save_pretrained(folder)
    return model


def ctc_model(folder, kind="wav2vec2"):
    Path(folder).mkdir()
    letters = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ETAON"]
    Path(folder, "vocab.json").write_text(json.dumps({letter: n for n, letter in enumerate(letters)}))
    sizes = {"conv_dim": (16, 16), "conv_stride": (20, 16), "conv_kernel": (40, 16), "num_conv_pos_embeddings": 8}
    sizes |= _COMMON | {"num_conv_pos_embedding_groups": 2, "vocab_size": len(letters)}
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    tokenizer = transformers.Wav2Vec2CTCTokenizer(f"{folder}/vocab.json")
    return _saved(folder, transformers.AutoModelForCTC, kind, tokenizer, **sizes)


def sound(seconds, rate=16000, seed=0):
    """Tones that change ten times a second."""
    pitches = np.random.default_rng(seed).uniform(200, 3000, 1 + int(10 * seconds))
    times = np.arange(int(seconds * rate)) / rate
    return 0.3 * np.sin(2 * np.pi * times * pitches[(10 * times).astype(int)]) * np.sin(10 * np.pi * times) ** 2


def write_clips(folder, count, seconds=0.8):
    Path(folder).mkdir(parents=True)
    for number in range(count):
        soundfile.write(f"{folder}/{number}.wav", sound(seconds, seed=number), 16000, "FLOAT")
