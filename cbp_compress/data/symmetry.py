"""Which augmentations leave the float model's answers alone. A mirrored digit is not that digit."""

from dataclasses import replace

import numpy as np

from cbp_compress.data.batches import AUGMENTATIONS, SMALL, Batches
from cbp_compress.data.outputs import as_probabilities
from cbp_compress.data.scoring import Predict

_WORDS = {"flip": "mirroring", "crop": "shifting and cropping", "colour": "colour jitter"}
_MOST_OVERTURNED = 0.06  # the share of sure answers that may turn into other sure answers
_MOST_CHANGED = 0.4  # and of all answers that may change


def safe_augmentations(predict: Predict, batches: Batches, doubted: tuple[str, ...]) -> tuple[tuple[str, ...], str]:
    """Those of the batches' own that may stay, and a sentence that says so. `predict` gives logits."""
    small = batches.preprocessing.size <= SMALL
    sample = replace(batches, size=64 if small else 8, rank=0, ranks=1)

    def answers(*kinds: str) -> np.ndarray:
        own = replace(sample, augment=bool(kinds), kinds=kinds, always_flip=True)
        logits = [predict(batches.preprocessing.normalise(own[step].pixels)) for step in range(4 if small else 6)]
        return as_probabilities(np.concatenate(logits), "logits")

    before, refused = answers(), {}
    for kind in (kind for kind in batches.kinds if kind in doubted):
        after = answers(kind)
        changed = before.argmax(1) != after.argmax(1)
        overturned = changed & (before.max(1) > 0.8) & (after.max(1) > 0.8)
        if overturned.mean() > _MOST_OVERTURNED or changed.mean() > _MOST_CHANGED:
            refused[kind] = (
                f" No {_WORDS[kind]}: it changes the float model's class on {changed.mean():.0%} of the images."
            )
    kept = tuple(kind for kind in AUGMENTATIONS if kind in batches.kinds and kind not in refused)
    note = f"Augmentation: {', '.join(_WORDS[kind] for kind in kept) or 'none'}."
    if "flip" in kept:
        note += " The float model gives mirrored images the same classes; --no-flip turns that off."
    return kept, note + "".join(refused.values())
