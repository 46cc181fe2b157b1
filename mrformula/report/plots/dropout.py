"""Means over time, before and after the adjustment for dropout."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrformula.report.plots.style import COLOURS, MARKERS, axes, legend_beside, shifts, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def means(table: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """`table` is indexed by any group and then the visit, and has an interval for `adjusted`."""
    ax, visits, groups = axes(ax), table.index.unique(-1), {"": table}
    if table.index.nlevels > 1:
        by = table.index.names[0]
        groups = {f"{by}={level}, ": table.xs(level) for level in table.index.unique(0)}
    is_scale = pd.api.types.is_any_real_numeric_dtype(visits) and visits.is_monotonic_increasing
    places = visits.to_numpy(dtype=float) if is_scale else np.arange(len(visits))
    gap = np.diff(places).min() if len(places) > 1 else 1
    for (prefix, part), shift, colour, marker in zip(
        groups.items(), shifts(len(groups)), cycle(COLOURS), cycle(MARKERS)
    ):
        x = places - 0.25 * gap * shift
        ax.vlines(x, part["conf_low"], part["conf_high"], color=colour)
        for name, line, face in (("observed", ":", "white"), ("adjusted", "-", colour)):
            style = {"color": colour, "marker": marker, "linestyle": line, "mfc": face}
            ax.plot(x, part[name], label=text(prefix + name if prefix else name.title()), **style)
    ax.set_xticks(places, [text(each) for each in visits])
    ax.set(xlabel=text(visits.name), ylabel=text(label), title="Means, adjusted for dropout")
    legend_beside(ax)
    return ax
