"""What a transformers folder is for, and the forward that takes its inputs in order and gives the finished result."""

import inspect
import json
import re
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from cbp_compress.data.generation import GenerationForm
from cbp_compress.data.sound import SoundForm
from cbp_compress.data.texts import MOST_TOKENS, TOKEN_INPUTS, TextForm
from cbp_compress.errors import InputError, first_line, some
from cbp_compress.models.checkpoint import read_checkpoint
from cbp_compress.models.hub_families import (
    CTC,
    FAMILIES,
    GENERATION_CONFIG,
    LANGUAGE_MODEL,
    SPEECH,
    TEXT_TO_TEXT,
    ctc_tokenizer,
    family_of,
    generation_of,
    prefixes_of,
    sound_of,
)
from cbp_compress.models.hub_folder import Config, library, read_object
from cbp_compress.models.layouts import State
from cbp_compress.packing.plain_module import with_forward
from cbp_compress.quiet import without_warnings

IMAGE_CLASSES, TEXT_CLASSES = "image classification", "text classification"
IMAGE_EMBEDDING, TEXT_EMBEDDING = "image embedding", "text embedding"
SPANS = "question answering"
DENSE = "after_pooling"
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "vocab.txt", "vocab.json")
_ACTIVATIONS = {"Identity": nn.Identity, "Tanh": nn.Tanh, "ReLU": nn.ReLU, "GELU": nn.GELU, "Sigmoid": nn.Sigmoid}
_USUAL_LENGTH = 512
_LEAST_USED_ROWS, _PADDING_ROWS = 0.98, 128  # a table may be padded to a round size

Pool = Callable[[Tensor, Tensor], Tensor]  # of the tokens and their mask, batch × length × 1


def _last(x: Tensor, mask: Tensor) -> Tensor:
    return (x * mask * (mask.flip(1).cumsum(1).flip(1) == 1)).sum(1)


def _weighted(x: Tensor, weights: Tensor) -> Tensor:
    return (x * weights).sum(1) / weights.sum(1).clamp_min(1e-9)


# In the order in which sentence-transformers joins them, under its two names for each.
_POOLS: dict[tuple[str, str], Pool] = {
    ("cls", "cls_token"): lambda x, mask: x[:, 0],
    ("max", "max_tokens"): lambda x, mask: (x - 1e9 * (1 - mask)).amax(1),
    ("mean", "mean_tokens"): _weighted,
    ("mean_sqrt_len_tokens",) * 2: lambda x, mask: (x * mask).sum(1) / mask.sum(1).clamp_min(1e-9).sqrt(),
    ("weightedmean", "weightedmean_tokens"): lambda x, mask: _weighted(x, mask * torch.ones_like(mask).cumsum(1)),
    ("lasttoken",) * 2: _last,
}


def auto_class(task: str) -> str:
    """transformers' class for it. Any task but those and the four above is named after its head."""
    if task in FAMILIES:
        return FAMILIES[task][0]
    head = "SequenceClassification" if task == TEXT_CLASSES else task.title().replace(" ", "")
    return "AutoModel" if task in (IMAGE_EMBEDDING, TEXT_EMBEDDING) else f"AutoModelFor{head}"


def task_of(folder: Path, config: Config, state: State, heads: Collection[str]) -> str:
    """`heads` are those of text models that are taken beside classifiers, such as "TokenClassification"."""
    architecture = str(next(iter(config.get("architectures") or [""]), ""))
    has_text = any((folder / name).is_file() for name in _TOKENIZER_FILES)
    if not has_text and any(key.startswith("classifier") for key in state):  # whatever its class was called
        return IMAGE_CLASSES
    if (family := family_of(config, architecture)) and not (folder / "modules.json").is_file():
        return family
    if has_text and (head := architecture.rpartition("For")[2]) in heads:
        return " ".join(re.findall("[A-Z][a-z]*", head)).lower()
    if (folder / "modules.json").is_file() and not architecture.endswith("ForSequenceClassification"):
        return TEXT_EMBEDDING
    if config.get("problem_type") == "regression" and len(config.get("id2label", ())) > 1:
        raise InputError("This model regresses several values, which are no classes. Use the Python API.")
    if architecture.endswith("ForSequenceClassification"):
        return TEXT_CLASSES
    if architecture.endswith("Model") and "For" not in architecture and "LMHead" not in architecture:
        return TEXT_EMBEDDING if has_text and not config["preprocessor"] else IMAGE_EMBEDDING
    if architecture and "ImageClassification" not in architecture:
        kinds = "; ".join(f"{task} ({', '.join(types)})" for task, (*_, types) in FAMILIES.items())
        raise InputError(
            f"This is a {architecture}. The command takes classifiers, taggers, rerankers, embedding models and "
            f"extractive question answering, and these: {kinds}. Export any other to ONNX, or use the Python API."
        )
    return IMAGE_CLASSES


