"""Drawing the donors of an imputation, and pooling a regression over its completed data sets."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from mrformula.analysis.diagnostics.fitted_candidates import FittedCandidates
from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.candidates import candidates_table
from mrformula.analysis.fitting.cautions import about_columns, about_gaps, about_models
from mrformula.analysis.fitting.run import predictor_of
from mrformula.analysis.record import Record, pooled_record
from mrformula.errors import ConvergenceError, DataError, InferenceWarning, listing, warn
from mrformula.formula.logarithms import log_base_of_response
from mrformula.formula.parsing import parse
from mrformula.inference.parallel import Runner
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import find_rotation
from mrformula.numerics.families import FAMILIES, Family
from mrformula.numerics.glm import Linear
from mrformula.problem.candidates import STAGES
from mrformula.problem.gaps import MAIN
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.response import read_response, response_of
from mrformula.problem.specification import Specification
from mrformula.progress import progress_bar
from mrformula.solving.solver import MAIN_MODEL, Solver
from mrformula.tasks.imputation import Donors, Imputation, Imputer, donor_groups, imputed_column
from mrformula.tasks.regression import Regression


def impute(
    task: Imputation,
    spec: Specification,
    frame: pd.DataFrame,
    count: int,
    sizes: Sequence[int],
    outcome_weight: float,
    runner: Runner,
) -> tuple[Record, pd.DataFrame, str, Array, Array]:
    """Draw the donors, and keep those of the neighbourhood size with the least variance."""
    with progress_bar("fitting", runner.progress):
        compiled = task.compile(spec, Inputs.capture(frame, spec.formulas))
        problem, column = compiled.problem, imputed_column(compiled, task.by)
        n_complete = problem.step.observed.stop
        if min(sizes) > n_complete:
            raise DataError(
                f"neighbors={min(sizes)} is more than the {n_complete} donors. Use fewer."
            )
        imputer, log = Imputer.prepare(problem, outcome_weight, donor_groups(compiled, task.by))
        seeds = np.random.SeedSequence(spec.seed).spawn(count)
        draws = runner.map(partial(imputer.draw, sizes), seeds, description="imputation")
    means = [_pooled_mean(problem, [donors[k] for donors, _ in draws]) for k in range(len(sizes))]
    best = int(np.argmin([pooled.total[0, 0] for pooled in means]))

    cautions = [*about_columns(compiled), *about_gaps(compiled), *about_models(log)]
    if redraws := sum(redraws for _, redraws in draws):
        message = f"{redraws} resamples were drawn again because a candidate failed in them."
        cautions.append((f"{message} Simplify the candidates.", InferenceWarning))
    for message, category in cautions:
        warn(message, category)
    matching = f"Donors are drawn from {sizes[best]} neighbours"
    matching += f", matched on {', '.join(task.by)}." if task.by else "."
    mean = pooled_record(means[best], compiled.response.label, ["mean"], problem.length)
    mean = replace(
        mean,
        method="mr_impute",
        nobs_complete=n_complete,
        task=task,
        progress=runner.progress,
        proportions=problem.is_proportion,
        log_base=log_base_of_response(spec.formula),
        spec=spec,
        converged=not log.unconverged,
        notes=[*compiled.rows.notes, matching, *log.notes, *(message for message, _ in cautions)],
        tables={"candidates": candidates_table(problem, log)},
        findings=Donors(sizes[best]),
    )
    order = compiled.order
    donors = np.array([order[each[best]] for each, _ in draws])
    return mean, frame[compiled.rows.kept], column, order[n_complete:], donors


def fitted_candidates(mean: Record, frame: pd.DataFrame) -> FittedCandidates:
    """The fits to the original sample, from the record of the pooled mean."""
    assert mean.spec is not None
    compiled = Analysis.of(replace(mean, inputs=Inputs.capture(frame, mean.spec.formulas))).compiled
    _, log = Imputer.prepare(compiled.problem, outcome_weight=0.5, groups=[])
    return FittedCandidates(compiled, log, frame.index)


def _pooled_mean(problem: Problem, donors: list[Array]) -> Pooled:
    observed, means, variances = problem.y[problem.step.observed], [], []
    for chosen in donors:
        completed = np.concatenate([observed, observed[chosen]])
        means.append([completed.mean()])
        variances.append([[completed.var(ddof=1) / len(completed)]])
    return Pooled.of(np.array(means), np.array(variances), problem.length - 1)


def fit_each(
    spec: Specification, frames: Iterable[pd.DataFrame], imputed: str
) -> tuple[Record, Array]:
    """The pooled fit and the rows it used. Splines and scalings are those of the first frame."""
    spec = replace(spec, method="cc", models={})
    remaining = iter(frames)
    first = next(remaining)
    inputs = Inputs.capture(first, [spec.formula])
    compiled = Regression().compile(spec, inputs)
    if compiled.problem.step.has_gaps:
        raise DataError(f"The response of {spec.formula!r} has gaps of its own. Impute it too.")
    rows, encoding = compiled.rows, compiled.encoding
    response = response_of(parse(spec.formula, rows.table.names))

    estimates, covariances, solver = [], [], Solver(np.ones((1, len(rows.table))))
    predictor, completions = predictor_of(compiled, inputs), []
    covariates = {name for each in encoding.memories for name in each.variables}
    for frame in chain([first], remaining):
        table = rows.table.assign({imputed: frame[imputed].array[rows.kept]})
        if imputed in covariates:
            completions.append(table.only(sorted(covariates)).frame)
        matrix = encoding.apply(table, MAIN)
        rotation = find_rotation(matrix.columns)
        if rotation.aliased:
            raise DataError(f"{spec.formula!r} is collinear in a completed data set. Simplify it.")
        model = Linear(rotation.apply(matrix.columns), spec.family, matrix.offset)
        y = read_response(response, table, spec.family).values
        start = solver.glm(model, y, ALL, subject=MAIN_MODEL).stage.coef[0]
        coef, cov = _ordinary_glm(model, y, start)
        estimates.append(rotation.to_original @ coef)
        covariances.append(rotation.to_original @ cov @ rotation.to_original.T)

    cautions = [*about_columns(compiled), *about_models(solver.log)]
    for message, category in cautions:
        warn(message, category)
    nobs = len(rows.table)
    # Marginal means average over these rows; an imputed covariate has a value in each data set.
    population = pd.concat(completions, ignore_index=True) if completions else rows.table.frame
    pooled = Pooled.of(np.array(estimates), np.array(covariances), nobs - len(encoding.names))
    record = replace(
        pooled_record(pooled, compiled.response.label, encoding.names, nobs),
        task=Regression(),
        log_base=log_base_of_response(spec.formula),
        spec=spec,
        notes=[*rows.notes, *(message for message, _ in cautions)],
        predictor=predictor,
        inputs=Inputs(population, inputs.namespace),
    )
    return record, rows.kept


def _ordinary_glm(model: Linear, y: Array, start: Array) -> tuple[Array, Array]:
    """The coefficients and their model-based covariance."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import DomainWarning

    family = FAMILIES[model.family.name](model.family.link, check_link=False)
    with warnings.catch_warnings():  # about a link, such as gamma's own, that could leave its range
        warnings.simplefilter("ignore", DomainWarning)
        glm = GLM(y, model.basis.columns.T, family, offset=model.offset)
    result = glm.fit(start)
    if not result.converged:
        raise ConvergenceError("The model did not converge in a completed data set. Simplify it.")
    return result.params, result.cov_params()


