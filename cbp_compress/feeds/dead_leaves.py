"""Pictures of shapes that hide each other, the later the smaller: the dead-leaves model of natural images.

They have what noise lacks and BatchNorm's statistics do not ask for: flat regions, sharp edges, more contrast in
brightness than in colour, and a look of their own each.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from cbp_compress.data.preprocessing import Floats, Pixels

OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [-0.5, 1, -0.5]], np.float32)  # brightness, red-blue, green, in RGB
_USUAL_TONE, _AMONG_PICTURES, _AMONG_LEAVES = (0.45, 0.04, 0), (0.12, 0.06, 0.025), (0.25, 0.07, 0.03)  # in those
_CONTRASTS = 0.4, 1.3
_COUNTS = 30, 100, 300, 1000, 2000  # from a plain object to a texture
_CORNERS = 3, 4, 4, 24  # the last is an ellipse
_FIRST_RADIUS, _SHRINKING = 1.5, 0.7  # leaf k reaches up to 1.5 / k^0.7 of the side
_UPRIGHT_SHARE = 0.3  # photographs have many level and upright edges
_BLURRED_SHARE, _MOST_BLUR = 0.6, 0.01  # of the pictures, whose background is out of focus; of the side
_OVERSAMPLING = 2  # for smooth edges


def _outline(radius: float, rng: np.random.Generator) -> Floats:
    corners = rng.choice(_CORNERS)
    angles = (np.arange(corners) + rng.random()) * 2 * np.pi / corners
    turn = rng.integers(2) * np.pi / 2 if rng.random() < _UPRIGHT_SHARE else rng.uniform(0, np.pi)
    points = radius * (np.cos(angles) + 1j * rng.random() * np.sin(angles)) * np.exp(1j * turn)
    return np.stack([points.real, points.imag], 1)


def dead_leaves(shape: tuple[int, int, int], rng: np.random.Generator) -> Pixels:
    """`shape` is channels, height and width. The result has its channels last."""
    channels, height, width = shape
    size = _OVERSAMPLING * width, _OVERSAMPLING * height
    tone, spread = rng.normal(_USUAL_TONE, _AMONG_PICTURES), np.multiply(_AMONG_LEAVES, rng.uniform(*_CONTRASTS))

    def colour() -> tuple[int, ...]:
        return tuple(int(255 * x) for x in (rng.normal(tone, spread) @ OPPONENT_COLOURS).clip(0, 1))

    picture, count = Image.new("RGB", size, colour()), rng.choice(_COUNTS)
    in_the_background = int(count ** rng.random()) if rng.random() < _BLURRED_SHARE else 0
    for k in range(2, count):
        radius = max(size) * _FIRST_RADIUS / k**_SHRINKING * rng.uniform(0.3, 1)
        ImageDraw.Draw(picture).polygon((_outline(radius, rng) + rng.uniform(0, size)).ravel().tolist(), colour())
        if k == in_the_background:
            picture = picture.filter(ImageFilter.BoxBlur(max(size) * rng.uniform(0, _MOST_BLUR)))
    return np.atleast_3d(np.asarray(picture.reduce(_OVERSAMPLING).convert("RGB" if channels == 3 else "L")))
