"""ONNX's convolutions, pools, resizing and recurrent layers in torch. The arguments have the standard's names."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from cbp_compress.models.from_onnx.shape_operators import is_whole

Sizes = Sequence[int]


def pad(x: Tensor, pads: Sizes, value: Any = None, axes: Sizes | None = None, mode: str = "constant") -> Tensor:
    sides = [(0, 0)] * x.ndim
    for n, axis in enumerate(axes or range(x.ndim)):
        sides[axis] = pads[n], pads[n + len(pads) // 2]
    flat = [amount for pair in reversed(sides) for amount in pair]
    if mode == "constant":
        return F.pad(x, flat, value=(value[0] if isinstance(value, list) else value) or 0)
    return F.pad(x, flat[: 2 * max(1, x.ndim - 2)], {"edge": "replicate", "wrap": "circular"}.get(mode, mode))


def _halves(totals: Sequence[Any], auto_pad: str) -> list[Any]:
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    return less + more if auto_pad == "SAME_UPPER" else more + less


def same_pads(sides: Sizes, kernel: Sizes, strides: Sizes, dilations: Sizes, auto_pad: str) -> list[Any]:
    axes = zip(sides, kernel, strides, dilations, strict=True)
    return _halves([torch.sym_max(0, d * (k - 1) - (size - 1) % s) for size, k, s, d in axes], auto_pad)


def _padded(
    x: Tensor, kernel: Sizes, strides: Sizes, dilations: Sizes, pads: Sizes, auto_pad: str, value: float = 0
) -> tuple[Tensor, list[int]]:
    """With what is left for torch's operator, which pads both sides alike."""
    rank = len(kernel)
    if auto_pad.startswith("SAME"):
        pads = same_pads(x.shape[2:], kernel, strides, dilations, auto_pad)
    pads = list(pads or [0] * 2 * rank)
    are_fixed = all(isinstance(amount, int) for amount in pads)
    if are_fixed and pads[:rank] == pads[rank:] and all(2 * p <= k for p, k in zip(pads, kernel, strict=False)):
        return x, pads[:rank]
    return pad(x, pads, value, range(2, x.ndim)), [0] * rank


def conv(
    x: Tensor,
    w: Tensor,
    b: Tensor | None = None,
    *,
    auto_pad: str = "",
    dilations: Sizes = (),
    group: int = 1,
    kernel_shape: Sizes = (),
    pads: Sizes = (),
    strides: Sizes = (),
) -> Any:
    strides, dilations = (list(values or [1] * (w.ndim - 2)) for values in (strides, dilations))
    x, padding = _padded(x, w.shape[2:], strides, dilations, pads, auto_pad)
    return getattr(F, f"conv{w.ndim - 2}d")(x, w, b, strides, padding, dilations, group)


def conv_transpose(
    x: Tensor,
    w: Tensor,
    b: Tensor | None = None,
    *,
    auto_pad: str = "",
    dilations: Sizes = (),
    group: int = 1,
    kernel_shape: Sizes = (),
    output_padding: Sizes = (),
    pads: Sizes = (),
    strides: Sizes = (),
) -> Any:
    function, rank = getattr(F, f"conv_transpose{w.ndim - 2}d"), w.ndim - 2
    y = function(x, w, b, strides or 1, 0, output_padding or 0, group, dilations or 1)
    if auto_pad.startswith("SAME"):
        totals = [y.shape[2 + n] - x.shape[2 + n] * (strides[n] if strides else 1) for n in range(rank)]
        pads = _halves(totals, auto_pad)
    return pad(y, [-amount for amount in pads], 0, range(2, y.ndim)) if any(pads) else y


def max_pool(
    x: Tensor,
    *,
    kernel_shape: Sizes,
    auto_pad: str = "",
    ceil_mode: int = 0,
    dilations: Sizes = (),
    pads: Sizes = (),
    storage_order: int = 0,
    strides: Sizes = (),
) -> Any:
    strides, dilations = (list(values or [1] * len(kernel_shape)) for values in (strides, dilations))
    x, padding = _padded(x, kernel_shape, strides, dilations, pads, auto_pad, -math.inf)
    return getattr(F, f"max_pool{x.ndim - 2}d")(x, kernel_shape, strides, padding, dilations, bool(ceil_mode))


