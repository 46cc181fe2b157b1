"""The Wald test of proportional odds, after Brant (1990)."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.wald import MRModel, WaldResults
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.separation import infinite_coefficients
from mrformula.analysis.record import Record
from mrformula.errors import (
    CalibrationError,
    DataError,
    FormulaError,
    InferenceWarning,
    listing,
    warn,
)
from mrformula.inference.covariance import covariance
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import INTERCEPT, Label
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import Array
from mrformula.numerics.cumulative_logits import CumulativeLogits

ALL_TERMS = "(all terms)"


def proportional_odds_test(record: Record, runner: Runner) -> pd.DataFrame:
    """Refit with slopes for each threshold, by the same method, and test that they are equal."""
    analysis = Analysis.of(record)
    encoding, levels = analysis.compiled.encoding, analysis.problem.categories
    spans = {term: span for term, span in encoding.spans.items() if term != INTERCEPT}
    if len(levels) < 3 or not spans:
        raise FormulaError(
            "This test compares the slopes at different thresholds, so it needs a covariate and "
            "at least three levels. With fewer, the odds are proportional by definition."
        )
    if record.cov_type == "none":
        raise FormulaError('A test needs standard errors. Fit again without cov_type="none".')
    free, is_infinite = _with_free_slopes(analysis, runner)
    names, columns = free.names, np.eye(len(encoding.names))
    tests = WaldResults(
        MRModel(record.response, names, None), free, record.nobs - len(names), record.df
    )
    between_cuts = np.diff(np.eye(len(levels) - 1), axis=0)

    def equality(span: slice) -> tuple[float, int, float]:
        matrix = np.kron(between_cuts, columns[span])
        if matrix[:, is_infinite].any():
            return np.nan, len(matrix), np.nan
        test = tests.wald_test(matrix)
        return float(test.statistic), len(matrix), float(test.pvalue)

    rows = {term: equality(span) for term, span in ({ALL_TERMS: slice(1, None)} | spans).items()}
    return pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["statistic", "df", "p_value"])


def _with_free_slopes(analysis: Analysis, runner: Runner) -> tuple[Estimates, Array]:
    """The estimates, and which of them are really infinite."""
    problem = analysis.problem
    model = CumulativeLogits(
        problem.main.basis,
        problem.main.family,
        problem.main.offset,
        is_present=(True,) * len(problem.categories),
    )
    try:
        fit = analysis.on(replace(problem, main=model)).fit()
    except CalibrationError as error:
        raise CalibrationError(
            "This test calibrates on each term at every threshold, and no weights satisfy that "
            'many constraints. Merge levels, or fit with method="ensemble".'
        ) from error
    if fit.log.unconverged:
        raise DataError(
            "The fit with slopes for each threshold did not converge, so there is no test. Merge "
            "sparse levels."
        )
    labels = model.labels(analysis.compiled.encoding.names, problem.categories)
    is_infinite = infinite_coefficients(analysis.compiled, fit)
    if is_infinite.any():
        names = [label.name for label in compress(labels, is_infinite)]
        warn(
            f"With slopes for each threshold there is separation, in {listing(names)}, so those "
            "terms have no test. Merge sparse levels.",
            InferenceWarning,
        )
    errors = covariance(fit, runner)
    for caution in errors.cautions:
        warn(caution, InferenceWarning)
    return Estimates([Label(each.name) for each in labels], fit.params, errors.matrix), is_infinite
