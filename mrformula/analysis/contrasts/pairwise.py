"""Tests across a result's parameters: every pair of levels, and equality across subgroups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, cast

import numpy as np
from statsmodels.stats.contrast import ContrastResults, MultiCompResult
from statsmodels.stats.multitest import multipletests, multitest_alias, multitest_methods_names

from mrformula.analysis.estimates.reported import labelling_of, reported
from mrformula.analysis.estimates.tables import wald_results
from mrformula.analysis.estimates.wald import WaldResults, check_alpha
from mrformula.analysis.estimates.wald_variants import where_tested
from mrformula.analysis.follow_ups import Derived
from mrformula.analysis.margins.cells import population_of
from mrformula.analysis.margins.estimates import Averages
from mrformula.analysis.margins.population import predictor_for
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, check_option, collected_warnings, listing
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.inference.labels import in_cell, p_in_words
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN

NEGLIGIBLE = 1e-10  # a variance, relative to those of the effects that it compares
# The levels, the rows that give each one's value from a block of parameters, and the blocks' cells.
Coding = tuple[list[Any], Array, list[dict[str, Any]]]


def pairwise_tests(
    record: Record,
    estimates: WaldResults,
    term: str,
    method: str | list[str],
    alpha: float,
    names: Sequence[str] | None,
) -> MultiCompResult:
    check_alpha(alpha)
    for name in [method] if isinstance(method, str) else method:
        _check_correction(name)
    levels, coding, cells = _coding(record, term)
    if names is not None and len(names) != len(levels):
        raise FormulaError(f"factor_labels needs one name for each of {listing(levels)}.")
    levels, pairs = list(levels if names is None else names), [*combinations(range(len(levels)), 2)]
    contrasts = np.kron(np.eye(len(cells)), np.array([coding[b] - coding[a] for a, b in pairs]))
    linked = where_tested(estimates)
    form = "{}-{}" if linked is estimates else "log({}/{})"
    labels = [in_cell(form.format(levels[b], levels[a]), cell) for cell in cells for a, b in pairs]
    tests = linked.t_test(contrasts)
    frame, pvalues = tests.summary_frame(xname=labels, alpha=alpha), np.ravel(tests.pvalue)
    for name in [method] if isinstance(method, str) else method:
        with np.errstate(divide="ignore"):
            reject, adjusted = multipletests(np.nan_to_num(pvalues, nan=1), alpha, name)[:2]
        frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
        frame[f"reject-{name}"] = reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


def _check_correction(name: str) -> None:
    if str(name).lower() not in multitest_alias:
        raise FormulaError(
            f"method={name!r} is not one of statsmodels' corrections, which are "
            f"{listing(multitest_methods_names, most=20)}. For Dunnett's method call "
            'contrasts(adjust="max-t"), and for Tukey\'s contrasts("pairwise", adjust="max-t").'
        )


def _coding(record: Record, term: str) -> Coding:
    estimates = reported(record)
    if not (by_cell := estimates.levels_by_cell()):
        if isinstance(record.findings, Derived):
            raise FormulaError(f"{term!r} has no levels to pair. Use marginal_means, with at=.")
        return *_in_regression(record, term), estimates.cells
    check_option("term_name", term, [by_cell[0].variable])
    places, arms = by_cell[0].places, labelling_of(record).arms
    if len(places) < 2:
        raise FormulaError(f"{term!r} has no levels to pair. Use marginal_means, with at=.")
    levels = arms.levels if arms else list(places)
    width = len(estimates.values) // len(by_cell)
    coding = np.array([np.arange(width) == places[level] for level in levels], dtype=float)
    return levels, coding, [each.cell for each in by_cell]


def _in_regression(record: Record, term: str) -> tuple[list[Any], Array]:
    encoding = predictor_for(record).encoding
    factors = {
        name: each[0]
        for name, each in zip(encoding.spans, encoding.terms, strict=True)
        if len(each) == 1 and encoding.memories[each[0]].levels is not None
    }
    if term not in factors:
        known = f"those are {listing(factors)}" if factors else "this model has none"
        raise FormulaError(
            f"term_name={term!r} must be a factor's own term, and {known}. For anything else, "
            "call t_test_pairwise on the result of marginal_means."
        )
    population, span = population_of(record), encoding.spans[term]
    factor = cast(
        Levels,
        Evaluator(population.table, MAIN).apply(factors[term], encoding.memories[factors[term]]),
    )
    codes, rows = np.unique(factor.codes, return_index=True)
    coding = np.zeros((len(rows), len(encoding.names)))
    coding[:, span] = population.design().columns[span, rows].T
    if record.predictor and record.predictor.family.is_categorical:  # by name, past any thresholds
        coding = coding @ np.equal.outer(encoding.names, record.names)
    return [factor.levels[code] for code in codes], coding


def equality_test(record: Record) -> ContrastResults:
    """That marginal effects are the same in every cell."""
    margins, linked = record.findings_as(Averages), where_tested(wald_results(record))
    if (count := len(margins.subgroups)) < 2:
        raise FormulaError(
            "This compares effects between subgroups, and there is nothing to compare. Pass by=; "
            "or, to test all the levels at once, use the fit's wald_test_terms()."
        )
    matrix = np.kron(np.eye(count)[1:] - np.eye(count)[0], np.eye(len(margins.items)))
    matrix = np.kron(np.eye(len(margins.cells) // count), matrix)  # within each level of a factor
    return wald_test_of_free_directions(linked, matrix)


def wald_test_of_free_directions(linked: WaldResults, matrix: Array) -> ContrastResults:
    """A Wald test, less the restrictions that hold in every sample.

    A model with few terms ties its effects together, and shares sum to one.
    """
    used = matrix.any(axis=0)
    if not np.isfinite(linked.bse[used]).all():
        return linked.wald_test(matrix)
    errors, cov = np.nan_to_num(linked.bse), np.nan_to_num(linked.cov_params())
    matrix = matrix / (np.abs(matrix) @ errors + 1e-150)[:, None]
    variances, directions = np.linalg.eigh(matrix @ cov @ matrix.T)
    free = directions.T[variances > NEGLIGIBLE] @ matrix
    if linked.has_design_df and len(matrix) > len(free) >= linked.df_resid_inference:
        free = matrix  # it is the design that has no more directions, so there is no test
    return linked.wald_test(free if len(free) else 0 * matrix)


def wald_test_in_words(test: ContrastResults) -> str:
    """Such as "chi2(2) = 3.10, p = 0.212"."""
    is_f = test.distribution == "F"
    name = f"F({test.df_num:g}, {test.df_denom:.4g})" if is_f else f"chi2({test.df_denom:g})"
    return f"{name} = {test.statistic:.2f}, {p_in_words(test.pvalue)}"


def with_equality_note(record: Record) -> Record:
    """Marginal effects, with a note on whether they differ between the cells."""
    margins = record.findings_as(Averages)
    if len(margins.subgroups) < 2 or record.cov_type == "none":
        return record
    across = " and ".join(margins.subgroups[0])
    with collected_warnings() as untestable:
        test = equality_test(record)
    if not margins.varies:
        note = (
            f"The model has no interaction of {margins.variable} with {across}, so it cannot "
            "show whether the effect differs. Add one to test that."
        )
    elif untestable:
        note = (
            f"Too few degrees of freedom remain to test that the effect is equal across {across}."
        )
    elif np.isnan(test.pvalue):
        note = f"The model makes the effect the same for every {across}."
    else:
        note = f"Test that the effect is equal across {across}: {wald_test_in_words(test)}."
    return replace(record, notes=[note, *record.notes])
