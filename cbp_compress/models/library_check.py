"""Holds a model from a folder to its own library on a few inputs, from the raw text to the finished answer.

The files carry their own tokenizing, pooling and squashing. Whatever setting of the library those miss shows up here.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cbp_compress.data.made_up_text import made_up_texts
from cbp_compress.data.outputs import as_probabilities
from cbp_compress.data.sound import SoundForm, chirps
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.data.texts import TOKENIZER, Tokenizer
from cbp_compress.errors import InputError, first_line
from cbp_compress.models.hub_families import FAMILIES
from cbp_compress.models.hub_folder import library, read_object
from cbp_compress.models.hub_tasks import (
    IMAGE_CLASSES,
    SPANS,
    TEXT_CLASSES,
    TEXT_EMBEDDING,
    auto_class,
    image_embedding,
)
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.evaluation import tensors_in, try_model
from cbp_compress.packing.parity import parity_error
from cbp_compress.quiet import without_warnings

_TOLERANCE = 2e-3  # of the answers' range: the libraries may run other kernels
_SENTENCES, _WRITTEN_TOKENS = 4, 12
_ODD_TEXT = "  Zoë's CAFÉ,\tnaïve 42 times!"  # for the normaliser
_SAFELY = {"trust_remote_code": False, "local_files_only": True}
_PLAINLY = {"dtype": torch.float32, "attn_implementation": "eager"}

Item = tuple[str, ...]
Answers = tuple[list[NDArray[Any]], list[NDArray[Any]]]  # ours, and the library's


class _NotCompared(Exception):
    pass


def _opened(name: str, load: Callable[[], Any]) -> Any:
    try:
        return load()
    except Exception as error:  # those libraries raise many kinds
        raise _NotCompared(f"{name} cannot load it ({first_line(error)})") from error


def _pretrained(folder: Path, task: str) -> Any:
    auto = getattr(library("transformers"), auto_class(task))
    return _opened("transformers", lambda: auto.from_pretrained(folder, **_SAFELY, **_PLAINLY).eval())


def _texts(tokenizer: Tokenizer, paired: bool) -> list[Item]:
    """Among them one that is too long, and for a model of pairs two such."""
    sentences = [
        text for (text,) in made_up_texts(tokenizer, 0, False, tokenizer.form.max_length // 2 + _SENTENCES).items
    ]
    long = " ".join(sentences)
    pairs: list[Item] = [(sentences[0], sentences[1]), (sentences[2], long)]
    return [*((text,) for text in (*sentences[:_SENTENCES], _ODD_TEXT, long)), *(pairs if paired else ())]


def _sentence_embeddings(folder: Path, items: Sequence[Item]) -> list[NDArray[Any]]:
    if not find_spec("sentence_transformers"):
        raise _NotCompared("sentence-transformers is not installed")
    listed = read_object(folder / "modules.json", list)
    if not all(str(module.get("type")).startswith("sentence_transformers.") for module in listed):
        raise _NotCompared("its modules.json names code from outside sentence-transformers")
    kind = library("sentence_transformers").SentenceTransformer
    model = _opened(
        "sentence-transformers", lambda: kind(str(folder), device="cpu", model_kwargs={**_PLAINLY}, **_SAFELY)
    )
    return [model.encode(text, show_progress_bar=False) for (text,) in items]


def _text_answers(folder: Path, loaded: FloatModel) -> Answers:
    assert loaded.text is not None
    tokenizer = Tokenizer(loaded.text.files[TOKENIZER], loaded.text.form, loaded.text.inputs)
    items, transformers = _texts(tokenizer, loaded.task in (TEXT_CLASSES, SPANS)), library("transformers")
    outputs = (try_model(loaded.module, tuple(torch.from_numpy(x)[None] for x in each)) for each in tokenizer(items))
    own = [tensors_in(output)[0].numpy() for output in outputs]
    if loaded.task == TEXT_EMBEDDING and (folder / "modules.json").is_file():
        return own, _sentence_embeddings(folder, items)
    model, theirs = _pretrained(folder, loaded.task), transformers.AutoTokenizer.from_pretrained(folder, **_SAFELY)
    how = {"truncation": True, "max_length": tokenizer.form.max_length, "return_tensors": "pt"}
    results = [model(**theirs(tokenizer.form.prompt + first, *rest, **how)) for first, *rest in items]
    if loaded.task == TEXT_EMBEDDING:
        return own, [result.last_hidden_state.mean(1).numpy() for result in results]
    true = [result["start_logits" if loaded.task == SPANS else "logits"].numpy() for result in results]
    if loaded.task != TEXT_CLASSES:
        return own, true
    if own[0].size == 1:  # a reranker's score is given as it is
        return [np.concatenate(own)], [np.concatenate(true)]
    pipeline = transformers.TextClassificationPipeline(model=model, tokenizer=theirs, device="cpu")
    shares = [each["score"] for each in pipeline.postprocess(results[0], top_k=None, _legacy=False)]
    return [*own, np.sort(as_probabilities(own[0], loaded.class_kind)[0])], [*true, np.sort(shares)]


def _heard(folder: Path, sound: SoundForm) -> tuple[NDArray[Any], torch.Tensor]:
    """Our input for a made-up sound, and that of the model's own processor."""
    extractors, samples = (
        library("transformers").AutoFeatureExtractor,
        chirps(min(2 * sound.rate, sound.samples), sound.rate)[0],
    )
    extractor = _opened("transformers", lambda: extractors.from_pretrained(folder, **_SAFELY))
    theirs = extractor(samples, sampling_rate=sound.rate, return_tensors="pt")[extractor.model_input_names[0]]
    return sound.features(samples)[None], theirs


