"""The report's pictures of training. They hold none of the user's text."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

Point = dict[str, Any]

_BLUE = "#2563a8"


def _axes(width: float = 4.2, height: float = 2.5) -> Axes:
    axes = Figure((width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _uri(axes: Axes) -> str:
    buffer, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def curve(history: Sequence[Point], key: str) -> str:
    points = [(point["step"], point[key]) for point in history if point[key] is not None]
    axes = _axes()
    axes.plot(*zip(*points, strict=True), color=_BLUE, marker="." if len(points) < 12 else "")
    axes.set_xlabel("step")
    axes.grid(alpha=0.25)
    return _uri(axes)


def trade_off(curve: Sequence[Sequence[float]], here: tuple[float, float]) -> str:
    axes = _axes(6.4, 3)
    sizes, losses = np.array(curve).T
    floor = max(here[1], 1e-12) / 100
    shown = slice(0, int((losses > floor).sum()) + 1)
    axes.semilogy(sizes[shown] / 1e3, np.maximum(losses[shown], floor / 10), color=_BLUE, label="best choice of bits")
    axes.plot(here[0] / 1e3, max(here[1], floor), "o", color="#e08a1e", label="this run")
    axes.set(xlabel="model.cbp, kB", ylabel="divergence before training")
    axes.grid(alpha=0.25, which="both")
    axes.legend(frameon=False)
    return _uri(axes)


def trials(target: Point, limit: float) -> str:
    """With their 95% intervals."""
    axes = _axes(6.4, 3)
    for points, colour, label in ((target["trials"], _BLUE, "quick fits"), ([target], "#e08a1e", "this run")):
        sizes, lost, margins = ([point[key] for point in points] for key in ("bytes", "lost", "margin"))
        axes.errorbar(np.array(sizes) / 1e3, lost, margins, fmt="o", color=colour, capsize=3, label=label)
    axes.axhline(limit, color="#999999", linestyle="--", label="--target-drop")
    axes.set(xlabel="model.cbp, kB", ylabel="points lost")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return _uri(axes)


def _edges(history: Sequence[Point], reach: float) -> Any:
    return np.linspace(-reach, reach, len(history[0]["histogram"]) + 1)


def splitting(history: Sequence[Point], reach: float) -> str:
    """The histogram at every snapshot, as a heat map."""
    axes, shares = _axes(height=3), np.array([point["histogram"] for point in history])
    edges = _edges(history, reach)
    norm = PowerNorm(0.5, 0, 3 * np.median(shares[0][shares[0] > 0]) if shares.any() else 1)
    axes.pcolormesh(
        [p["step"] for p in history], (edges[1:] + edges[:-1]) / 2, shares.T, cmap="Blues", norm=norm, rasterized=True
    )
    axes.set(xlabel="step", ylabel="weight / scale")
    return _uri(axes)


def histograms(history: Sequence[Point], reach: float) -> str:
    axes = _axes(height=3)
    for share, colour in ((0, "#999999"), (0.6, "#e08a1e"), (1, _BLUE)):
        point = history[round(share * (len(history) - 1))]
        shown = np.maximum(point["histogram"], 1e-6)
        axes.stairs(shown, _edges(history, reach), color=colour, fill=share == 1, label=f"step {point['step']}")
    axes.set(xlabel="weight / scale", ylabel="share of weights", yscale="log", ylim=(1e-4, 8))
    axes.legend(frameon=False, ncols=3, fontsize=8, loc="upper center")
    return _uri(axes)
