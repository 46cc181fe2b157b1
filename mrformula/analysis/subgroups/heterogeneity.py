"""Wald's test that the levels of a subgrouping variable agree."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from mrformula.analysis.contrasts.pairwise import wald_test_of_free_directions
from mrformula.analysis.estimates.reported import reported
from mrformula.analysis.estimates.tables import wald_results
from mrformula.analysis.estimates.wald_variants import where_tested
from mrformula.analysis.record import Record
from mrformula.errors import collected_warnings
from mrformula.numerics.arrays import Array


def heterogeneity_tests(record: Record) -> dict[str, ContrastResults | None]:
    """By variable, of all its terms at once. None where no test is possible."""
    estimates, tested = reported(record), where_tested(wald_results(record))
    each = np.eye(len(estimates.values))
    restrictions: dict[str, list[Array]] = defaultdict(list)
    for levels in estimates.levels_by_cell():
        # A level with no standard error would be taken as known exactly.
        places = [p for p in levels.places.values() if p is not None and estimates.errors[p] > 0]
        restrictions[levels.variable] += [each[place] - each[places[0]] for place in places[1:]]
    tests: dict[str, ContrastResults | None] = dict.fromkeys(restrictions)
    for variable, rows in restrictions.items():
        with collected_warnings():  # too few degrees of freedom, which the summary says
            test = wald_test_of_free_directions(tested, np.array(rows)) if rows else None
        tests[variable] = test if test is not None and np.isfinite(test.pvalue) else None
    return tests


def untested_levels(record: Record) -> dict[str, list[Any]]:
    """By variable, the levels that its test leaves out for want of any standard error."""
    estimates = reported(record)
    is_tested: dict[str, dict[Any, bool]] = defaultdict(lambda: defaultdict(bool))
    for label, error in zip(estimates.labels, estimates.errors, strict=True):
        is_tested[label.variable][label.level] |= bool(error > 0)
    return {
        variable: [level for level in levels if not levels[level]]
        for variable, levels in is_tested.items()
    }


def heterogeneity_table(record: Record) -> pd.DataFrame:
    rows = {}
    for variable, test in heterogeneity_tests(record).items():
        if test is None:
            rows[variable] = [np.nan] * 4
        elif test.distribution == "F":
            rows[variable] = [test.statistic, test.df_num, test.df_denom, test.pvalue]
        else:
            rows[variable] = [test.statistic, test.df_denom, np.inf, test.pvalue]
    columns = ["statistic", "df", "df_denom", "p_value"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="variable"), columns, dtype=float)
    table["n_left_out"] = [len(levels) for levels in untested_levels(record).values()]
    return table.drop(columns="df_denom") if record.df is None else table
