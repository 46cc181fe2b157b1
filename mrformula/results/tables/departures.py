"""What the summary of a sensitivity analysis says."""

import numpy as np
import pandas as pd

from mrformula.report.summary import MRTable

MOST_ROWS = 40
MOST_COLUMNS = 7
STATISTICS = {
    "estimate": "estimate", "std_error": "std err", "p_value": "p-value", "conf_low": "lower",
    "conf_high": "upper",
}  # fmt: skip


def listed(table: pd.DataFrame, keys: list[str], title: str) -> tuple[MRTable, list[str]]:
    """A row for each departure, and notes on the table."""
    shown = table.head(MOST_ROWS)
    cells = [[*keys, *STATISTICS.values()]]
    for _, row in shown.iterrows():
        numbers = (f"{row[x]:.3f}" if x == "p_value" else f"{row[x]:.4g}" for x in STATISTICS)
        cells.append([*(row[x] if x == "term" else f"{row[x]:g}" for x in keys), *numbers])
    notes = [f"These are the first {MOST_ROWS} of {len(table)} rows; summary_frame() has all."]
    return MRTable(cells, "l", has_header=True, title=title), notes * (len(shown) < len(table))


def crossed(
    table: pd.DataFrame, keys: list[str], null: float, level: str, title: str
) -> tuple[MRTable, list[str]]:
    """One term's estimates, with one delta down the side and another across."""
    is_clear = (table["conf_low"] > null) | (table["conf_high"] < null)
    text = table["estimate"].map("{:.4g}".format) + np.where(is_clear, "*", " ")
    whole = text.set_axis(pd.MultiIndex.from_frame(table[keys])).unstack()
    shown = whole.iloc[_spaced(len(whole), MOST_ROWS), _spaced(whole.shape[1], MOST_COLUMNS)]
    cells = [[keys[0], *(f"{delta:g} " for delta in shown.columns)]]
    cells += [[f"{delta:g}", *row] for delta, *row in shown.itertuples()]
    notes = [f"Columns are {keys[1]}. A star marks a {level} interval that excludes {null:g}."]
    if shown.size < whole.size:
        notes.append("Some values of delta are skipped here; summary_frame() has all.")
    return MRTable(cells, "l", has_header=True, title=title), notes


def _spaced(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def tipping_in_words(tip: float, deltas: list[float], interval: str, null: float, who: str) -> str:
    """`who` names the missing values, and `interval` the term's interval."""
    if tip == 0:
        return f"There is no tipping point for {who}: {interval} includes {null:g} at delta = 0."
    if np.isnan(tip):
        low, high = min(0, *deltas), max(0, *deltas)
        return (
            f"There is no tipping point for {who} from delta = {low:g} to {high:g}: {interval} "
            f"excludes {null:g} throughout."
        )
    size = np.format_float_positional(abs(tip), 4, fractional=False, trim="-")
    return (
        f"Tipping point: {interval} reaches {null:g} if {who} are on average {size} "
        f"{'lower' if tip < 0 else 'higher'} than those of similar respondents."
    )
