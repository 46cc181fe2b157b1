"""What all plots share."""

from __future__ import annotations

import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from mrformula.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# Okabe and Ito's palette.
COLOURS = ["#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
LINES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}
_OURS = "mrformula"  # marks axes whose figure may be resized
_LEAST_WIDTH, _MOST_WIDTH = 4.0, 14.0  # of the plotting area, in inches


def figure(width: float, height: float) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """The caller's axes, or new ones."""
    if ax is None:
        ax = figure(7.2, height).add_subplot(gid=_OURS)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: object) -> str:
    """matplotlib reads dollar signs as mathematics, and hides labels that begin with _."""
    escaped = str(value).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def legend_beside(ax: Axes, **options: Any) -> Axes:
    """The last step of a plot, since it also makes room for the text."""
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), **options)
    return fit_text(ax)


def legend_below(ax: Axes, **options: Any) -> Axes:
    """The same for a plot that has numbers printed beside it."""
    from matplotlib.transforms import offset_copy

    under_label = offset_copy(ax.transAxes, ax.figure, y=-0.55)
    anchor = {"bbox_to_anchor": (0.5, 0), "bbox_transform": under_label}
    ax.legend(frameon=False, loc="upper center", ncols=2, **anchor, **options)
    return fit_text(ax)


def print_beside(ax: Axes, height: float, words: str, **options: Any) -> None:
    """In the right margin, level with a height on the y axis."""
    place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    ax.annotate(text(words), (1, height), (6, 0), va="center", size="small", **place, **options)


def fit_text(ax: Axes) -> Axes:
    """Wrap long axis labels and titles. A figure of our own also grows for its ticks and legend."""
    if ax.get_gid() != _OURS:
        _wrap(ax.yaxis.label, "height", ax.bbox.height)
        for label in (ax.xaxis.label, ax.title):
            _wrap(label, "width", ax.bbox.width)
        return ax
    page: Any = ax.figure
    height = page.bbox.height - 1.1 * page.dpi
    if legend := ax.get_legend():
        height = max(height, legend.get_window_extent().height + 0.2 * page.dpi)
    page.set_figheight(height / page.dpi + 1.1)
    _wrap(ax.yaxis.label, "height", height)
    ticks = [each.get_window_extent().width / page.dpi for each in ax.get_xticklabels()]
    least = np.clip(1.1 * len(ticks) * max(ticks, default=0), _LEAST_WIDTH, _MOST_WIDTH)
    width = max(page.bbox.width - _margins(ax)[0], least * page.dpi)
    for label in (ax.xaxis.label, ax.title):
        _wrap(label, "width", width)
    needed = np.array([width, height]) + _margins(ax)
    page.set_size_inches(np.maximum(needed, page.bbox.size) / page.dpi)
    return ax


def _margins(ax: Axes) -> Array:
    """The pixels that the text takes beside the plotting area, and above and below it."""
    whole: Any = ax.get_tightbbox(for_layout_only=True)
    return whole.size - ax.bbox.size + 0.1 * ax.figure.dpi


def _wrap(label: Text, side: str, room: float) -> None:
    lines = label.get_text().splitlines()
    width = max(map(len, lines), default=0)
    while width > 12 and getattr(label.get_window_extent(), side) > room:
        width = int(0.9 * width)
        # An interaction that is too long for one line breaks at its colons.
        spaced = (
            re.sub(rf"\S{{{width + 1},}}", lambda x: x[0].replace(":", ": "), y) for y in lines
        )
        label.set_text("\n".join(textwrap.fill(line, width) for line in spaced))


def shifts(count: int) -> Array:
    """Where each of `count` series stands within a row, from the top."""
    return (count - 1 - 2 * np.arange(count)) * 0.35 / count


def stripe(ax: Axes, rows: Array) -> None:
    """Shade every other row, so that the eye can follow one across."""
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_ylim(rows.min() - 0.5, rows.max() + 0.5)