def _family_answers(folder: Path, loaded: FloatModel) -> Answers:
    """The encoder's input or the tokens, and then the logits."""
    text = loaded.text
    assert text
    if text.sound:
        own, true = _heard(folder, text.sound)
    else:
        own = Tokenizer(text.files[TOKENIZER], text.form, ("input_ids",))([(_ODD_TEXT,)])[0][0][None]
        theirs = library("transformers").AutoTokenizer.from_pretrained(folder, **_SAFELY)
        true = theirs(_ODD_TEXT, truncation=True, max_length=text.form.max_length, return_tensors="pt")["input_ids"]
    more = {"attention_mask": torch.ones_like(true)} if "attention_mask" in text.inputs else {}
    if text.generation and text.generation.start:
        more["decoder_input_ids"] = torch.tensor([[text.generation.start[0], 3, 4, 5]])
    logits = try_model(loaded.module, (torch.from_numpy(own), *more.values())).numpy()
    return [own, logits], [true.numpy(), _pretrained(folder, loaded.task)(true, **more).logits.numpy()]


@torch.no_grad()
def hold_writing_to_library(folder: Path, loaded: FloatModel, source: WritingSource) -> None:
    """The float model's export writes a few tokens, each of which must be the library's choice too, or tie with it."""
    assert source.teacher
    *given, tokens = (x[:1] for x in source.example())
    prompt = tokens[0].tolist()[: len(source.form.start) or None]
    written = source.teacher().write(given, [prompt], len(prompt) + _WRITTEN_TOKENS)[0][len(prompt) :]
    named = dict(
        zip([*source.encoder_inputs, "decoder_input_ids" if given else "input_ids"], [*given, [prompt]], strict=True)
    )
    how = {"do_sample": False, "num_beams": 1, "output_scores": True, "return_dict_in_generate": True}
    with without_warnings(), suppress(_NotCompared):  # which has been said already
        model, inputs = _pretrained(folder, loaded.task), {name: torch.tensor(x) for name, x in named.items()}
        # Whisper's own generate would choose the prompt anew.
        found = library("transformers").GenerationMixin.generate(model, **inputs, **how, max_new_tokens=len(written))
        for token, (scores,) in zip(written, found.scores, strict=False):
            if scores.max() - scores[token] > _TOLERANCE * scores[scores.isfinite()].abs().max():
                raise InputError(
                    f"As it is read here, {folder} writes other tokens than in its own library. Its generation config "
                    "has a rule that is not known here, such as a least length or forced tokens. Take that out."
                )
            if scores.argmax() != token:
                break


def _image_answers(folder: Path, loaded: FloatModel) -> Answers:
    """The preprocessing has been held to the library's already."""
    x = torch.randn(2, *loaded.preprocessing.shape, generator=torch.Generator().manual_seed(0))
    own = tensors_in(try_model(loaded.module, x))[0].numpy()
    if "architecture" in loaded.config:
        model = _opened("timm", lambda: library("timm").create_model(f"local-dir:{folder}", pretrained=True).eval())
        return [own], [model(x).numpy()]
    result = _pretrained(folder, loaded.task)(pixel_values=x)
    return [own], [(result.logits if loaded.task == IMAGE_CLASSES else image_embedding(result)).numpy()]


@torch.no_grad()
def hold_to_library(folder: Path, loaded: FloatModel) -> str | None:
    """Raises InputError if they differ. Returns a warning if they could not be compared."""
    if "model_type" in loaded.config:
        library("transformers").logging.disable_progress_bar()
    try:
        with without_warnings():
            answers = _family_answers if loaded.task in FAMILIES else _text_answers if loaded.text else _image_answers
            own, true = answers(folder, loaded)
    except _NotCompared as cause:
        return f"The float model was NOT compared with its own library, since {cause}. Compare a few answers yourself."
    errors = [parity_error(a.ravel(), b.ravel()) for a, b in zip(own, true, strict=True)]
    if max(errors) > _TOLERANCE:
        raise InputError(
            f"As it is read here, {folder} differs from its own library by {max(errors):.2g} of its answers' range, so "
            "it has a setting that the files cannot hold. Wrap the library's model in a module, and use the Python API."
        )
    return None
