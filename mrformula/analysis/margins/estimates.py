"""Marginal means and effects, as records of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from mrformula.analysis.estimates.reported import derived, estimated, labelling_of
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.follow_ups import Derivation, Derived
from mrformula.analysis.grouping import By
from mrformula.analysis.margins import averages
from mrformula.analysis.margins.averages import Averaged
from mrformula.analysis.margins.cells import At, Cells, Covariates, is_sampled
from mrformula.analysis.margins.means import MeanFunction, mean_functions
from mrformula.analysis.margins.population import design_slope
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError
from mrformula.inference.covariance import covariance
from mrformula.inference.estimates import Estimates
from mrformula.inference.labels import ArmEstimate, Cell, Label, in_cell, level_title, written
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Reweightings
from mrformula.inference.scales import DIFFERENCE, SCALES, ContrastScale, Scale
from mrformula.numerics.arrays import Array
from mrformula.problem.response import warn_of_ratio_of_logarithms
from mrformula.tasks.findings import Labelling

FIXED = "The standard errors take the covariates as fixed"
SAMPLED = 'The standard errors include the sampling of the covariates (covariates="sampled").'
NEGLIGIBLE = 1e-16  # of a variance
# From what is predicted, the columns that are set and the draws, to each item's value.
Averager = Callable[[MeanFunction, Mapping[str, Any], Array], list[Averaged]]


@dataclass(frozen=True)
class Averages(Derived):
    """The layout of marginal means or effects: each of `items` within each of `cells`.

    On a ratio scale the record's parameters are logarithms.
    """

    tag, limits = "averages", ("Margins",)

    variable: str
    quantity: str  # what each parameter is, in a word or two
    items: list[Any]  # the variable's levels, their contrasts, or its slope
    cells: list[Cell]  # the subgroup, and the values that other variables are set to
    scale: str = "difference"
    reference: Any = None  # the level that the others are contrasted with
    varies: bool = True  # whether the model has a term that lets an effect differ between cells
    fixed: Cell = field(default_factory=dict)  # what `at` gives one value in every cell
    request: dict[str, Any] = field(default_factory=dict)  # the arguments that make it again
    settings: Cell = field(default_factory=dict)  # of the fit
    # For each parameter: the mean and count of its level and, for a contrast, of its reference.
    arms: list[tuple[ArmEstimate, ...]] = field(default_factory=list)
    level_key: str = ""  # in the cells, where these are the probabilities of a factor's levels
    is_ordered: bool = False  # that factor
    compares: str = ""  # for contrasts, the units of the levels' own means

    @property
    def has_levels(self) -> bool:
        return self.reference is not None or self.quantity in ("mean", "quantile")

    @property
    def subgroups(self) -> list[Cell]:
        """The cells that effects are compared across, which a factor's levels are not."""
        first = self.cells[0].get(self.level_key)
        return [
            {key: value for key, value in cell.items() if key != self.level_key}
            for cell in self.cells
            if cell.get(self.level_key) == first
        ]

    def labelling(self, names: list[str]) -> Labelling:
        labels, arms = [], self.arms or [()] * len(names)
        places = product(self.cells, self.items)
        for name, (cell, item), sides in zip(names, places, arms, strict=True):
            label = Label(name, self.quantity, variable=self.variable, cell=cell)
            if self.level_key and self.scale == DIFFERENCE.name:
                is_ranked = self.is_ordered and self.quantity == "mean"
                label = replace(label, share_of=self.level_key, is_ranked=is_ranked)
            if self.reference is not None:
                label = replace(
                    label, level=item, reference=self.reference, arms=sides, compares=self.compares
                )
            elif self.has_levels:
                label = replace(label, level=item, count=sides[0].count if sides else None)
            labels.append(label)
        return Labelling(
            labels, self.scale, settings=self.settings, fixed=self.fixed, heading=self.quantity
        )

    def columns(self) -> list[str]:
        return [self.request["variable"], *self.request["by"], *self.request["at"]]

    def derivation(self, source: Record) -> Derivation:
        return Margin(source, **self.request).of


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
        reference: object = None,
    ) -> None:
        sampled = is_sampled(record, covariates)
        asked = Cells.of(record, variable, by, at, slopes=scale is not None, sampled=sampled)
        asked = asked if reference is None else asked.against(reference)
        self._asked, name = asked, asked.variable.name
        at = {key: values for key, (_, values) in asked.at.items()}
        self._request = {
            "variable": name,
            "by": list(asked.subgroups[0]),
            "at": at if asked.levels is None else at | {name: asked.levels},
            "scale": scale,
            "covariates": "sampled" if sampled else "fixed",
        }
        self._plan = (
            _of_means(record, asked) if scale is None else _of_effects(record, asked, SCALES[scale])
        )

    def of(self, record: Record) -> Record:
        """For the fit, or for other estimates of the same model, such as under a shift."""
        asked, plan, coefficients = self._asked, self._plan, estimated(record)
        averaged = _evaluate(coefficients, mean_functions(record), asked, plan.average)
        predictor = asked.population.predictor
        findings = replace(
            plan.findings,
            cells=averaged.cells,
            varies=len(record.quantiles) > 1 or asked.interacts_with(list(averaged.cells[0])),
            request=self._request,
            settings=labelling_of(record).settings,
            arms=averaged.arms,
            level_key=predictor.level_key if predictor.levels else "",
            is_ordered=predictor.is_ordered,
        )
        names = [in_cell(title, cell) for cell in averaged.cells for title in plan.titles]
        labels = findings.labelling(names).labels
        margins = through_jacobian(coefficients, averaged.values, averaged.jacobian, labels)
        if ((averaged.influence**2).sum(axis=1) > NEGLIGIBLE * margins.errors**2).any():
            moved = record.reweightings or _reweightings_of(record)
            margins = replace(margins, reweightings=moved and moved.combined(averaged.jacobian))
            shares = np.repeat(asked.groups.shares, len(plan.titles), axis=0)
            margins = _with_sampling(margins, averaged.influence, shares)
        if record.reweightings is None:  # only a caller who gave them has a use for them
            margins = replace(margins, reweightings=None)
        made = derived(record, margins, findings, plan.title, plan.notes)
        return replace(made, proportions=plan.are_proportions)


