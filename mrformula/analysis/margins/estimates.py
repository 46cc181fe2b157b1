"""Marginal means and effects, as records of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.margins import averages
from mrformula.analysis.margins.averages import Averaged
from mrformula.analysis.margins.cells import At, By, Cell, Cells, Covariates, is_sampled
from mrformula.analysis.margins.population import design_slope
from mrformula.analysis.record import Averages, Record
from mrformula.errors import DataError, FormulaError
from mrformula.inference.covariance import covariance
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Reweightings
from mrformula.numerics.arrays import Array
from mrformula.problem.response import warn_of_ratio_of_logarithms
from mrformula.tasks.treatment.arms import Scale
from mrformula.tasks.treatment.task import ON_LOG_SCALE

FIXED = "The standard errors take the covariates as fixed"
SAMPLED = 'The standard errors include the sampling of the covariates (covariates="sampled").'
NEGLIGIBLE = 1e-16  # of a variance

# From the columns that are set and the draws of the coefficients, to a value for each item.
Averager = Callable[[Mapping[str, Any], Array], list[Averaged]]


class Margin:
    """Means or, with a scale, effects: a function of a fit's coefficients and its case weights."""

    def __init__(
        self,
        record: Record,
        variable: str,
        by: By,
        at: At,
        scale: Scale | None,
        covariates: Covariates | None,
    ) -> None:
        sampled = is_sampled(record, covariates)
        asked = Cells.of(record, variable, by, at, slopes=scale is not None, sampled=sampled)
        self._asked, self._source, name = asked, record, asked.variable.name
        at = {key: values for key, (_, values) in asked.at.items()}
        self._request = {
            "variable": name,
            "by": list(asked.subgroups[0]),
            "at": at if asked.levels is None else at | {name: asked.levels},
            "scale": scale,
            "covariates": "sampled" if sampled else "fixed",
        }
        self._layout = (
            _of_means(record, asked) if scale is None else _of_effects(record, asked, scale)
        )

    def record(self) -> Record:
        def reweightings() -> Reweightings | None:
            return covariance(Analysis.of(self._source).fit(), Runner()).reweightings

        return self.of(self._source, reweightings)

    def of(self, record: Record, reweightings: Callable[[], Reweightings | None]) -> Record:
        """For the fit, or for other estimates of the same model, such as under a shift."""
        asked, layout = self._asked, self._layout
        cells, values, jacobian, influence = _evaluate(record, asked, layout.average)
        names = [label(title, cell) for cell in cells for title in layout.titles]
        varies = len(record.quantiles) > 1 or asked.interacts_with(list(cells[0]))
        found = replace(layout.findings, cells=cells, varies=varies, request=self._request)
        result = derived(record, layout.title, names, values, jacobian, found, layout.notes)
        matters = (influence**2).sum(axis=1) > NEGLIGIBLE * np.diag(result.cov)
        if matters.any() and (moved := reweightings()):
            shares = np.repeat(asked.groups.shares, len(layout.titles), axis=0)
            own = moved.of_means(influence, np.tile(shares, (len(names) // len(shares), 1)))
            result = _with_changes(result, moved, jacobian @ moved.changes, own)
        source = None if record.pooled else self._source
        return replace(result, proportions=layout.are_proportions, source=source)


def _with_changes(record: Record, moved: Reweightings, through_fit: Array, own: Array) -> Record:
    """The record once the averages move by `own` too, under the same reweightings as the fit."""
    cov = record.cov + moved.variance(through_fit + own) - moved.variance(through_fit)
    draws = record.replicates
    is_paired = draws is not None and draws.shape == own.T.shape
    return replace(record, cov=cov, replicates=draws + own.T if is_paired else None)


@dataclass(frozen=True)
class _Layout:
    title: str
    titles: list[str]  # of the items in each cell
    average: Averager
    findings: Averages
    notes: list[str]
    are_proportions: bool = False


def _of_means(record: Record, asked: Cells) -> _Layout:
    name, levels = asked.variable.name, asked.levels or []
    quantity = "quantile" if record.quantiles else "mean"
    note = (
        f"Each value is the average {_predicted(record)} when {name} is set to that level in every "
        f"row. {_averaged_over(asked)}"
    )
    return _Layout(
        "Marginal Means",
        [f"{name}={_shown(level)}" for level in levels],
        _means(asked),
        Averages(name, quantity, levels, [], fixed=asked.fixed),
        [note, *asked.notes],
        asked.population.predictor.family.name == "binomial" or record.proportions,
    )


def _of_effects(record: Record, asked: Cells, scale: Scale) -> _Layout:
    name, quantity = asked.variable.name, scale.replace("-", " ")
    predicted = _predicted(record)
    if asked.levels is None:
        reference, items, titles, average = None, [name], [name], _slope(asked, scale)
        quantity = "slope" if scale == "difference" else quantity
        note = f"Each value is the {quantity} of the average {predicted}, per unit of {name}. "
    else:
        reference, *items = asked.levels
        if not items:
            raise FormulaError(f"at= leaves {name!r} one level. List at least two to contrast.")
        titles = [f"{name}={_shown(level)} vs {_shown(reference)}" for level in items]
        average = _contrasts(asked, scale)
        note = (
            f"Each value compares the average {predicted} when {name} is set to one level in every "
            f"row with the average when it is set to {_shown(reference)}. "
        )
    notes = [note + _averaged_over(asked), *asked.notes]
    if scale != "difference":
        notes += [ON_LOG_SCALE, *warn_of_ratio_of_logarithms(record.response)]
    found = Averages(name, quantity, items, [], scale, reference, fixed=asked.fixed)
    return _Layout("Marginal Effects", titles, average, found, notes)


def label(title: str, cell: Cell) -> str:
    parts = (f"{name}={_shown(value)}" for name, value in cell.items())
    return ", ".join(filter(None, [title, *parts]))


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _predicted(record: Record) -> str:
    return "predicted quantile" if record.quantiles else "prediction"


def _averaged_over(asked: Cells) -> str:
    within = ", within each subgroup" if asked.subgroups[0] else ""
    errors = SAMPLED if asked.groups.are_sampled else f'{FIXED} (covariates="fixed").'
    if asked.population.completion and not asked.groups.are_sampled:
        errors += ' Some are missing, and covariates="sampled" adds the error of estimating them.'
    return f"The average is over {asked.population.description}{within}. {errors}"


def _means(asked: Cells) -> Averager:
    population, variable = asked.population, asked.variable

    def average(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        every = ({**settings, variable.name: variable.filled(x)} for x in asked.levels or [])
        designs = (population.given(columns).design(columns) for columns in every)
        family = population.predictor.family
        return [averages.mean_of(family, design, draws, asked.groups) for design in designs]

    return average


def _contrasts(asked: Cells, scale: Scale) -> Averager:
    def average(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        first, *others = (averages.on_scale(x, scale) for x in _means(asked)(settings, draws))
        return [each - first for each in others]

    return average


def _slope(asked: Cells, scale: Scale) -> Averager:
    name, family = asked.variable.name, asked.population.predictor.family

    def average(settings: Mapping[str, Any], draws: Array) -> list[Averaged]:
        population = asked.population.given({k: v for k, v in settings.items() if k != name})
        design = population.design(settings)
        change = design_slope(population, name, settings)
        slope = averages.slope_of(family, design, change, draws, asked.groups)
        mean = averages.mean_of(family, design, draws, asked.groups)
        return [averages.slope_on_scale(slope, mean, scale)]

    return average


def draws_of(record: Record) -> Array:
    """The estimates, and below them any bootstrap replicates."""
    more = [] if record.replicates is None else [record.replicates]
    return np.vstack([record.params, *more])


def blocks_of(record: Record) -> Iterator[tuple[Cell, Array]]:
    """Each quantile's label, and the matrix that picks its coefficients from all."""
    count = max(len(record.quantiles), 1)
    for number, picks in enumerate(np.split(np.eye(len(record.params)), count)):
        yield {"q": record.quantiles[number]} if count > 1 else {}, picks


def _evaluate(
    record: Record, asked: Cells, average: Averager
) -> tuple[list[Cell], Array, Array, Array]:
    """The cells and, for each item in each, the values (draws, p), Jacobian and rows' influence."""
    cells, values, jacobian, influence, draws = [], [], [], [], draws_of(record)
    for quantile, picks in blocks_of(record):
        for setting, columns in asked.settings():
            with np.errstate(all="ignore"):  # `derived` checks the outcome
                items = average(columns, draws @ picks.T)
            for number, subgroup in enumerate(asked.subgroups):
                cells.append(quantile | setting | subgroup)
                values += [item.values[:, number] for item in items]
                jacobian += [item.jacobian[number, : len(picks)] @ picks for item in items]
                influence += [item.jacobian[number, len(picks) :] for item in items]
    return cells, np.column_stack(values), np.array(jacobian), np.array(influence)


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
        assumption=None,
    )
