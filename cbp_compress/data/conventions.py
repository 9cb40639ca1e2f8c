"""Where the preprocessing is a guess: whether one of the other usual ways scores clearly better."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.images import Images, Indices
from cbp_compress.data.preprocessing import Preprocessing
from cbp_compress.data.scoring import Predict, rank_classes

_FIRST_LOOK, _SECOND_LOOK = 32, 160  # images
_SCALINGS: dict[int, list[tuple[tuple[float, ...], tuple[float, ...]]]] = {
    3: [
        ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
        ((0.5,) * 3, (0.5,) * 3),
        ((0.0,) * 3, (1.0,) * 3),
        ((0.0,) * 3, (0.00392157,) * 3),
    ],
    1: [((0.1307,), (0.3081,)), ((0.5,), (0.5,)), ((0.0,), (1.0,)), ((0.0,), (0.00392157,))],
}


def _others(view: Preprocessing, given: Collection[str]) -> dict[str, Preprocessing]:
    """By the flags that ask for each."""
    others = {}
    if "crop" not in given and not view.squash:
        others["--no-crop"] = replace(view, resize=view.size, squash=True)
    if "resize" not in given and view.resize != view.size:
        others[f"--resize {view.size}"] = replace(view, resize=view.size)
    if "bgr" not in given and view.channels == 3:
        others["--bgr"] = replace(view, bgr=True)
    scalings = () if "mean" in given or "std" in given else _SCALINGS[view.channels]
    for mean, std in scalings:
        flags = " ".join(
            f"--{name} {','.join(f'{x:g}' for x in (v if len(set(v)) > 1 else v[:1]))}"
            for name, v in (("mean", mean), ("std", std))
        )
        others[flags] = replace(view, mean=mean, std=std)
    return {flags: other for flags, other in others.items() if other != view}


def better_convention(
    predict: Predict, images: Images, view: Preprocessing, given: Collection[str]
) -> tuple[str, float]:
    """A sentence that names it, if there is one, and the points that it gains.

    `images` are labelled train images, and `given` the settings that the user chose."""
    order = np.random.default_rng(0).permutation(len(images))

    def hits(way: Preprocessing, chosen: Indices) -> NDArray[np.bool_]:
        sample = images.subset(chosen)
        best = rank_classes(lambda x: np.nan_to_num(predict(x)), sample, way)
        return np.asarray(best[:, 0] == sample.labels)

    own = hits(view, order[:_FIRST_LOOK])
    if (~own).sum() < 3:
        return "", 0
    looks = {flags: (way, hits(way, order[:_FIRST_LOOK])) for flags, way in _others(view, given).items()}
    flags = max(looks, key=lambda each: looks[each][1].sum(), default="")
    if not flags or looks[flags][1].sum() < own.sum() + 2:
        return "", 0
    way, other = looks[flags]
    own, other = (np.append(x, hits(y, order[_FIRST_LOOK:_SECOND_LOOK])) for x, y in ((own, view), (other, way)))
    if other.sum() - own.sum() <= 2 * math.sqrt((other != own).sum()):  # a sign test
        return "", 0
    return (
        f"With {flags} the float model scores {other.mean():.0%} on {len(own)} train images, against {own.mean():.0%} "
        "as it is. If it was trained that way, give that."
    ), 100 * float(other.mean() - own.mean())
