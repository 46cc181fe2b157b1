"""From a fit to the covariance that was asked for."""

from dataclasses import replace

import numpy as np

from mrformula.inference import linearity
from mrformula.inference.asymptotic import theorem_influence
from mrformula.inference.jackknife import jackknife
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import Covariance, Reweightings
from mrformula.inference.resampling import bootstrap, by_replicates
from mrformula.inference.rounding import without_rounding_error
from mrformula.numerics.arrays import Array
from mrformula.problem.sampling import Replicated
from mrformula.solving.fit import Fit

NEED_DERIVATIVES = ("jackknife", "sandwich", "propensity", "efficient")
_ASSUMED_RIGHT = {
    "propensity": "Theorem 2, which takes the first propensity model to be right",
    "efficient": "Theorem 3, which takes the first model of each kind to be right",
}


def covariance(fit: Fit, runner: Runner) -> Covariance:
    kind = fit.problem.spec.cov_type
    if kind == "none":
        return Covariance(np.full((len(fit.params),) * 2, np.nan), "none")
    if kind == "jackknife":
        result = jackknife(fit, runner)
    elif isinstance(sampling := fit.problem.sampling, Replicated):
        result = by_replicates(fit, sampling, runner)
    elif kind == "bootstrap":
        result = bootstrap(fit, runner)
    elif kind == "sandwich" or not fit.log.reports:  # with nothing missing, the theorems are this
        result = _of_influence(fit, fit.influence(), _sandwich_name(fit))
        if linearity.is_far_from_linear(fit, runner):
            result.cautions.append(linearity.CAUTION)
    else:
        with np.errstate(all="ignore"):
            influence = theorem_influence(fit, efficient=kind == "efficient")
        result = _of_influence(fit, influence, f"{kind}: {_ASSUMED_RIGHT[kind]}")
    return without_rounding_error(
        fit, replace(result, matrix=result.matrix + _variance_of_lone_rows(fit))
    )


def _of_influence(fit: Fit, influence: Array, description: str) -> Covariance:
    sampling = fit.problem.sampling
    if sampling.clusters is not None:
        description += f", over {sampling}"
    reweightings = Reweightings(influence, sampling.variance)
    return Covariance(sampling.variance(influence), description, reweightings=reweightings)


def _sandwich_name(fit: Fit) -> str:
    if fit.estimate.theorem:
        return f"sandwich, by {fit.estimate.theorem[0]}"
    return "sandwich" + (
        ", with cross-fitted learners held fixed" if fit.problem.spec.has_learner else ""
    )


def lone_rows(fit: Fit) -> Array:
    """Complete rows of leverage one, such as a level's only respondent."""
    columns = fit.problem.main.basis.on(fit.problem.main_rows).columns
    return np.flatnonzero(np.einsum("ij,ij->j", columns, columns) > (1 - 1e-7) * columns.shape[1])


def _variance_of_lone_rows(fit: Fit) -> Array | float:
    """Such a row fits itself exactly, so no resample shows its error. Give it a typical one."""
    problem, rows = fit.problem, lone_rows(fit)
    sizes = {output.stage.size for output in fit.estimate.outputs}
    if not rows.size or sizes != {problem.main.size}:  # the outputs are not its coefficients
        return 0.0
    model, y = problem.main.on(problem.main_rows), problem.y[problem.main_rows]
    with np.errstate(all="ignore"):
        effects = [
            output.loading @ model.typical_effects(output.stage.coef, y, rows)
            for output in fit.estimate.outputs
        ]
    return np.vstack(effects) @ np.vstack(effects).T