def sentence_steps(folder: Path, trust_pickle: bool) -> tuple[list[Config], State]:
    """What follows the transformer in a sentence-transformers folder, and the weights of that."""
    steps, state = list[Config](), State()
    listed = read_object(folder / "modules.json", list)
    for module in listed[1:]:
        kind, place = str(module.get("type")).rpartition(".")[2], folder / Path(str(module.get("path"))).name
        if kind not in ("Pooling", "Normalize", "Dense"):
            raise InputError(f"The folder has a module {kind}, which is not known here. Use the Python API.")
        if kind == "Dense":
            file = next(iter([*place.glob("model.safetensors"), place / "pytorch_model.bin"]))
            weights = read_checkpoint(file, trust_pickle)
            state |= {f"{DENSE}.{len(steps)}.{key.replace('linear.', '0.')}": x for key, x in weights.items()}
        steps.append(read_object(place / "config.json", dict) | {"kind": kind})
    width = read_object(folder / "config_sentence_transformers.json", dict).get("truncate_dim")
    steps = steps or [{"kind": "Pooling", "pooling_mode": "mean"}]
    return steps + [{"kind": "Truncate", "width": width}] * bool(width), state


def _pools(step: Config) -> list[Pool]:
    if not step.get("include_prompt", True):
        raise InputError("This model leaves its prompt out of the pooling, which the files cannot. Use the Python API.")
    modes = step.get("pooling_mode") or []
    named = [
        pool
        for mode in ([modes] if isinstance(modes, str) else modes)
        for names, pool in _POOLS.items()
        if mode in names
    ]
    if not (pools := named or [pool for names, pool in _POOLS.items() if step.get(f"pooling_mode_{names[1]}")]):
        raise InputError(f"The folder's pooling ({some(step, 8)}) is not known here. Use the Python API.")
    return pools


