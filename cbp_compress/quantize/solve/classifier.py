"""A classifier's last layer, fitted again to the noise in its inputs x once all else is done:

    w = w₀ + (s y - x w₀ᵀ)ᵀ x (xᵀx + λ)⁻¹          logit = t (x wᵀ) / rᵖ + the float network's mean logit

x and the float logits y are centred, and s gives y the spread of x w₀ᵀ. The regression takes out the few loud
directions of the noise, which many classes share. r is how far a class's logit rises on inputs of other classes,
against the mean of all classes: the noisiest would otherwise win wherever the evidence is faint. p and t are those
that do best on unseen inputs.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from cbp_compress.tasks.losses import ClassLoss

FEWEST_ROWS, MOST_ROWS = 64, 2048  # with fewer, r is mostly chance; the work grows with their cube
_RIDGE = 30.0  # λ, of the mean variance. With less, the layer learns the classes of its few inputs by heart.
_POWERS = 0.0, 0.3, 0.6  # r is an estimate, and in full it adds as much error as it takes away
_SHARPNESSES = tuple(1.15**n for n in range(-5, 3))  # the t, where 1 keeps the logits' spread, noise and all
_QUIETEST = 0.5  # the least r: a class that never rose in these rows may on others


class Rows(NamedTuple):
    x: Tensor  # the layer's inputs in the quantized network
    y: Tensor  # the float network's logits


class Classifier(NamedTuple):
    w: Tensor
    bias: Tensor
    gain: Tensor  # of each class, which is in w already


def _relative(logits: Tensor) -> Tensor:
    """A softmax ignores what all classes share."""
    return logits - logits.mean(1, keepdim=True)


def _regressed(w: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """It is solved over the rows, which are mostly fewer than the layer's inputs."""
    own, products = _relative(x @ w.T), x @ x.T
    lack = y * own.std() / y.std() - own
    products.diagonal().add_(_RIDGE * products.trace() / x.shape[1])
    change: Tensor = torch.linalg.solve_ex(products, lack)[0].T @ x
    return w + change


def _false_rises(logits: Tensor, answers: Tensor) -> Tensor:
    """r. The logits are centred."""
    is_other = torch.ones_like(logits).scatter_(1, answers[:, None], 0)
    means = (logits * is_other).sum(0) / is_other.sum(0).clamp_min(1)
    rises = (((logits - means).relu().square() * is_other).sum(0) / is_other.sum(0).clamp_min(1)).sqrt()
    return (rises / rises.mean()).clamp_min(_QUIETEST)


def _candidates(w: Tensor, seen: Rows, can_regress: bool) -> Iterator[Classifier]:
    x_mean, y_mean = seen.x.mean(0), seen.y.mean(0)
    x = seen.x - x_mean
    spread, shared = _relative(x @ w.T).std(), w.mean(0) * can_regress  # under the gains, that would turn into noise
    w = _regressed(w, x, _relative(seen.y - y_mean)) if can_regress else w
    logits = _relative(x @ w.T)
    rises = _false_rises(logits, seen.y.argmax(1))
    for power, sharpness in product(_POWERS, _SHARPNESSES):
        gain = rises**-power
        gain *= sharpness * spread / (logits * gain).std()
        scaled = torch.addcmul(shared, w - shared, gain[:, None])
        yield Classifier(scaled, y_mean - scaled @ x_mean, gain)


def best_classifier(w: Tensor, seen: Rows, unseen: Rows, can_regress: bool) -> Classifier:
    """A layer whose weights are on their levels cannot regress, and gets only new scales and biases."""

    def loss(each: Classifier) -> float:
        logits = unseen.x @ each.w.T + each.bias
        return float(ClassLoss().for_tuning(logits, unseen.y).nan_to_num(math.inf))

    return min(_candidates(w, seen, can_regress), key=loss)
