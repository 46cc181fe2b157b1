"""One regression, fitted to each completed data set and pooled."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from mrformula.analysis.cautions import about_columns, about_models
from mrformula.analysis.record import Record, pooled_record
from mrformula.analysis.run import predictor_of
from mrformula.errors import ConvergenceError, DataError, warn
from mrformula.formula.parsing import parse
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import find_rotation
from mrformula.numerics.families import FAMILIES
from mrformula.numerics.glm import Linear
from mrformula.problem.builder import MAIN
from mrformula.problem.inputs import Inputs
from mrformula.problem.response import read_response, response_of
from mrformula.problem.specification import Specification
from mrformula.solving.solver import MAIN_MODEL, Solver
from mrformula.tasks.regression import Regression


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
    response = response_of(parse(spec.formula, rows.table.names, spec.engine))

    estimates, covariances, solver = [], [], Solver(np.ones((1, len(rows.table))))
    for frame in chain([first], remaining):
        table = rows.table.assign({imputed: frame[imputed].array[rows.kept]})
        matrix = encoding.apply(table, MAIN)
        rotation = find_rotation(matrix.columns)
        if rotation.aliased:
            raise DataError(f"{spec.formula!r} is collinear in a completed data set. Simplify it.")
        model = Linear(rotation.apply(matrix.columns), spec.family, matrix.offset)
        y = read_response(response, table, spec.family).values
        start = solver.glm(model, y, ALL, about=MAIN_MODEL).stage.coef[0]
        coef, cov = _ordinary_glm(model, y, start)
        estimates.append(rotation.to_original @ coef)
        covariances.append(rotation.to_original @ cov @ rotation.to_original.T)

    cautions = [*about_columns(compiled), *about_models(solver.log)]
    for message, category in cautions:
        warn(message, category)
    nobs = len(rows.table)
    pooled = Pooled.of(np.array(estimates), np.array(covariances), nobs - len(encoding.names))
    record = replace(
        pooled_record(pooled, compiled.response.label, encoding.names, nobs),
        task=Regression(),
        spec=spec,
        notes=[*rows.notes, *(message for message, _ in cautions)],
        predictor=predictor_of(compiled, inputs),
    )
    return record, rows.kept


def _ordinary_glm(model: Linear, y: Array, start: Array) -> tuple[Array, Array]:
    """The coefficients and their model-based covariance."""
    from statsmodels.genmod.generalized_linear_model import GLM

    family = FAMILIES[model.family.name](model.family.link, check_link=False)
    result = GLM(y, model.basis.columns.T, family, offset=model.offset).fit(start)
    if not result.converged:
        raise ConvergenceError("The model did not converge in a completed data set. Simplify it.")
    return result.params, result.cov_params()
