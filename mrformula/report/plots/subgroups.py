"""The forest plot of a subgroup analysis."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.report.numbers import digits_for, with_limits
from mrformula.report.plots.estimates import draw_intervals, draw_nulls
from mrformula.report.plots.style import (
    COLOURS,
    GUIDE,
    MARKERS,
    axes,
    fit_text,
    legend_below,
    print_beside,
    shifts,
    text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ForestRow:
    """A heading, or a row whose `table` has estimate, conf_low and conf_high for each term."""

    name: str
    table: pd.DataFrame | None = None
    remark: str = ""
    is_overall: bool = False


def subgroup_forest(rows: list[ForestRow], null: float | None, label: str, ax: Axes | None) -> Axes:
    tables = {-place: row.table for place, row in enumerate(rows) if row.table is not None}
    everything = pd.concat(tables, names=["height", "term"]).reset_index()
    terms, digits = list(everything["term"].unique()), digits_for(everything["std_error"])
    ax = axes(ax, 1.2 + len(rows) * (0.1 + 0.2 * len(terms)))
    for term, shift, colour, marker in zip(
        terms, shifts(len(terms)), cycle(COLOURS), cycle(MARKERS)
    ):
        part = everything[everything["term"] == term]
        heights = part["height"] + (1.4 * shift)
        draw_intervals(ax, part, heights, color=colour, marker=marker, label=text(term))
        for height, (_, values) in zip(heights, part.iterrows(), strict=True):
            print_beside(ax, height, with_limits(values, digits))
            if rows[-values["height"]].is_overall:
                ax.axvline(values["estimate"], linestyle=":", **(GUIDE | {"color": colour}))
    draw_nulls(ax, [] if null is None else [null], is_ratio=null == 1)
    ax.set_yticks(-np.arange(len(rows)), [text(row.name) for row in rows])
    ax.tick_params(axis="y", length=0)
    for place, (row, tick) in enumerate(zip(rows, ax.get_yticklabels(), strict=True)):
        if row.table is None or row.is_overall:
            tick.set_fontweight("bold")
        if row.table is None:
            ax.axhspan(-place - 0.5, -place + 0.5, color="0.95", linewidth=0, zorder=0)
            print_beside(ax, -place, row.remark, style="italic")
    ax.set(xlabel=text(label), ylim=(0.5 - len(rows), 0.5))
    if len(terms) > 1:
        return legend_below(ax)
    ax.set_title(text(terms[0]))
    return fit_text(ax)