class _Dense(nn.Module):
    def __init__(self, step: Config) -> None:
        super().__init__()
        name = str(step.get("activation_function", "Tanh")).rpartition(".")[2]
        if name not in _ACTIVATIONS:
            raise InputError(f"The folder has a Dense module with {name}, which is not known here. Use the Python API.")
        sizes = step["in_features"], step["out_features"]
        self.add_module("0", nn.Linear(*sizes, step.get("bias", True)))  # its name in run folders and files
        self.activation, self.residual = _ACTIVATIONS[name](), None
        if step.get("use_residual"):
            self.residual = nn.Identity() if sizes[0] == sizes[1] else nn.Linear(*sizes, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.activation(self.get_submodule("0")(x))
        return y if self.residual is None else y + self.residual(x)


def image_embedding(output: Any) -> Any:
    pooled = getattr(output, "pooler_output", None)
    return output.last_hidden_state[:, 0] if pooled is None else pooled.flatten(1)


def adapt(model: nn.Module, config: Config, dense_state: State) -> nn.Module:
    """In place, for the task that `config` records."""
    task, names, steps = (
        config.get("task", IMAGE_CLASSES),
        config.get("inputs", ["pixel_values"]),
        config.get("steps", []),
    )
    if task == IMAGE_CLASSES:
        return model
    pools = [pool for step in steps if step["kind"] == "Pooling" for pool in _pools(step)]
    if dense_state:
        model.add_module(DENSE, nn.ModuleDict({str(n): _Dense(x) for n, x in enumerate(steps) if x["kind"] == "Dense"}))
        model.get_submodule(DENSE).load_state_dict({key.partition(".")[2]: x for key, x in dense_state.items()})

    def forward(self: nn.Module, inner: Callable[..., Any], *inputs: Tensor) -> Any:
        given = dict(zip(names, inputs, strict=True))
        output = inner(**given)
        if task == IMAGE_EMBEDDING:
            return image_embedding(output)
        if task != TEXT_EMBEDDING:
            return (output.start_logits, output.end_logits) if task == SPANS else output.logits
        tokens = output.last_hidden_state
        x = torch.cat([pool(tokens, given["attention_mask"][..., None].to(tokens.dtype)) for pool in pools], 1)
        for number, step in enumerate(steps):
            if step["kind"] == "Truncate":
                x = x[:, : step["width"]]
            elif step["kind"] != "Pooling":
                x = F.normalize(x) if step["kind"] == "Normalize" else self.get_submodule(f"{DENSE}.{number}")(x)
        return x, tokens

    return with_forward(model, forward)


@dataclass(frozen=True)
class TextSide:
    form: TextForm
    inputs: tuple[str, ...]
    files: dict[str, str]  # the tokenizer's, and the configs that libraries load a folder by
    generation: GenerationForm | None = None
    sound: SoundForm | None = None  # of a model that takes that, and only gives text


def _check_vocabulary(folder: Path, tokens: int, rows: int | None) -> None:
    if rows and not _LEAST_USED_ROWS * rows - _PADDING_ROWS <= tokens <= rows:
        raise InputError(
            f"The tokenizer in {folder} has {tokens:,} tokens, and the model's table has {rows:,}, so it is another "
            "model's. Save this model's own tokenizer there."
        )


def text_side(folder: Path, config: Config, model: nn.Module, task: str) -> TextSide:
    try:
        with without_warnings(), tempfile.TemporaryDirectory() as saved:
            tokenizer = library("transformers").AutoTokenizer.from_pretrained(
                folder, trust_remote_code=False, local_files_only=True
            )
            tokenizer.save_pretrained(saved)
            files = {path.name: path.read_text("utf-8") for path in Path(saved).glob("*.json")}
            whole = json.loads(ctc_tokenizer(tokenizer) if task == CTC else files["tokenizer.json"])
    except Exception as error:  # transformers raises many kinds
        raise InputError(
            f"The tokenizer in {folder} cannot be read ({first_line(error)}). Save it there with save_pretrained."
        ) from error
    generation, sound = generation_of(folder, config, task, tokenizer), sound_of(config, task)
    # Older folders of Whisper list no timestamps, and those for CTC list tokens that the model lacks.
    _check_vocabulary(folder, len(tokenizer), None if sound else config.get("vocab_size"))
    if tokenizer.chat_template:  # transformers.js looks for it here
        about = json.loads(files["tokenizer_config.json"]) | {"chat_template": tokenizer.chat_template}
        files["tokenizer_config.json"] = json.dumps(about)
    sentence, prompts = (
        read_object(folder / name, dict) for name in ("sentence_bert_config.json", "config_sentence_transformers.json")
    )
    if sentence.get("do_lower_case"):
        whole["normalizer"] = {
            "type": "Sequence",
            "normalizers": [{"type": "Lowercase"}, *filter(None, [whole["normalizer"]])],
        }
    # RoBERTa and its kin count their positions from after the padding's index.
    positions = config.get("max_position_embeddings") or _USUAL_LENGTH
    limits = [
        sentence.get("max_seq_length") or tokenizer.model_max_length,
        positions - 2 * (positions % 8 == 2),
        MOST_TOKENS,
    ]
    named = {name: text for name, text in (prompts.get("prompts") or {}).items() if text}
    named |= prefixes_of(config) if task == TEXT_TO_TEXT else {}
    form = TextForm(int(min(filter(None, limits))), named, named.get(prompts.get("default_prompt_name") or "", ""))
    side = tokenizer.truncation_side.capitalize()
    whole |= {
        "padding": None,
        "truncation": {"direction": side, "max_length": form.max_length, "strategy": "LongestFirst", "stride": 0},
    }
    whole |= {"truncation": None} if task in (SPEECH, CTC, LANGUAGE_MODEL) else {}
    files["tokenizer.json"] = json.dumps(whole, ensure_ascii=False, separators=(",", ":"))
    for pattern in (
        "config.json",
        *[GENERATION_CONFIG] * bool(generation),
        "modules.json",
        "sentence_bert_config.json",
        "config_sentence_transformers.json",
        "[0-9]_*/config.json",
    ):
        files |= {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in folder.glob(pattern)}
    files |= {"preprocessor_config.json": json.dumps(config["preprocessor"])} if sound else {}
    taken = inspect.signature(model.forward).parameters
    wanted = {*tokenizer.model_input_names, "attention_mask"}
    names = tuple(name for name in TOKEN_INPUTS if name in wanted and name in taken)
    of_encoders = {SPEECH: ("input_features",), CTC: ("input_values",), LANGUAGE_MODEL: ()}
    return TextSide(form, of_encoders.get(task, names), files, generation, sound)
