"""Holds a model from a folder to its own library on a few inputs, from the raw text to the finished answer.

The files carry their own tokenizing, pooling and squashing. Whatever setting of the library those miss shows up here.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cbp_compress.data.made_up_text import made_up_texts
from cbp_compress.data.outputs import as_probabilities
from cbp_compress.data.texts import TOKENIZER, Tokenizer
from cbp_compress.errors import InputError, first_line
from cbp_compress.models.hub_folder import library, read_object
from cbp_compress.models.hub_tasks import IMAGE_CLASSES, TEXT_CLASSES, TEXT_EMBEDDING, auto_class, image_embedding
from cbp_compress.models.loading import FloatModel
from cbp_compress.packing.evaluation import tensors_in, try_model
from cbp_compress.packing.parity import parity_error
from cbp_compress.quiet import without_warnings

_TOLERANCE = 2e-3  # of the answers' range: the libraries may run other kernels
_SENTENCES = 4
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
    items, transformers = _texts(tokenizer, loaded.task == TEXT_CLASSES), library("transformers")
    outputs = (try_model(loaded.module, tuple(torch.from_numpy(x)[None] for x in each)) for each in tokenizer(items))
    own = [tensors_in(output)[0].numpy() for output in outputs]
    if loaded.task == TEXT_EMBEDDING and (folder / "modules.json").is_file():
        return own, _sentence_embeddings(folder, items)
    model, theirs = _pretrained(folder, loaded.task), transformers.AutoTokenizer.from_pretrained(folder, **_SAFELY)
    how = {"truncation": True, "max_length": tokenizer.form.max_length, "return_tensors": "pt"}
    results = [model(**theirs(tokenizer.form.prompt + first, *rest, **how)) for first, *rest in items]
    if loaded.task == TEXT_EMBEDDING:
        return own, [result.last_hidden_state.mean(1).numpy() for result in results]
    true = [result.logits.numpy() for result in results]
    if loaded.task != TEXT_CLASSES:
        return own, true
    if own[0].size == 1:  # a reranker's score is given as it is
        return [np.concatenate(own)], [np.concatenate(true)]
    pipeline = transformers.TextClassificationPipeline(model=model, tokenizer=theirs, device="cpu")
    shares = [each["score"] for each in pipeline.postprocess(results[0], top_k=None, _legacy=False)]
    return [*own, np.sort(as_probabilities(own[0], loaded.class_kind)[0])], [*true, np.sort(shares)]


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
            own, true = (_text_answers if loaded.text else _image_answers)(folder, loaded)
    except _NotCompared as cause:
        return f"The float model was NOT compared with its own library, since {cause}. Compare a few answers yourself."
    errors = [parity_error(a.ravel(), b.ravel()) for a, b in zip(own, true, strict=True)]
    if max(errors) > _TOLERANCE:
        raise InputError(
            f"As it is read here, {folder} differs from its own library by {max(errors):.2g} of its answers' range, so "
            "it has a setting that the files cannot hold. Wrap the library's model in a module, and use the Python API."
        )
    return None
