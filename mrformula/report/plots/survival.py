"""Survival or incidence curves, with the numbers at risk."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

from mrformula.analysis.over_time.curves import PlottedCurves
from mrformula.report.plots.style import COLOURS, axes, legend_beside, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIRST_LINE, LINE = 42, 12  # of the numbers at risk, in points below the axis


def survival(curves: PlottedCurves, alpha: float, ax: Axes | None) -> Axes:
    ax = axes(ax, 4.2 + 0.17 * len(curves.arms))
    for (name, arm), colour in zip(curves.arms.items(), cycle(COLOURS)):
        curve = arm.adjusted
        ax.step(curve.index, curve["estimate"], where="post", color=colour, label=text(name))
        limits = curve.index, curve["conf_low"], curve["conf_high"]
        ax.fill_between(*limits, step="post", color=colour, alpha=0.13, linewidth=0)
        ax.step(*arm.unadjusted, where="post", color=colour, linestyle=":", linewidth=1.1)
    title, quantity, unadjusted = "Survival", "Free of the event", "Kaplan-Meier"
    if curves.of_incidence:
        title, quantity, unadjusted = "Cumulative incidence", "Had the event", "Aalen-Johansen"
    ax.plot([], [], color="0.3", linestyle=":", label=unadjusted)
    ax.set(
        xlim=(0, curves.horizon),
        xlabel="Days" if curves.in_days else "Time",
        ylabel=f"{quantity}, with {100 * (1 - alpha):g}% interval",
        title=title,
    )
    _numbers_at_risk(curves, ax)
    return legend_beside(ax)


def _numbers_at_risk(curves: PlottedCurves, ax: Axes) -> None:
    def write(words: str, time: float, line: int, shift: int = 0, **style: str) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        offset = shift, -FIRST_LINE - LINE * line
        ax.annotate(words, (time, 0), offset, size="small", annotation_clip=False, **place, **style)

    ticks = [each for each in ax.get_xticks() if 0 <= each <= curves.horizon]
    write("At risk", 0, 0, -22, ha="right", weight="bold")
    for line, ((name, arm), colour) in enumerate(zip(curves.arms.items(), cycle(COLOURS)), start=1):
        write(text(name), 0, line, -22, ha="right", color=colour)
        for tick in ticks:
            write(str((arm.followed >= tick).sum()), tick, line, ha="center", color=colour)
