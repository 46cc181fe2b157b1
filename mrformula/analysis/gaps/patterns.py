"""Patterns of gaps: which variables were observed together, and in how many rows."""

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.record import Record


def count_patterns(observed: pd.DataFrame) -> pd.DataFrame:
    """The distinct rows of a boolean table, the commonest first, and then a column of counts."""
    by_position = observed.set_axis(range(observed.shape[1]), axis=1)
    if observed.shape[1]:
        counts = by_position.value_counts().sort_index(ascending=False)
        counts = counts.sort_values(ascending=False, kind="stable")
        table, sizes = counts.index.to_frame(index=False), counts.to_numpy()
    else:
        table, sizes = by_position.iloc[:1].reset_index(drop=True), [len(observed)]
    table = table.set_axis(observed.columns, axis=1)
    name = "n" if "rows" in observed else "rows"
    table.insert(table.shape[1], name, sizes, allow_duplicates=True)
    return table


def patterns_of(record: Record) -> pd.DataFrame | None:
    if "patterns" in record.tables:
        return record.tables["patterns"].copy()
    if record.inputs is not None and record.pooled is None:
        analysis = Analysis.of(record)
        compiled = analysis.compiled
        table, responses = compiled.rows.table, compiled.response_variables
        gaps = {name: table.gaps(name) for name in (*responses, *compiled.variables)}
        is_missing = np.isnan(compiled.response.values)
        by_columns = np.any([gaps[name] for name in responses], axis=0)
        if not analysis.task.is_censored and (is_missing != by_columns).any():
            responses = [compiled.response.name]  # which fills gaps, or makes its own
            gaps = {responses[0]: is_missing, **gaps}
        observed = {name: ~rows for name, rows in gaps.items() if name in responses or rows.any()}
        return _complete_first(count_patterns(pd.DataFrame(observed)))
    if record.nobs_complete is None:
        return None
    return response_patterns(record.response, record.nobs, record.nobs_complete)


def response_patterns(name: str, n_rows: int, n_observed: int) -> pd.DataFrame:
    observed = pd.DataFrame({name: pd.RangeIndex(n_rows) < n_observed})
    return _complete_first(count_patterns(observed))


def _complete_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(list(table.columns[:-1]), ascending=False, ignore_index=True)
