"""Marginal means and effects, as records of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mrformula.analysis.margins import averages
from mrformula.analysis.margins.averages import Averaged
from mrformula.analysis.margins.cells import At, By, Cell, Cells
from mrformula.analysis.margins.population import design_slope
from mrformula.analysis.record import Averages, Record
from mrformula.errors import DataError, FormulaError, check_option
from mrformula.numerics.arrays import Array
from mrformula.problem.response import warn_of_ratio_of_logarithms
from mrformula.tasks.treatment.arms import Scale
from mrformula.tasks.treatment.task import ON_LOG_SCALE

FIXED = "The standard errors take the covariates' distribution as fixed."

# From the columns that are set and the draws of the coefficients, to a value for each item.
Measure = Callable[[Mapping[str, Any], Array], list[Averaged]]


def means_record(record: Record, name: str, by: By, at: At) -> Record:
    asked = Cells.of(record, name, by, at, slopes=False)
    name, levels = asked.variable.name, asked.levels or []
    cells, values, jacobian = _evaluate(record, asked, _means(asked))
    quantity = "quantile" if record.quantiles else "mean"
    found = Averages(name, quantity, levels, cells, fixed=asked.fixed)
    note = (
        f"Each value is the average {_predicted(record)} when {name} is set to that level in every "
        f"row. {_averaged_over(asked)}"
    )
    names = [label(f"{name}={_shown(level)}", cell) for cell in cells for level in levels]
    result = derived(record, "Marginal Means", names, values, jacobian, found, [note, *asked.notes])
    is_binomial = asked.population.predictor.family.name == "binomial"
    return replace(result, proportions=is_binomial or record.proportions)


def effects_record(record: Record, name: str, by: By, at: At, scale: Scale) -> Record:
    check_option("scale", scale, ("difference", "ratio", "odds-ratio"))
    asked = Cells.of(record, name, by, at, slopes=True)
    name, quantity = asked.variable.name, scale.replace("-", " ")
    predicted = _predicted(record)
    if asked.levels is None:
        reference, items, titles, measure = None, [name], [name], _slope(asked, scale)
        quantity = "slope" if scale == "difference" else quantity
        note = f"Each value is the {quantity} of the average {predicted}, per unit of {name}. "
    else:
        reference, *items = asked.levels
        if not items:
            raise FormulaError(f"at= leaves {name!r} one level. List at least two to contrast.")
        titles = [f"{name}={_shown(level)} vs {_shown(reference)}" for level in items]
        measure = _contrasts(asked, scale)
        note = (
            f"Each value compares the average {predicted} when {name} is set to one level in every "
            f"row with the average when it is set to {_shown(reference)}. "
        )
    cells, values, jacobian = _evaluate(record, asked, measure)
    varies = len(record.quantiles) > 1 or asked.interacts_with(list(cells[0]))
    found = Averages(name, quantity, items, cells, scale, reference, varies, asked.fixed)
    notes = [note + _averaged_over(asked), *asked.notes]
    if scale != "difference":
        notes += [ON_LOG_SCALE, *warn_of_ratio_of_logarithms(record.response)]
    names = [label(title, cell) for cell in cells for title in titles]
    return derived(record, "Marginal Effects", names, values, jacobian, found, notes)


def label(title: str, cell: Cell) -> str:
    parts = (f"{name}={_shown(value)}" for name, value in cell.items())
    return ", ".join(filter(None, [title, *parts]))


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _predicted(record: Record) -> str:
    return "predicted quantile" if record.quantiles else "prediction"


def _averaged_over(asked: Cells) -> str:
    within = ", within each subgroup" if asked.subgroups[0] else ""
    return f"The average is over {asked.population.description}{within}. {FIXED}"


def _means(asked: Cells) -> Measure:
    population, variable = asked.population, asked.variable

    def measure(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        columns = ({**settings, variable.name: variable.filled(x)} for x in asked.levels or [])
        designs, family = map(population.design, columns), population.predictor.family
        return [averages.mean_of(family, design, draws, asked.groups) for design in designs]

    return measure


def _contrasts(asked: Cells, scale: Scale) -> Measure:
    def measure(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        first, *others = (averages.on_scale(x, scale) for x in _means(asked)(settings, draws))
        return [each - first for each in others]

    return measure


def _slope(asked: Cells, scale: Scale) -> Measure:
    population, name = asked.population, asked.variable.name
    family = population.predictor.family

    def measure(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        design = population.design(settings)
        change = design_slope(population, name, settings)
        slope = averages.slope_of(family, design, change, draws, asked.groups)
        mean = averages.mean_of(family, design, draws, asked.groups)
        return [averages.slope_on_scale(slope, mean, scale)]

    return measure


def draws_of(record: Record) -> Array:
    """The estimates, and below them any bootstrap replicates."""
    more = [] if record.replicates is None else [record.replicates]
    return np.vstack([record.params, *more])


def blocks_of(record: Record) -> Iterator[tuple[Cell, Array]]:
    """Each quantile's label, and the matrix that picks its coefficients from all."""
    count = max(len(record.quantiles), 1)
    for number, picks in enumerate(np.split(np.eye(len(record.params)), count)):
        yield {"q": record.quantiles[number]} if count > 1 else {}, picks


def _evaluate(record: Record, asked: Cells, measure: Measure) -> tuple[list[Cell], Array, Array]:
    """The cells, and the values (draws, p) and Jacobian of each item within each."""
    cells, values, jacobian, draws = [], [], [], draws_of(record)
    for quantile, picks in blocks_of(record):
        for setting, columns in asked.settings():
            with np.errstate(all="ignore"):  # `derived` checks the outcome
                items = measure(columns, draws @ picks.T)
            for number, subgroup in enumerate(asked.subgroups):
                cells.append(quantile | setting | subgroup)
                values += [item.values[:, number] for item in items]
                jacobian += [item.jacobian[number] @ picks for item in items]
    return cells, np.column_stack(values), np.array(jacobian)


def derived(
    record: Record,
    title: str,
    names: list[str],
    values: Array,
    jacobian: Array,
    findings: Averages,
    notes: list[str],
) -> Record:
    """The record of a function of the coefficients, by the delta method."""
    if not (np.isfinite(values[0]).all() and np.isfinite(jacobian).all()):
        raise DataError(
            "The model predicts no finite mean for some rows at these values. Set values nearer "
            "the data's, or fit with the log link."
        )
    pooled = record.pooled and replace(record.pooled.combined(jacobian), params=values[0])
    return replace(
        record,
        title=title,
        names=names,
        params=values[0],
        cov=jacobian @ record.cov @ jacobian.T,
        replicates=None if record.replicates is None else values[1:],
        pooled=pooled,
        proportions=False,
        findings=findings,
        notes=[*notes, *(note for note in record.notes if note != ON_LOG_SCALE)],
        tables={name: table for name, table in record.tables.items() if name == "patterns"},
        task=None,
        spec=None,
        predictor=None,
        rows=None,
        inputs=None,
    )