def _reweightings_of(record: Record) -> Reweightings | None:
    return covariance(Analysis.of(record).fit(), Runner()).reweightings


def through_jacobian(
    coefficients: Estimates, values: Array, jacobian: Array, labels: list[Label]
) -> Estimates:
    """The estimates of a function, from its `values` at each draw and its Jacobian."""
    if not (np.isfinite(values[0]).all() and np.isfinite(jacobian).all()):
        raise DataError(
            "The model predicts no finite mean for some rows at these values. Set values nearer "
            "the data's, or fit with another link."
        )
    return coefficients.transform(lambda _: (values, jacobian), labels)


def _with_sampling(margins: Estimates, influence: Array, shares: Array) -> Estimates:
    """The margins once their averages move too, under the same reweightings as the fit."""
    if (moved := margins.reweightings) is None:
        return margins
    of_averages = moved.of_means(influence, np.tile(shares, (len(influence) // len(shares), 1)))
    changes, draws = moved.changes + of_averages, margins.draws
    is_paired = draws is not None and draws.shape == of_averages.T.shape
    return replace(
        margins,
        covariance=margins.covariance + moved.variance(changes) - moved.variance(moved.changes),
        draws=draws + of_averages.T if is_paired else None,
        reweightings=replace(moved, changes=changes),
    )


@dataclass(frozen=True)
class _Plan:
    title: str
    titles: list[str]  # of the items in each cell
    average: Averager
    findings: Averages
    notes: list[str]
    are_proportions: bool = False


def _of_means(record: Record, asked: Cells) -> _Plan:
    name, levels = asked.variable.name, asked.levels or []
    quantity = "quantile" if record.quantiles else "mean"
    note = (
        f"Each value is the average {_predicted(record)} when {name} is set to that level in every "
        f"row. {_averaged_over(record, asked)}"
    )
    return _Plan(
        "Marginal Means",
        [level_title(name, level) for level in levels],
        _means(asked),
        Averages(name, quantity, levels, [], fixed=asked.fixed),
        [note, *asked.notes],
        _are_proportions(record, asked),
    )


def _are_proportions(record: Record, asked: Cells) -> bool:
    return asked.population.predictor.family.gives_probabilities or record.proportions


def _of_effects(record: Record, asked: Cells, scale: ContrastScale) -> _Plan:
    name, quantity = asked.variable.name, scale.name.replace("-", " ")
    predicted = _predicted(record)
    if asked.levels is None:
        reference, items, titles, average = None, [name], [name], _slope(asked, scale)
        quantity = "slope" if scale == DIFFERENCE else quantity
        note = f"Each value is the {quantity} of the average {predicted}, per unit of {name}. "
    else:
        reference, *items = asked.levels
        if not items:
            raise FormulaError(f"at= leaves {name!r} one level. List at least two to contrast.")
        titles = [level_title(name, level, reference) for level in items]
        average = _contrasts(asked, scale)
        note = (
            f"Each value compares the average {predicted} when {name} is set to one level in every "
            f"row with the average when it is set to {written(reference)}. "
        )
    notes = [note + _averaged_over(record, asked), *asked.notes]
    if scale.is_ratio:
        notes += warn_of_ratio_of_logarithms(record.response, record.log_base)
    findings = Averages(
        variable=name,
        quantity=quantity,
        items=items,
        cells=[],
        scale=scale.name,
        reference=reference,
        fixed=asked.fixed,
        compares="proportion" if _are_proportions(record, asked) else "mean",
    )
    return _Plan("Marginal Effects", titles, average, findings, notes)


def _predicted(record: Record) -> str:
    if record.predictor and record.predictor.levels:
        return "probability of a level of the response"
    return "predicted quantile" if record.quantiles else "prediction"


def _averaged_over(record: Record, asked: Cells) -> str:
    if labelling_of(record).arms:  # whose means are averages already, over rows that move
        return (
            "These are the arms' own estimates, for the fit's population. Their standard errors "
            "include the sampling of the covariates, whatever covariates= says."
        )
    within = ", within each subgroup" if asked.subgroups[0] else ""
    errors = SAMPLED if asked.groups.are_sampled else f'{FIXED} (covariates="fixed").'
    if asked.population.completion and not asked.groups.are_sampled:
        errors += ' Some are missing, and covariates="sampled" adds the error of estimating them.'
    return f"The average is over {asked.population.description}{within}. {errors}"


def _means(asked: Cells) -> Averager:
    population, variable = asked.population, asked.variable

    def average(
        function: MeanFunction, settings: Mapping[str, Any], draws: Array
    ) -> list[Averaged]:
        every = ({**settings, variable.name: variable.filled(x)} for x in asked.levels or [])
        designs = (population.given(columns).design(columns) for columns in every)
        return [averages.mean_of(function, design, draws, asked.groups) for design in designs]

    return average


def _contrasts(asked: Cells, scale: ContrastScale) -> Averager:
    def average(
        function: MeanFunction, settings: Mapping[str, Any], draws: Array
    ) -> list[Averaged]:
        means = _means(asked)(function, settings, draws)
        first, *others = (averages.on_scale(x, scale) for x in means)
        return [replace(each - first, means=(each.means[0], first.means[0])) for each in others]

    return average


def _slope(asked: Cells, scale: ContrastScale) -> Averager:
    name = asked.variable.name

    def average(
        function: MeanFunction, settings: Mapping[str, Any], draws: Array
    ) -> list[Averaged]:
        population = asked.population.given({k: v for k, v in settings.items() if k != name})
        design = population.design(settings)
        change = design_slope(population, name, settings)
        slope = averages.slope_of(function, design, change, draws, asked.groups)
        mean = averages.mean_of(function, design, draws, asked.groups)
        return [averages.slope_on_scale(slope, mean, scale)]

    return average


@dataclass(frozen=True)
class _Evaluated:
    """The cells and, for each item in each, what `Averaged` holds."""

    cells: list[Cell]
    values: Array  # (draws, items)
    jacobian: Array
    influence: Array  # of the rows on the averages
    arms: list[tuple[ArmEstimate, ...]]


def _evaluate(
    coefficients: Estimates, functions: list[MeanFunction], asked: Cells, average: Averager
) -> _Evaluated:
    cells, values, jacobian, influence, arms = [], [], [], [], []
    for function in functions:
        picks = np.eye(len(coefficients.values))[function.places]
        for setting, columns in asked.settings():
            with np.errstate(all="ignore"):  # `through_jacobian` checks the outcome
                items = average(function, columns, coefficients.with_draws @ picks.T)
            for number, subgroup in enumerate(asked.subgroups):
                cells.append(function.cell | setting | subgroup)
                values += [item.values[:, number] for item in items]
                jacobian += [item.jacobian[number, : len(picks)] @ picks for item in items]
                influence += [item.jacobian[number, len(picks) :] for item in items]
                arms += _arms(items, asked.counts[number], number)
    return _Evaluated(cells, np.column_stack(values), np.array(jacobian), np.array(influence), arms)


def _arms(
    items: list[Averaged], counts: list[int | None], group: int
) -> list[tuple[ArmEstimate, ...]]:
    """Each item's level and any reference, in one subgroup. Contrasts are with the first level."""
    arms = []
    for place, item in enumerate(items):
        levels = [place + 1, 0] if len(item.means) == 2 else [place] * len(item.means)
        pairs = zip(item.means, levels, strict=True)
        arms.append(tuple(ArmEstimate(float(mean[group]), counts[level]) for mean, level in pairs))
    return arms
