"""Survival curves, with the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

from mrformula.analysis.over_time.survival import ArmCurves
from mrformula.report.plots.style import COLOURS, axes, legend_beside, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIRST_LINE, LINE = 42, 12  # of the numbers at risk, in points below the axis


def survival(curves: Mapping[str, ArmCurves], label: str, ax: Axes | None) -> Axes:
    ax = axes(ax, 4.2 + 0.17 * len(curves))
    for (name, arm), colour in zip(curves.items(), cycle(COLOURS)):
        curve = arm.adjusted
        ax.step(curve["time"], curve["estimate"], where="post", color=colour, label=text(name))
        limits = curve["time"], curve["conf_low"], curve["conf_high"]
        ax.fill_between(*limits, step="post", color=colour, alpha=0.13, linewidth=0)
        ax.step(*arm.kaplan_meier, where="post", color=colour, linestyle=":", linewidth=1.1)
    ax.plot([], [], color="0.3", linestyle=":", label="Kaplan-Meier")
    horizon = curve["time"].max()
    ax.set(xlim=(0, horizon), xlabel="Time", ylabel=text(label), title="Survival")

    def write(words: str, time: float, line: int, shift: int = 0, **style: str) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        offset = shift, -FIRST_LINE - LINE * line
        ax.annotate(words, (time, 0), offset, size="small", annotation_clip=False, **place, **style)

    ticks = [each for each in ax.get_xticks() if 0 <= each <= horizon]
    write("At risk", 0, 0, -22, ha="right", weight="bold")
    for line, ((name, arm), colour) in enumerate(zip(curves.items(), cycle(COLOURS)), start=1):
        write(text(name), 0, line, -22, ha="right", color=colour)
        for tick in ticks:
            write(str((arm.followed >= tick).sum()), tick, line, ha="center", color=colour)
    legend_beside(ax)
    return ax
