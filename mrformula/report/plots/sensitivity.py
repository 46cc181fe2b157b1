"""Plots of an estimate over departures from missing at random."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from mrformula.report.plots.style import COLOURS, GUIDE, LINES, MARKERS, axes, legend_beside, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Range: TypeAlias = tuple[float, float]


def curves(
    by_name: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    null: float,
    tip: float,
    possible: Range,
    assumption: str,
    ax: Axes | None,
) -> Axes:
    """Each curve is indexed by delta and has the columns estimate, conf_low and conf_high."""
    ax = axes(ax)
    for (name, curve), colour, line, marker in zip(
        by_name.items(), cycle(COLOURS), cycle(LINES), cycle(MARKERS)
    ):
        style = {"color": colour, "linestyle": line, "marker": marker, "markersize": 4}
        ax.plot(curve.index, curve["estimate"], label=text(name), **style)
        ax.fill_between(
            curve.index, curve["conf_low"], curve["conf_high"], color=colour, alpha=0.13
        )
    ax.axhline(null, label=f"No effect ({null:g})", **GUIDE)
    if np.isfinite(tip):
        ax.axvline(tip, color="black", linestyle=":", label=f"Tipping point, {tip:.3g}")
    _hatch_impossible(ax, possible)
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    ax.set_title(f"Sensitivity to {assumption}")
    return legend_beside(ax)


def contours(
    grid: pd.DataFrame,
    labels: tuple[str, str],
    term: str,
    null: float,
    level: str,
    possible: tuple[Range, Range],
    assumption: str,
    ax: Axes | None,
) -> Axes:
    """`grid` is indexed by two deltas, y then x, and has estimate, conf_low and conf_high."""
    ax = axes(ax, 4.6)
    estimate, low, high = (grid[name].unstack() for name in ("estimate", "conf_low", "conf_high"))
    x, y = estimate.columns.to_numpy(), estimate.index.to_numpy()
    lines = ax.contour(x, y, estimate, colors=COLOURS[0], linewidths=1, linestyles="solid")
    pieces = [line for path in lines.get_paths() for line in path.to_polygons(closed_only=False)]
    middles = [np.mean(piece, axis=0) for piece in pieces]
    ax.clabel(lines, fmt="%g", fontsize=9, manual=middles)  # at its ends, a label would be cut off
    ax.plot([], [], color=COLOURS[0], linewidth=1, label="Estimate")
    # The limits move smoothly where their distance from the null does not, so this finds a thin
    # band of doubt that lies between two points of the grid.
    centre, half = ((low + high) / 2 - null).to_numpy(), ((high - low) / 2).to_numpy()
    with np.errstate(all="ignore"):
        distance = centre / half
    if np.isfinite(distance).all() and distance.min() < 1 and distance.max() > -1:
        shade = {"alpha": 0.2, "zorder": 0}
        ax.contourf(x, y, distance, levels=[-1, 1], colors=COLOURS[1], **shade)
        ax.fill([], [], color=COLOURS[1], label=f"{level} interval\nincludes {null:g}", **shade)
        if edges := [edge for edge in (-1, 1) if distance.min() < edge < distance.max()]:
            ax.contour(x, y, distance, levels=edges, colors=COLOURS[1], linestyles="dashed")
            ax.plot([], [], color=COLOURS[1], linestyle="--", label="Tipping points")
    elif np.isfinite(distance).all():
        ax.plot([], [], " ", label=f"Every {level} interval\nexcludes {null:g}")
    if x.min() <= 0 <= x.max() and y.min() <= 0 <= y.max():
        origin = assumption.capitalize()
        ax.plot(0, 0, "o", color="black", clip_on=False, zorder=4, label=origin)
    _hatch_impossible(ax, *possible)
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    ax.set_title(text(f"Sensitivity of {term} to {assumption}"))
    return legend_beside(ax)


def _hatch_impossible(ax: Axes, across: Range, up: Range = (-np.inf, np.inf)) -> None:
    """Mark what the plot shows beyond the possible range of each delta."""
    x, y, label = ax.get_xlim(), ax.get_ylim(), "Impossible"
    for span, (start, end), (low, high) in ((ax.axvspan, x, across), (ax.axhspan, y, up)):
        for first, last in ((start, min(low, end)), (max(high, start), end)):
            if first < last:
                span(first, last, fill=False, hatch="//", color="0.6", linewidth=0, label=label)
                label = ""  # one entry in the legend serves them all
    ax.set(xlim=x, ylim=y)
