"""The families of speech and language models that are taken, and what their folders say of sound and of generation."""

import json
from pathlib import Path
from typing import Any

from cbp_compress.data.generation import LANGUAGE, GenerationForm
from cbp_compress.data.sound import SoundForm
from cbp_compress.errors import InputError
from cbp_compress.models.hub_folder import Config, library, read_object

SPEECH, CTC = "speech recognition", "speech recognition by CTC"
LANGUAGE_MODEL, TEXT_TO_TEXT = "text generation", "text to text"
# Each task's class in transformers, the ends of its architectures' names, and the model types that the tests run.
FAMILIES = {
    SPEECH: ("AutoModelForSpeechSeq2Seq", ("ForConditionalGeneration",), ("whisper",)),
    CTC: ("AutoModelForCTC", ("ForCTC",), ("wav2vec2", "hubert")),
    LANGUAGE_MODEL: (
        "AutoModelForCausalLM",
        ("ForCausalLM", "LMHeadModel"),
        ("llama", "qwen2", "qwen3", "gpt2", "gpt_neox"),
    ),
    TEXT_TO_TEXT: ("AutoModelForSeq2SeqLM", ("ForConditionalGeneration", "WithLMHeadModel"), ("t5", "mt5")),
}
GENERATION_CONFIG = "generation_config.json"
_CTC_WINDOW = 30  # seconds: attention's cost grows with their square
_USUAL_TOKENS = 1024  # for a model with relative positions, which has no limit of its own
_MARK = "MESSAGE-OF-THE-USER"


def family_of(config: Config, architecture: str) -> str | None:
    found = (
        task
        for task, (_, ends, types) in FAMILIES.items()
        if architecture.endswith(ends) and config.get("model_type") in types
    )
    return next(found, None)


def sound_of(config: Config, task: str) -> SoundForm | None:
    if task not in (SPEECH, CTC):
        return None
    if not (about := config["preprocessor"]):
        raise InputError("The folder has no preprocessor_config.json. Save the model's processor there.")
    rate = about.get("sampling_rate", 16000)
    if task == CTC:
        return SoundForm(rate, _CTC_WINDOW * rate, normalised=bool(about.get("do_normalize", True)))
    sizes = (about.get(*each) for each in (("feature_size", 80), ("hop_length", 160), ("n_fft", 400)))
    return SoundForm(rate, about.get("chunk_length", 30) * rate, *sizes)


def generation_settings(folder: Path, config: Config) -> Config:
    """The generation config, or what an older folder keeps of it in the model's own."""
    return config | read_object(folder / GENERATION_CONFIG, dict)


def _chat(tokenizer: Any) -> tuple[str, ...]:
    if not tokenizer.chat_template:
        return ()
    text = tokenizer.apply_chat_template(
        [{"role": "user", "content": _MARK}], tokenize=False, add_generation_prompt=True
    )
    if len(around := tuple(text.split(_MARK))) != 2:
        raise InputError("The model's chat template does not hold a user's message as it is. Correct or remove it.")
    return around


def generation_of(folder: Path, config: Config, task: str, tokenizer: Any) -> GenerationForm | None:
    if task not in (SPEECH, LANGUAGE_MODEL, TEXT_TO_TEXT):
        return None
    about, languages, first_timestamp = generation_settings(folder, config), {}, 0
    start = [about.get("decoder_start_token_id")] * (task != LANGUAGE_MODEL)
    if task == SPEECH:
        if "no_timestamps_token_id" not in about:
            raise InputError(f"The folder's {GENERATION_CONFIG} is missing or outdated. Copy that of its base model.")
        if about.get("is_multilingual"):
            languages = {name.strip("<|>"): token for name, token in about["lang_to_id"].items()}
            start += [LANGUAGE, about["task_to_id"]["transcribe"]]
        start.append(about["no_timestamps_token_id"])
        first_timestamp = about["no_timestamps_token_id"] + 1
    limits = (config.get(key) for key in ("max_target_positions", "max_position_embeddings", "n_positions"))
    ends: Any = about.get("eos_token_id")
    return GenerationForm(
        next(filter(None, limits), _USUAL_TOKENS),
        ends if isinstance(ends, list) else [ends] * (ends is not None),
        start,  # type: ignore[arg-type]
        about.get("suppress_tokens") or (),
        about.get("begin_suppress_tokens") or (),
        about.get("repetition_penalty") or 1.0,
        about.get("no_repeat_ngram_size") or 0,
        languages,
        first_timestamp,
        _chat(tokenizer) if task == LANGUAGE_MODEL else (),
    )


def prefixes_of(config: Config) -> dict[str, str]:
    """T5's, such as "summarize: ", by the names of their tasks."""
    return {name: x["prefix"] for name, x in (config.get("task_specific_params") or {}).items() if x.get("prefix")}


def ctc_tokenizer(tokenizer: Any) -> str:
    """As a tokenizer.json, which these models lack. It merges the frames' tokens, and drops the blanks."""
    tokenizers = library("tokenizers")
    native = tokenizers.Tokenizer(tokenizers.models.WordLevel(tokenizer.get_vocab(), str(tokenizer.unk_token)))
    space = str(tokenizer.word_delimiter_token)
    native.normalizer = tokenizers.normalizers.Replace(" ", space)
    native.pre_tokenizer = tokenizers.pre_tokenizers.Split(tokenizers.Regex("."), "isolated")
    native.decoder = tokenizers.decoders.CTC(str(tokenizer.pad_token), space, cleanup=False)
    whole = json.loads(native.to_str())
    del whole["model"]["type"]  # transformers.js knows such a model only without its name
    return json.dumps(whole)
