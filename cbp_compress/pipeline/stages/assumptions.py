"""What the load stage had to assume of the model. Both models share a wrong assumption, so the verdict would never show
it: it is checked against the labels, or it stops the run, or at the least it stands beside the verdict."""

from collections.abc import Sequence

from cbp_compress.data.classes import misplaced_classes
from cbp_compress.data.conventions import better_convention
from cbp_compress.data.images import Images, Indices
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import Predict
from cbp_compress.errors import InputError, some
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.idle_flags import FOR_PREPROCESSING

_CLEARLY_BETTER = 8.0  # points of top-1: another crop alone gains or loses less
_USUAL_SCALINGS = (
    "--mean 0 --std 1 for pixels from 0 to 1, --mean 0.5 --std 0.5 for -1 to 1, --mean 0 --std 0.003921569 for 0 to "
    "255, or ImageNet's --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225"
)


def require_scaling(config: Config) -> None:
    """For a model of which nothing says how its images are prepared, and whose data has no labels to check it by."""
    if config.mean is None or config.std is None:
        raise InputError(
            "Nothing says how this model's images are prepared, and without labels a wrong guess would go unseen. Give "
            f"both --mean and --std as in its training: {_USUAL_SCALINGS}. Add --bgr if it takes OpenCV's order, and "
            "--no-crop or --resize."
        )


def assumed_preprocessing(config: Config, view: Preprocessing, knows_scaling: bool) -> str | None:
    """A warning, for as long as no labels bear it out."""
    unsaid = [f"--{name}" for name in ("mean", "std") if getattr(config, name) is None and not knows_scaling]
    unsaid += ["--rgb or --bgr"] * (config.bgr is None and view.channels == 3)
    unsaid += ["--resize or --no-crop"] * (config.crop is None and config.resize is None)
    warning = (
        f"The preprocessing is in part ASSUMED ({view}), and a wrong one would hide a loss. "
        f"Say how the model was trained, with {', '.join(unsaid)}."
    )
    return warning if unsaid else None


def check_preprocessing(
    config: Config, predict: Predict, images: Images, view: Preprocessing
) -> tuple[str | None, list[str]]:
    """A hint at a better way, and the same as a doubt if that way is far better. The images have labels."""
    given = [name for name in FOR_PREPROCESSING if getattr(config, name) is not None]
    hint, gain = better_convention(predict, images, view, given)
    return hint or None, [hint] * (gain >= _CLEARLY_BETTER)


def check_class_order(names: Sequence[str], answers: Indices, labels: Indices) -> tuple[str, list[str]]:
    """For a model that names no classes. A note on the order that was assumed, and a doubt if it is wrong."""
    note = (
        f"The model names no classes, so its outputs are assumed to be in the data's own order, which for folders and "
        f"words is alphabetical: {some(names, 6)}. --classes FILE gives another."
    )
    moves = some((f"'{names[label]}' as output {to}" for label, to in misplaced_classes(answers, labels).items()), 6)
    doubt = f"The float model gives {moves}, so the classes are in another order. List them in --classes FILE."
    return note, [doubt] * bool(moves)
