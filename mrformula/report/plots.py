"""Plots. Series differ in marker or line as well as colour, so none depends on colour vision."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette.
_COLOURS = ["#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
_LINES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1))]
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}


def _axes(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(value: object) -> str:
    """matplotlib reads dollar signs as mathematics, and hides labels that begin with _."""
    text = str(value).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _legend_beside(ax: Axes) -> None:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _histograms(ax: Axes, groups: Mapping[str, Array], bins: Array, *, as_share: bool) -> None:
    for (label, values), colour, line in zip(groups.items(), cycle(_COLOURS), cycle(_LINES)):
        heights = np.histogram(values, bins)[0] / (len(values) if as_share else 1)
        ax.stairs(heights, bins, label=_text(label), color=colour, linestyle=line, linewidth=1.8)
        ax.stairs(heights, bins, color=colour, fill=True, alpha=0.12)


def weights(groups: Mapping[str, Array], ax: Axes | None) -> Axes:
    """Each group's weights in order of size, relative to equal weights."""
    ax = _axes(ax)
    for (label, values), colour, line, marker in zip(
        groups.items(), cycle(_COLOURS), cycle(_LINES), cycle(_MARKERS)
    ):
        relative = np.sort(values) * len(values)
        share = 100 * np.arange(1, len(values) + 1) / len(values)
        name = f"{label}: effective size {1 / np.sum(values**2):.0f} of {len(values)}"
        style = {"color": colour, "linestyle": line, "marker": marker, "markersize": 5}
        ax.plot(share, relative, label=_text(name), markevery=slice(-3, None), **style)
    ax.axhline(1, **_GUIDE)
    ax.set(xlabel="Observed rows, from lightest to heaviest (%)", ylim=(0, None))
    ax.set(ylabel="Weight, relative to equal weights", title="Weights")
    ax.legend(frameon=False, loc="upper left")
    return ax


def overlap(groups: Mapping[str, Array], event: str, model: str, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    everyone = np.concatenate(list(groups.values()))
    low, high = max(everyone.min() - 0.02, 0), min(everyone.max() + 0.02, 1)
    _histograms(ax, groups, np.linspace(low, high, 26), as_share=True)
    ax.set(xlabel=_text(f"Fitted probability of {event}"), ylabel="Share of the group's rows")
    ax.set_title(_text(f"Overlap under {model}"))
    _legend_beside(ax)
    return ax


def balance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A love plot: open markers before weighting, filled ones after."""
    by_arm = {"": table}
    if table.index.nlevels > 1:
        by_arm = {f"Arm {arm}, ": table.xs(arm) for arm in table.index.unique("arm")}
    order = table["before"].abs().groupby(level="variable").max().sort_values().index
    ax = _axes(ax, 1.5 + len(order) * (0.16 + 0.1 * len(by_arm)))
    rows = np.arange(len(order))
    for (prefix, part), shift, colour, marker in zip(
        by_arm.items(), _shifts(len(by_arm)), cycle(_COLOURS), cycle(_MARKERS)
    ):
        before, after = part.loc[order, "before"], part.loc[order, "after"]
        ax.hlines(rows + shift, before, after, color="0.8", linewidth=1, zorder=1)
        for values, when, face in ((before, "before", "white"), (after, "after", colour)):
            label = f"{prefix}{when}" if prefix else f"{when.capitalize()} weighting"
            ax.plot(values, rows + shift, marker, color=colour, mfc=face, label=_text(label))
    ax.axvline(0, **_GUIDE)
    for threshold in (-0.1, 0.1):
        ax.axvline(threshold, linestyle=":", **_GUIDE)
    ax.set_yticks(rows, [_text(name) for name in order])
    ax.set(xlabel="Standardised difference from the target population", title="Balance")
    _legend_beside(ax)
    return ax


def _shifts(count: int) -> Array:
    return (count - 1 - 2 * np.arange(count)) * 0.35 / count


def forest(table: pd.DataFrame, null: float, level: str, ax: Axes | None) -> Axes:
    """`table` has the columns model, term, estimate, conf_low and conf_high."""
    terms, models = list(table["term"].unique()), list(table["model"].unique())
    ax = _axes(ax, 1.4 + len(terms) * (0.15 + 0.24 * len(models)))
    for model, shift, colour, marker in zip(
        models, _shifts(len(models)), cycle(_COLOURS), cycle(_MARKERS)
    ):
        part = table[table["model"] == model]
        rows = [shift - terms.index(term) for term in part["term"]]
        ax.hlines(rows, part["conf_low"], part["conf_high"], color=colour)
        ax.plot(part["estimate"], rows, marker, color=colour, label=_text(model))
    ax.axvline(null, **_GUIDE)
    if len(terms) == 1:
        ax.set_yticks(_shifts(len(models)), [_text(model) for model in models])
        ax.set(title=_text(terms[0]), ylim=(-0.42, 0.42))
    else:
        ax.set_yticks(-np.arange(len(terms)), [_text(term) for term in terms])
        _legend_beside(ax)
    ax.set_xlabel(f"Estimate and {level} confidence interval")
    return ax


def sensitivity(
    curves: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    null: float,
    tip: float,
    ax: Axes | None,
) -> Axes:
    """Each curve is indexed by delta and has the columns estimate, conf_low and conf_high."""
    ax = _axes(ax)
    for (name, curve), colour, line, marker in zip(
        curves.items(), cycle(_COLOURS), cycle(_LINES), cycle(_MARKERS)
    ):
        style = {"color": colour, "linestyle": line, "marker": marker, "markersize": 4}
        ax.plot(curve.index, curve["estimate"], label=_text(name), **style)
        ax.fill_between(
            curve.index, curve["conf_low"], curve["conf_high"], color=colour, alpha=0.13
        )
    ax.axhline(null, **_GUIDE)
    if np.isfinite(tip):
        ax.axvline(tip, color="black", linestyle=":", label=f"Tipping point, {tip:.3g}")
    ax.set(xlabel=_text(labels[0]), ylabel=_text(labels[1]))
    ax.set_title("Sensitivity to missing at random")
    _legend_beside(ax)
    return ax
