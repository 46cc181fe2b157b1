"""Plots of estimates with their intervals, and of their errors in a simulation."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrformula.numerics.arrays import Array
from mrformula.report.numbers import with_limits
from mrformula.report.plots.style import (
    COLOURS,
    GUIDE,
    LINES,
    MARKERS,
    axes,
    fit_text,
    legend_below,
    legend_beside,
    print_beside,
    shifts,
    stripe,
    text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_NULLS: dict[float, tuple[str, str]] = {
    0: ("No difference (0)", "-"),
    1: ("No effect on a ratio (1)", "--"),
}


def with_interval(quantity: str, alpha: float) -> str:
    return f"{quantity}, with {100 * (1 - alpha):g}% interval"


def forest(
    table: pd.DataFrame,
    nulls: Collection[float],
    label: str,
    ax: Axes | None,
    *,
    is_ratio: bool | None = None,
    digits: int | None = None,
) -> Axes:
    """`table` has the columns model, term, estimate, std_error, conf_low and conf_high.

    With `digits`, each estimate and interval is printed beside its bar.
    """
    terms, models = list(table["term"].unique()), list(table["model"].unique())
    ax = axes(ax, 1.4 + len(terms) * (0.15 + 0.24 * len(models)))
    for model, shift, colour, marker in zip(
        models, shifts(len(models)), cycle(COLOURS), cycle(MARKERS)
    ):
        part = table[table["model"] == model]
        heights = [shift - terms.index(term) for term in part["term"]]
        draw_intervals(ax, part, heights, color=colour, marker=marker, label=text(model))
        if digits is not None:
            for height, row in zip(heights, part.itertuples(), strict=True):
                print_beside(ax, height, with_limits(row, digits))
    guides = draw_nulls(ax, nulls, is_ratio=set(nulls) == {1} if is_ratio is None else is_ratio)
    ax.set_xlabel(text(label))
    legend = legend_beside if digits is None else legend_below
    if len(terms) == 1:
        ax.set_yticks(shifts(len(models)), [text(model) for model in models])
        ax.set(title=text(terms[0]), ylim=(-0.42, 0.42))
        return legend(ax, handles=guides) if guides else fit_text(ax)
    stripe(ax, -np.arange(len(terms)))
    ax.set_yticks(-np.arange(len(terms)), [text(term) for term in terms])
    return legend(ax)


def draw_intervals(ax: Axes, table: pd.DataFrame, heights: ArrayLike, **style: Any) -> None:
    """The open side of a one-sided interval runs to the edge, and ends in an arrow."""
    estimates, low, high = (
        table[name].to_numpy() for name in ("estimate", "conf_low", "conf_high")
    )
    # A ratio's interval is open below when it starts at zero and is not a point.
    open_below, open_above = np.isneginf(low) | ((low == 0) & (low < high)), np.isposinf(high)
    closed = np.where(open_below, estimates, low), np.where(open_above, estimates, high)
    ax.hlines(heights, *closed, color=style["color"])
    ax.plot(estimates, heights, linestyle="none", **style)
    arrow = {"arrowstyle": "->", "color": style["color"], "linewidth": 1.5, "shrinkA": 0}
    for edge, is_open in enumerate([open_below, open_above]):
        for start in zip(estimates[is_open], np.asarray(heights)[is_open], strict=True):
            end, edges = (edge, start[1]), ax.get_yaxis_transform()
            ax.annotate("", end, start, xycoords=edges, textcoords="data", arrowprops=arrow)


def draw_nulls(ax: Axes, nulls: Collection[float], *, is_ratio: bool) -> list[Any]:
    """A line at each. This comes after the estimates, since ratios then get their axis."""
    guides = []
    for null in sorted(nulls):
        is_margin = null not in _NULLS or (len(nulls) == 1 and null != is_ratio)
        name, line = (f"Margin ({null:g})", "-.") if is_margin else _NULLS[null]
        guides.append(ax.axvline(null, label=name, linestyle=line, **GUIDE))
    if is_ratio:
        ax.set_xscale("log")
        _plain_ticks(ax.xaxis)
    return guides


def profile(
    series: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    null: float | None,
    ax: Axes | None,
    *,
    is_numeric: bool,
) -> Axes:
    """Each series has one index, along the x axis, and estimate, conf_low and conf_high."""
    ax, index = axes(ax), next(iter(series.values())).index
    places = index.to_numpy(dtype=float) if is_numeric else np.arange(len(index))
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1
    order = np.argsort(places)
    for (name, part), shift, colour, marker, line in zip(
        series.items(), shifts(len(series)), cycle(COLOURS), cycle(MARKERS), cycle(LINES)
    ):
        x, part = (places - (0.2 if is_numeric else 0.6) * gap * shift)[order], part.iloc[order]
        style = {"color": colour, "marker": marker, "linestyle": line if is_numeric else "none"}
        ax.vlines(x, part["conf_low"], part["conf_high"], color=colour)
        ax.plot(x, part["estimate"], label=text(name), **style)
    if null is not None:
        ax.axhline(null, label=_NULLS[int(null)][0], **GUIDE)
    if null == 1:
        ax.set_yscale("log")
        _plain_ticks(ax.yaxis)
    if not is_numeric:
        ax.set_xticks(places, [text(each) for each in index])
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif len(places) <= 10:
        ax.set_xticks(places)
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    return legend_beside(ax) if len(series) > 1 or null is not None else fit_text(ax)


def _plain_ticks(axis: Axis) -> None:
    """Ratios read better as 0.5 and 2 than as powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def errors(by_estimator: Mapping[str, Array], term: str, ax: Axes | None) -> Axes:
    """Each estimator's errors over the simulated data sets, and their mean."""
    ax = axes(ax, 1.6 + 0.55 * max(len(by_estimator), 2))
    rows = -np.arange(len(by_estimator))
    drawn = [
        (row, each) for row, each in zip(rows, by_estimator.values(), strict=True) if len(each)
    ]
    heights = np.concatenate([row + np.linspace(-0.25, 0.25, len(each)) for row, each in drawn])
    everything = np.concatenate([each for _, each in drawn])
    ax.plot(everything, heights, ".", color=COLOURS[0], alpha=0.35, label="One data set")
    means = [each.mean() for _, each in drawn]
    style = {"color": COLOURS[1], "markeredgecolor": "white", "markersize": 8}
    ax.plot(means, [row for row, _ in drawn], "D", label="Mean error (bias)", **style)
    ax.axvline(0, label="The truth", **GUIDE)
    stripe(ax, rows)
    ax.set_yticks(rows, [text(name) for name in by_estimator])
    ax.set(xlabel="Estimate minus the truth", title=text(term))
    return legend_beside(ax)
