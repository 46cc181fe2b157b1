"""The arms' shares of a factor's levels, as stacked bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.report.plots.style import COLOURS, axes, legend_beside, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_LABELLED = 0.05  # a narrower part has no room for its number


def stacked_bars(shares: pd.DataFrame, is_ordered: bool, ax: Axes | None) -> Axes:
    """`shares` has a row for each arm and a column for each level."""
    ax = axes(ax, height=max(1.6 + 0.6 * len(shares), 1 + 0.25 * shares.shape[1]))
    from matplotlib.colors import to_rgb
    from matplotlib.ticker import PercentFormatter

    places, left = np.arange(len(shares)), np.zeros(len(shares))
    for (level, column), colour in zip(
        shares.items(), _colours(shares.shape[1], is_ordered), strict=True
    ):
        bars = ax.barh(
            places,
            column,
            left=left,
            height=0.65,
            color=colour,
            edgecolor="white",
            label=text(level),
        )
        is_dark = np.dot(to_rgb(colour), [0.299, 0.587, 0.114]) < 0.55
        numbers = [f"{share:.0%}" if share >= LEAST_LABELLED else "" for share in column]
        ax.bar_label(bars, numbers, label_type="center", color="white" if is_dark else "black")
        left = left + column.to_numpy()
    ax.set_yticks(places, [text(arm) for arm in shares.index])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))
    ax.set(xlabel="Adjusted share", ylabel=text(shares.index.name))
    return legend_beside(ax, title=text(shares.columns.name))


def _colours(count: int, is_ordered: bool) -> list[str]:
    """Ordered levels run from light to dark."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    if not is_ordered and count <= len(COLOURS):
        return COLOURS[:count]
    shades = colormaps["Blues" if is_ordered else "turbo"](np.linspace(0.2, 0.95, count))
    return [to_hex(shade) for shade in shades]
