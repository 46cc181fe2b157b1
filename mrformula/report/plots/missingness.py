"""A first look at the gaps in a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.report.plots.style import COLOURS, MARKERS, axes, figure, fit_text, stripe, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATTERNS = 8
MOST_VARIABLES = 20


def overview(strengths: pd.DataFrame, patterns: pd.DataFrame, ax: Axes | None) -> Axes:
    """`strengths` has a column for each series, and its variables in order of interest.

    The patterns get a panel of their own, unless the caller gave one pair of axes.
    """
    shown = strengths.head(MOST_VARIABLES)
    height = 2.0 + 0.25 * max(len(shown), min(patterns.shape[1], MOST_VARIABLES), 4)
    if ax is None and patterns.shape[1] > 1:
        width = 1.6 + 0.4 * min(len(patterns), MOST_PATTERNS)
        # Each panel has room for names of 12 letters, and gets more for longer ones.
        longest = [max(len(str(name)) for name in ["", *x]) for x in (shown.index, patterns)]
        room = 0.09 * sum(max(length - 12, 0) for length in longest)
        beside, ax = figure(6 + width + room, height).subplots(1, 2, width_ratios=[width - 1, 5])
        _patterns(patterns, beside)
    ax, rows = axes(ax, height), -np.arange(len(shown))
    for (label, values), shift, colour, marker in zip(
        shown.items(), (0.15, -0.15), COLOURS, MARKERS, strict=False
    ):
        ax.hlines(rows + shift, 0, values, color=colour, linewidth=1.2)
        style = {"color": colour, "markersize": 5, "clip_on": False}
        ax.plot(values, rows + shift, marker, label=text(label), **style)
    if len(shown):
        stripe(ax, rows)
    ax.set_yticks(rows, [text(name) for name in shown.index])
    ax.set(xlabel="Strength of association, from 0 to 1", xlim=(0, max(ax.get_xlim()[1], 0.4)))
    ax.set_title(_counted("Variables", len(shown), len(strengths), "strongest"))
    ax.legend(frameon=False, loc="lower right")
    return ax if len(ax.figure.axes) > 1 else fit_text(ax)


def _patterns(patterns: pd.DataFrame, ax: Axes) -> None:
    from matplotlib.colors import ListedColormap

    gaps, counts = ~patterns.iloc[:, :-1].to_numpy(dtype=bool), patterns.iloc[:, -1].to_numpy()
    commonest = np.argsort(-counts, kind="stable")[:MOST_PATTERNS]
    order = np.argsort(-(counts @ gaps), kind="stable")[:MOST_VARIABLES]
    if has_visits := patterns.columns[-1] == "subjects":
        order = np.sort(order)
    cells = gaps[commonest][:, order].T
    ax.pcolormesh(cells, cmap=ListedColormap(["0.9", "0.2"]), vmin=0, vmax=1, edgecolors="white")
    ax.set_xticks(np.arange(cells.shape[1]) + 0.5, map(str, counts[commonest]), fontsize=8)
    ax.set_yticks(np.arange(len(order)) + 0.5, [text(name) for name in patterns.columns[order]])
    noun = "Subjects" if has_visits else "Rows"
    ax.set(xlabel=f"{noun} (dark: missing)", ylim=(len(order), 0), aspect="equal", anchor="N")
    ax.set_title(_counted("Patterns", cells.shape[1], len(patterns), "commonest"))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _counted(noun: str, shown: int, total: int, which: str) -> str:
    return noun if shown == total else f"{noun}: the {shown} {which} of {total}"