def caution_about_matching(
    imputing: Specification,
    spec: Specification,
    columns: list[str],
    imputed: str,
    by: Iterable[str],
) -> str | None:
    """Donors keep the imputed column's relation with the variables in `by`, and with no others."""
    main = parse(spec.formula, columns)
    response, is_covariate = response_of(main).variables, imputed in main.variables
    related = [x for x in (*(response if is_covariate else ()), *main.variables) if x != imputed]
    unmatched = [name for name in dict.fromkeys(related) if name not in by]
    if not unmatched or not (is_covariate or imputed in response):
        return None

    # A candidate is right only if it is right given the regression's other variables too.
    quoted = (name if name.isidentifier() else f"`{name}`" for name in dict.fromkeys(related))
    given = " + ".join(quoted) if is_covariate else "."
    arguments = [_code(spec.formula), "data"]
    if spec.family.name != "gaussian" or not spec.family.is_canonical:
        is_usual = spec.family.link_name == Family.named(spec.family.name).link_name
        arguments.append(f"family={_code(spec.family.name) if is_usual else 'family'}")
    arguments += ['missing="model"'] if is_covariate else []
    for role in STAGES[0]:
        formulas = (getattr(each, "formula", None) for each in imputing.of(role))
        texts = [f"~ {given} + {each.partition('~')[2].strip()}" for each in formulas if each]
        models = [{imputed: text} if is_covariate and role == "outcome" else text for text in texts]
        arguments += [f"{role}={_code(models if len(models) > 1 else models[0])}"] if models else []
    return (
        f"Donors were not matched on {listing(unmatched)}, so this regression is biased, in either "
        "direction: it can shrink a real effect or show one where there is none. Use "
        f"mr_glm({', '.join(arguments)}) on the incomplete data. For variables with a few levels, "
        "you can instead impute again with them in by=."
    )


def _code(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
