"""Plots that show whether to trust a fit's weights."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import Array
from mrformula.report.plots.style import (
    COLOURS,
    GUIDE,
    LINES,
    MARKERS,
    axes,
    fit_text,
    legend_beside,
    shifts,
    stripe,
    text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOLERATED_DIFFERENCE = 0.1  # the usual rule of thumb, in standard deviations


def weights(groups: Mapping[str, Array], ax: Axes | None) -> Axes:
    """Each group's weights in order of size, relative to equal weights."""
    ax = axes(ax)
    for (label, values), colour, line, marker in zip(
        groups.items(), cycle(COLOURS), cycle(LINES), cycle(MARKERS)
    ):
        relative = np.sort(values) * len(values)
        share = 100 * np.arange(1, len(values) + 1) / len(values)
        name = f"{label}: effective size {1 / np.sum(values**2):.0f} of {len(values)}"
        style = {"color": colour, "linestyle": line, "marker": marker, "markersize": 5}
        ax.plot(share, relative, label=text(name), markevery=slice(-3, None), **style)
    ax.axhline(1, label="Equal weights", **GUIDE)
    ax.set(xlabel="Observed rows, from lightest to heaviest (%)", ylim=(0, None))
    ax.set(ylabel="Weight, relative to equal weights", title="Weights")
    ax.legend(frameon=False, loc="upper left")
    return fit_text(ax)


def overlap(
    panels: Mapping[str, Mapping[str, Array]], event: str, model: str, ax: Axes | None
) -> Axes:
    """Histograms of each group's probabilities. Several panels are stacked on one scale."""
    ax = axes(ax, max(3.8, 1.2 + 1.1 * len(panels)))
    everyone = np.concatenate([each for groups in panels.values() for each in groups.values()])
    bins = np.linspace(max(everyone.min() - 0.02, 0), min(everyone.max() + 0.02, 1), 26)
    shares = [
        {label: np.histogram(values, bins)[0] / len(values) for label, values in groups.items()}
        for groups in panels.values()
    ]
    height = 1.15 * max(each.max() for groups in shares for each in groups.values())
    floors = height * np.arange(len(panels))[::-1]
    for floor, groups in zip(floors, shares, strict=True):
        for (label, share), colour, line in zip(groups.items(), cycle(COLOURS), cycle(LINES)):
            style, name = {"baseline": floor, "color": colour}, None if floor else text(label)
            ax.stairs(floor + share, bins, label=name, linestyle=line, linewidth=1.8, **style)
            ax.stairs(floor + share, bins, fill=True, alpha=0.12, **style)
    title = f"Overlap under {model}"
    if len(panels) > 1:
        ax.set_yticks(floors + height / 2, [text(name) for name in panels])
        ax.tick_params(axis="y", length=0)
    elif name := next(iter(panels)):
        title += f": {name}"
    ax.set(xlabel=text(f"Fitted probability of {event}"), ylabel="Share of the group's rows")
    ax.set_title(text(title))
    return legend_beside(ax)


def balance(table: pd.DataFrame, target: str, ax: Axes | None) -> Axes:
    """A love plot: open markers before weighting, filled ones after."""
    by_arm = {"": table}
    if table.index.nlevels > 1:
        kind = table.index.names[0].capitalize()
        by_arm = {f"{kind} {arm}, ": table.xs(arm) for arm in table.index.unique(0)}
    order = table["before"].abs().groupby(level="variable").max().sort_values().index
    ax = axes(ax, 1.5 + max(len(order) * (0.14 + 0.13 * len(by_arm)), 0.45 * len(by_arm)))
    rows = np.arange(len(order))
    for (prefix, part), shift, colour, marker in zip(
        by_arm.items(), shifts(len(by_arm)), cycle(COLOURS), cycle(MARKERS)
    ):
        before, after = part["before"].reindex(order), part["after"].reindex(order)
        ax.hlines(rows + shift, before, after, color=colour, alpha=0.4, linewidth=1, zorder=1)
        for values, when, face in ((before, "before", "white"), (after, "after", colour)):
            label = f"{prefix}{when}" if prefix else f"{when.capitalize()} weighting"
            ax.plot(values, rows + shift, marker, color=colour, mfc=face, label=text(label))
    limit = TOLERATED_DIFFERENCE
    ax.axvline(0, label="Perfect balance", **GUIDE)
    ax.axvline(-limit, linestyle=":", label=f"Usual limit, ±{limit}", **GUIDE)
    ax.axvline(limit, linestyle=":", **GUIDE)
    stripe(ax, rows)
    ax.set_yticks(rows, [text(name) for name in order])
    ax.set(xlabel=f"Standardised difference from {target}", title="Balance")
    return legend_beside(ax)
