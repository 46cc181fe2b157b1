"""A record's reported estimates with their tests, and as a tidy table."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.estimates.units import EXPONENTIALS, RATIOS, exponentiated
from mrformula.analysis.estimates.wald import MRModel, WaldResults
from mrformula.analysis.estimates.wald_variants import (
    PooledWaldResults,
    RatioWaldResults,
    SharesWaldResults,
    StackedWaldResults,
)
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError
from mrformula.inference.labels import NUISANCE, Label, term_in_cell
from mrformula.numerics.arrays import Array

TIDY_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def wald_results(record: Record, model: MRModel | None = None) -> WaldResults:
    """`model` is that of a like record, which spares a grid of them the time to build one."""
    labelling, estimates = labelling_of(record), reported(record)
    model = model or MRModel(record.response, estimates.names, _places_of_terms(estimates.labels))
    first = labelling.labels[0].cell
    df_resid = record.nobs - sum(label.cell == first for label in labelling.labels)
    tests: WaldResults
    if estimates.pooled is not None:
        tests = PooledWaldResults(model, estimates, labelling.hypotheses)
    elif labelling.df is not None:
        tests = StackedWaldResults(model, estimates, df_resid, record.df, labelling.df)
    else:
        has_fixed_sums = labelling.sum_to_one or estimates.labels[0].share_of
        kind = SharesWaldResults if has_fixed_sums else WaldResults
        tests = kind(model, estimates, df_resid, record.df, labelling.hypotheses)
    return RatioWaldResults(tests) if estimates.scale.is_ratio else tests


def _places_of_terms(labels: list[Label]) -> dict[str, list[int]] | None:
    """Where each term's coefficients stand, if they are a formula's."""
    places = defaultdict(list)
    for place, label in enumerate(labels):
        if label.term and label.units != NUISANCE:
            places[term_in_cell(label.term, label.cell)].append(place)
    return dict(places) or None


def tidy_values(tests: WaldResults, alpha: float) -> Array:
    """A row for each term, with the TIDY_COLUMNS."""
    columns = tests.params, tests.bse, tests.tvalues, tests.pvalues
    return np.column_stack([*columns, tests.conf_int(alpha)])


def tidy_frame(tests: WaldResults, alpha: float) -> pd.DataFrame:
    terms = pd.Index(tests.model.exog_names, name="term")
    return pd.DataFrame(tidy_values(tests, alpha), terms, TIDY_COLUMNS)


def summary_frame(
    record: Record, tests: WaldResults, alpha: float, *, exponentiate: bool
) -> pd.DataFrame:
    frame = tidy_frame(tests, alpha)
    if exponentiate:
        _check_logarithmic(record)
        frame = exponentiated(frame, tests.estimates.labels)
    if pooled := record.pooled:
        frame = frame.assign(df=pooled.df, fmi=pooled.fraction_missing)
    return frame


def _check_logarithmic(record: Record) -> None:
    """Refuse to exponentiate what would only look like a ratio, such as a risk difference."""
    units = reported(record).units
    if units in RATIOS:
        raise FormulaError("These estimates are ratios already. Leave exponentiate out.")
    # Of another package's fits, the caller knows more than we do.
    if units not in EXPONENTIALS and not labelling_of(record).is_foreign:
        link = record.predictor.family.link_name if record.predictor else "identity"
        raise FormulaError(
            f"These estimates are on the {link} scale of {record.response!r}, so their "
            "exponentials are not ratios. For a ratio of means, fit with a log link or take "
            "contrasts on the ratio scale. For a ratio of geometric means, take the natural "
            "logarithm in the formula, as in log(y) ~ x, even if a column holds it already."
        )


def percentile_intervals(record: Record, alpha: float) -> Array:
    estimates = reported(record).as_shown()
    if not labelling_of(record).hypotheses.has_plain_intervals:
        raise FormulaError(
            "Percentile intervals are two-sided and unadjusted, and these contrasts are not. Leave "
            "method= out."
        )
    if (draws := estimates.draws) is None and record.cov_type == "bootstrap":
        raise FormulaError(
            "These estimates come from several fits, and keep no replicates. Take percentile "
            "intervals from each fit on its own."
        )
    if draws is None:
        raise FormulaError('Percentile intervals need a fit with cov_type="bootstrap".')
    if undefined := int((~np.isfinite(draws)).any(axis=1).sum()):
        raise DataError(
            f"The ratio is undefined or infinite in {undefined} of {len(draws)} bootstrap "
            'replicates, where a mean leaves its range. Use scale="difference".'
        )
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
