"""A flag either has a part in a run, or is refused. This is where those that have none are told."""

from collections.abc import Collection

from cbp_compress.data.outputs import CLASS_KINDS, NEXT_TOKENS, SPEECH_TOKENS, VALUES, WRITTEN
from cbp_compress.errors import InputError
from cbp_compress.models.hub import is_hub_id
from cbp_compress.pipeline.config import Config

FOR_PREPROCESSING = ("size", "crop", "resize", "bgr", "mean", "std")
ONNX, OWN_GRAPH = "an ONNX graph", "an ONNX graph that onnxruntime runs"  # in place of an architecture's name
_FOR_GRADIENTS = ("epochs", "batch_size", "lr", "augment", "flip", "compile", "workers", "target_drop")

Rules = list[tuple[bool, tuple[str, ...], str]]  # where it holds, those flags have no part, for that reason


def _refuse(given: Collection[str], rules: Rules) -> None:
    for holds, names, reason in rules:
        if idle := [f"--{name.replace('_', '-')}" for name in names if holds and name in given]:
            raise InputError(f"{reason}, so {' and '.join(idle)} would have no part. Leave it out.")


def refuse_for_config(given: Collection[str], config: Config) -> None:
    is_paper, has_data = config.recipe == "paper", config.data is not None
    _refuse(
        given,
        [
            (not is_hub_id(config.checkpoint), ("revision",), "The checkpoint is no hub id"),
            (config.is_coded and not config.max_bytes, ("scheme",), "A download's size chooses the levels"),
            (is_paper and bool(config.fit), ("fit",), "The paper's recipe has no fit"),
            (not config.augment, ("flip",), "With --no-augment nothing is mirrored"),
            (not has_data, ("labels", "label_column"), "Without --data there is nothing to label"),
            (not has_data, ("max_drop", "min_baseline"), "Without --data no loss on real inputs is measured"),
        ],
    )


def refuse_for_model(given: Collection[str], takes: str, output: str, arch: str = "", has_labels: bool = True) -> None:
    """`has_labels` says whether the data has anything that this model is measured against."""
    has_classes, takes_text = output in CLASS_KINDS, takes == "text"
    for_images = (*FOR_PREPROCESSING, "flip", "augment", "workers")
    _refuse(
        given,
        [
            (takes != "images", for_images, f"This model takes {takes}, and not images"),
            (arch == OWN_GRAPH, _FOR_GRADIENTS, "onnxruntime alone runs this model, and gives no gradients"),
            (
                arch in (ONNX, OWN_GRAPH),
                ("arch", "key", "trust_pickle"),
                "An ONNX file holds its own graph and weights",
            ),
            (not has_classes, ("classes", "labels", "top", "target_drop"), "This model has no classes"),
            (not (has_classes or takes in ("text", "sound")), ("label_column",), "This model has no classes"),
            (output not in WRITTEN, ("max_tokens",), "This model does not write token by token"),
            (output != SPEECH_TOKENS, ("language",), "This model is not told any language"),
            (output != NEXT_TOKENS, ("chat",), "This model does not chat"),
            (takes_text or not (has_classes or output == VALUES), ("output",), "This model has one answer"),
            (not has_labels, ("min_baseline",), "The data has no labels for this model"),
        ],
    )
