"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mrformula.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette.
COLOURS = ["#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
LINES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}


def figure(width: float, height: float) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """The caller's axes, or new ones."""
    if ax is None:
        ax = figure(7.2, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """matplotlib reads dollar signs as mathematics, and hides labels that begin with _."""
    escaped = str(value).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend_beside(ax: Axes) -> None:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def shifts(count: int) -> Array:
    """Where each of `count` series stands within a row, from the top."""
    return (count - 1 - 2 * np.arange(count)) * 0.35 / count


def stripe(ax: Axes, rows: Array) -> None:
    """Shade every other row, so that the eye can follow one across."""
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_ylim(rows.min() - 0.5, rows.max() + 0.5)
