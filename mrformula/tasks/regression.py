"""A regression, or a mean, whose response or covariates may be missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from mrformula.formula.parsing import parse
from mrformula.methods.base import Method, Use
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import ALL
from mrformula.numerics.dual import Rowwise, times
from mrformula.numerics.families import GAUSSIAN, Family
from mrformula.problem.builder import MAIN, Builder, Setting
from mrformula.problem.compiled import Compiled
from mrformula.problem.gaps import Needs
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem, Step
from mrformula.problem.response import check_range, response_variables
from mrformula.problem.roles import Reader
from mrformula.problem.rows import select_rows
from mrformula.problem.specification import Missing, Specification
from mrformula.solving.equation import Equation, Estimate
from mrformula.solving.fit import Fit
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.shifts import MissingMeans, Shift, shifted_means
from mrformula.solving.solver import MAIN_MODEL, Output, Solver
from mrformula.tasks.base import Report, Task
from mrformula.tasks.covariates.chains import read_chains
from mrformula.tasks.covariates.estimating import (
    check_shiftable,
    respondents_mean,
    shifted_outputs,
    with_expectations,
)
from mrformula.tasks.covariates.incomplete import (
    incomplete_variables,
    main_on_complete_rows,
    with_chains,
)
from mrformula.tasks.covariates.joint import CovariateProblem
from mrformula.tasks.missing_means import missing_means, predicted


@dataclass(frozen=True)
class Regression(Task[Problem, Estimate]):
    name, title, has_link = "glm", "Regression with Missing Data", True
    missing: ClassVar[tuple[Missing, ...]] = (*Task.missing, "model")

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("regressions",)

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        family = spec.family if self.has_link else GAUSSIAN
        return compile_regression(spec, inputs, family, can_model="model" in self.missing)

    def estimate(self, problem: Problem, method: Method, solver: Solver) -> Estimate:
        if not problem.step.has_gaps:
            return solve(problem, Equation(), solver)
        step = method.fit_step(problem, problem.step, solver)
        if not isinstance(problem, CovariateProblem):
            return solve(problem, method.equation(step, solver), solver, step)
        (step,) = with_expectations(problem, step, solver)
        estimate = solve(problem, method.equation(step, solver), solver)
        shifted = partial(shifted_outputs, problem, method, step, solver, estimate.outputs[0].stage)
        return replace(estimate, shifted=shifted, missing_means=partial(respondents_mean, problem))

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        return report_regression(compiled, fit)

    def for_shifts(self, compiled: Compiled) -> Problem:
        if compiled.modelled:
            check_shiftable(compiled)
        return compiled.problem


@dataclass(frozen=True)
class Mean(Regression):
    name, title, has_link, missing = "mean", "Mean with Missing Data", False, Task.missing

    @property
    def needs(self) -> tuple[Use, ...]:
        return ("means",)

    @property
    def units(self) -> str:
        return "mean"

    @property
    def limits(self) -> tuple[str, ...]:
        return ("A mean",)

    def report(self, compiled: Compiled, fit: Fit) -> Report:
        return replace(super().report(compiled, fit), names=["mean"])


def report_regression(compiled: Compiled, fit: Fit) -> Report:
    main = fit.problem.main
    coef = np.vstack([output.stage.coef for output in fit.estimate.outputs])
    with np.errstate(all="ignore"):
        fitted = main.fitted(coef).reshape(-1, fit.problem.length)
    has_gaps = any(step.has_gaps for step in fit.problem.steps)
    notes = [] if has_gaps else ["Nothing is missing, so no row needs reweighting."]
    labels = main.labels(compiled.encoding.names, fit.problem.categories)
    return Report([label.name for label in labels], fitted, notes)


def solve(
    problem: Problem, equation: Equation, solver: Solver, step: FittedStep | None = None
) -> Estimate:
    """sum_i w_i U(y_i, x_i) = 0 over the observed rows, or unweighted over completed ones."""
    y: Rowwise = problem.response
    rows, weights = problem.step.observed, equation.weights
    if equation.prediction is not None:
        y, rows, weights = equation.completed(y), problem.step.at_risk, None
    fit = solver.glm(problem.main, y, rows, weights, subject=MAIN_MODEL)
    outputs = [Output(fit.stage, problem.main.to_reported(problem.to_original))]

    @cache
    def completed() -> Rowwise:
        within = problem.step.is_observed if equation.prediction is None else 1.0
        return fit.mean + times((y - fit.mean) * within, weights)

    @cache
    def at_random() -> MissingMeans:
        assert step is not None, "a task that allows shifts passes its step"
        implied, design = completed() - problem.y, problem.main.basis
        return missing_means(solver, predicted(step, solver), implied, step.is_missing, design)

    def shifted(shift: Shift) -> list[Output]:
        # Refitting on every row's fitted mean keeps the shift right when only an outcome model
        # is, and the weights therefore do not reproduce X'X.
        response = completed() + shift.on(ALL, outputs, at_random) * problem.step.is_missing
        refit = solver.glm(problem.main, response, subject=MAIN_MODEL)
        return [Output(refit.stage, problem.to_original)]

    to_report = equation.implied_weights if equation.weights is None else equation.weights
    return Estimate(
        outputs,
        [to_report],
        shifted=shifted,
        missing_means=lambda shift: shifted_means(shift, ALL, outputs, at_random()),
    )


def compile_regression(
    spec: Specification,
    inputs: Inputs,
    family: Family,
    also: Mapping[str, Sequence[str]] | None = None,
    *,
    can_model: bool = False,
) -> Compiled:
    """`also` names other columns that must be complete, by the argument that needs them."""
    table = inputs.table()
    main = parse(spec.formula, table.names)
    responses = response_variables(main, table)
    modelled = incomplete_variables(spec, main, responses, table)
    reader = Reader(table, main.without(modelled), spec.family, modelled or responses)
    propensity = reader.read_all(spec, "propensity")
    outcome = [] if modelled else reader.read_all(spec, "outcome")
    chains = read_chains(reader, main, spec, modelled) if modelled else []
    balance = reader.read_balance(spec.balance)

    parsed = [*propensity, *outcome, *(link for chain in chains for link in chain)]
    method = METHODS[spec.method]
    can_model = can_model and method.adjusts and "missing covariates" in method.uses
    needs = Needs(main, parsed, balance, (*responses, *modelled), also or {}, can_model)
    rows = select_rows(table, inputs, needs, spec.missing)
    response = rows.response(main, spec.family)
    is_complete = ~np.any([np.isnan(response.values), *map(rows.table.gaps, modelled)], axis=0)
    order = np.argsort(~is_complete, kind="stable")
    length, complete = len(order), slice(0, int(is_complete.sum()))

    builder = Builder(rows, order, response, spec.engine)
    check_range(response, family, rows.table, "The main model")
    if modelled:
        built = main_on_complete_rows(builder, main, modelled, is_complete)
    else:
        built = builder.build(main, MAIN)
        builder.refuse_levels_without_respondents(main, MAIN, is_complete)
    linear, rotation = builder.main(built, family, complete)
    for each in (*propensity, *outcome):
        if each.formula is not None:
            builder.build(each.formula, each.label)
            builder.refuse_levels_without_respondents(each.formula, each.label, is_complete)
    sample = Step(
        slice(0, length),
        complete,
        length,
        [builder.working_model(each, Setting(ALL, ALL)) for each in propensity],
        [builder.working_model(each, Setting(complete, ALL)) for each in outcome],
    )
    problem = Problem(
        spec=spec,
        y=np.where(is_complete, response.values, 0.0)[order],
        sampling=rows.sampling.take(order),
        main=linear,
        to_original=rotation.to_original,
        categories=response.categories.levels if response.categories else (),
        steps=[sample],
        balance=builder.balance_columns(balance),
    )
    variables = [name for name in needs.variables if name not in responses]
    compiled = Compiled(
        problem=problem,
        rows=rows,
        order=order,
        response=response,
        response_variables=responses,
        variables=variables,
        to_balance=variables,
        encoding=built.encoding,
        factors=builder.factors,
        modelled=modelled,
    )
    return with_chains(compiled, builder, main, chains) if modelled else compiled