def average_pool(
    x: Tensor,
    *,
    kernel_shape: Sizes,
    auto_pad: str = "",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    pads: Sizes = (),
    strides: Sizes = (),
) -> Any:
    ones = [1] * len(kernel_shape)

    def pooled(values: Tensor) -> Any:
        values, padding = _padded(values, kernel_shape, strides or ones, ones, pads, auto_pad)
        return getattr(F, f"avg_pool{x.ndim - 2}d")(values, kernel_shape, strides or ones, padding, bool(ceil_mode))

    is_padded = any(pads) or auto_pad.startswith("SAME")
    return pooled(x) / pooled(torch.ones_like(x[:1, :1])) if is_padded and not count_include_pad else pooled(x)


def _sources(old: Any, new: Any, scale: Any, mode: str, device: torch.device) -> Any:
    """Where each new position lies on the old axis."""
    places = torch.arange(new, device=device, dtype=torch.float32)
    if mode == "align_corners":
        return places * (old - 1) / torch.sym_max(1, new - 1)
    before, after = {"asymmetric": (0, 0), "tf_half_pixel_for_nn": (0.5, 0)}.get(mode, (0.5, 0.5))
    return ((places + before) * old / new if scale is None else (places + before) / scale) - after


def resize(
    x: Tensor,
    roi: Any = None,
    scales: Any = None,
    sizes: Any = None,
    *,
    antialias: int = 0,
    axes: Sizes = (),
    coordinate_transformation_mode: str = "half_pixel",
    cubic_coeff_a: float = -0.75,
    exclude_outside: int = 0,
    extrapolation_value: float = 0,
    keep_aspect_ratio_policy: str = "stretch",
    mode: str = "nearest",
    nearest_mode: str = "round_prefer_floor",
) -> Tensor:
    for n, axis in enumerate(axes or range(x.ndim)):
        old, scale = x.shape[axis], None if sizes else scales[n]
        new = sizes[n] if scale is None else old * int(scale) if scale % 1 == 0 else math.floor(old * scale)
        if scale == 1 or (scale is None and is_whole(new) and str(new) == str(old)):
            continue
        places = _sources(old, new, scale, coordinate_transformation_mode, x.device)
        if mode == "nearest":
            shift = {"round_prefer_floor": -0.5, "round_prefer_ceil": 0.5}.get(nearest_mode, 0)
            places = (
                (places + shift).floor() if nearest_mode in ("floor", "round_prefer_ceil") else (places + shift).ceil()
            )
            x = x.index_select(axis, places.long().clamp(0, old - 1))
            continue
        parts = []
        for offset in (0, 1) if mode == "linear" else (-1, 0, 1, 2):
            taken = places.floor() + offset
            d, a = (places - taken).abs(), cubic_coeff_a
            cubic = torch.where(d <= 1, ((a + 2) * d - a - 3) * d * d + 1, a * (((d - 5) * d + 8) * d - 4))
            share = (1 - d if mode == "linear" else cubic).reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
            parts.append(x.index_select(axis, taken.long().clamp(0, old - 1)) * share)
        x = sum(parts[1:], parts[0])
    return x


def _recurrent(
    kind: str, gates: Sizes, x: Tensor, w: Tensor, r: Tensor, b: Any, states: Sequence[Any], direction: str
) -> tuple[Tensor, ...]:
    """`gates` gives ONNX's place for each of torch's."""
    directions, width, weights = len(w), r.shape[2], []
    for n in range(directions):
        for part in (w[n], r[n], *(() if b is None else b[n].chunk(2))):
            weights.append(torch.cat([part[gate * width : (gate + 1) * width] for gate in gates]))
    first = [x.new_zeros(directions, x.shape[1], width) if state is None else state.contiguous() for state in states]
    x, hidden = x.flip(0) if direction == "reverse" else x, first if kind == "lstm" else first[0]
    # In train mode, since cuDNN gives no gradients otherwise. Without dropout that changes nothing.
    y, *last = getattr(torch, kind)(x, hidden, weights, b is not None, 1, 0.0, True, directions == 2, False)
    y = y.flip(0) if direction == "reverse" else y
    return y.unflatten(2, (directions, width)).transpose(1, 2), *last


def lstm(x: Tensor, w: Tensor, r: Tensor, *rest: Any, direction: str = "forward", **_: Any) -> tuple[Tensor, ...]:
    b, _lengths, h, c = (*rest, None, None, None, None)[:4]
    return _recurrent("lstm", (0, 2, 3, 1), x, w, r, b, (h, c), direction)


def gru(x: Tensor, w: Tensor, r: Tensor, *rest: Any, direction: str = "forward", **_: Any) -> tuple[Tensor, ...]:
    b, _lengths, h = (*rest, None, None, None)[:3]
    return _recurrent("gru", (1, 0, 2), x, w, r, b, (h,), direction)
