"""Why weights are heavy or do not exist, and what would help."""

from collections.abc import Iterator

import numpy as np

from mrformula.errors import CalibrationError, call_takes
from mrformula.frames.columns import factorise
from mrformula.methods.ensemble import Ensemble
from mrformula.methods.registry import METHODS, methods_for
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Step
from mrformula.solving.constraints import Infeasible
from mrformula.tasks.base import Task

BY_CHANCE = 1e-5  # that so many rows are all missing, were they missing completely at random
KEEPING = " (but keep any variable that bears on the response, or the estimate will be biased)"
FEW_RESPONDENTS = 10
SMALL_ARM = 100
LEAST_SHARE = 0.02  # of the rows; the far tail of any predictor of missingness has no respondent


def explained(error: Infeasible, task: Task, compiled: Compiled) -> CalibrationError:
    problem = compiled.problem
    steps = dict.fromkeys((*problem.first_steps, *problem.steps))
    if cause := _unreached(compiled, list(steps)):
        return CalibrationError(f"{error} {cause}")
    remedy = f"Remove or simplify one of those{KEEPING}"
    if all(model.role in PROPENSITIES for model in error.models):
        # Another method would only hide that some rows have no respondent like them.
        return CalibrationError(f"{error} {remedy}.")
    able = methods_for((*task.needs, "missing covariates") if compiled.modelled else task.needs)
    if Ensemble.name in able and call_takes("method") and problem.spec.method != Ensemble.name:
        remedy += (
            f', or use method="{Ensemble.name}", in which outcome candidates cost no constraint'
        )
        smallest = min(step.n_observed + step.n_missing for step in problem.steps)
        if problem.has_arms and smallest < SMALL_ARM:
            remedy += f". For arms under {SMALL_ARM}, as here, the ensemble is the better choice"
    elif not problem.has_arms and problem.main.basis.size > 1:
        remedy += ", or use fewer terms in the main formula"
    return CalibrationError(f"{error}{_sparse_level(compiled)} {remedy}.")


def _sparse_level(compiled: Compiled) -> str:
    """An outcome candidate puts a constraint on each level of the main formula's factors."""
    problem, rarest = compiled.problem, []
    in_main = {name for each in compiled.encoding.memories for name in each.variables}
    is_observed = np.sum([step.is_observed for step in problem.steps], axis=0) > 0
    for name in sorted(compiled.factors & in_main):
        codes, levels = factorise(compiled.rows.table.column(name))
        codes = codes[compiled.order][is_observed]
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))
        rarest.append((int(counts.min()), name, repr(levels[counts.argmin()])))
    if not rarest or min(rarest)[0] > FEW_RESPONDENTS:
        return ""
    count, name, level = min(rarest)
    return (
        f" The likely cause is that {name!r} is {level} in only {count} respondents, too few for "
        "that level's constraints: merge it with another level."
    )


def for_heavy_weights(task: Task, compiled: Compiled, step: Step, *, has_models: bool) -> str:
    problem, spec = compiled.problem, compiled.problem.spec
    if not has_models:
        earlier = "Few are followed to the horizon, so choose an earlier one."
        return earlier if task.is_censored else "Check the sampling weights."
    steps = [each for each in (*problem.first_steps, step) if each.level == step.level]
    if cause := _unreached(compiled, steps):
        return cause
    if task.is_censored:
        return (
            "Choose an earlier horizon if few are followed to it. If not, simplify the "
            f"candidates{KEEPING}."
        )
    if not METHODS[spec.method].calibrates:
        able = [name for name in methods_for(task.needs) if METHODS[name].calibrates]
        other = f' Try method="{able[0]}", which never inverts a probability.' if able else ""
        return f"See plot_overlap(), and simplify the propensity model{KEEPING}.{other}"
    if spec.calibration == "el" and call_takes("calibration"):
        return (
            'Use calibration="entropy", which spreads the weights more evenly, and see drop_one().'
        )
    return f"See drop_one() and plot_overlap(), and simplify the candidates{KEEPING}."


def _unreached(compiled: Compiled, steps: list[Step]) -> str:
    """The largest kind of row that has no respondent, if there is one beyond chance."""
    causes = [each for step in steps if step.has_gaps for each in _gaps_in_support(compiled, step)]
    if not causes:
        return ""
    count, rows, who = max(causes)
    return (
        f"The cause is that {count} rows have {rows}, and no {who} does. No weighting can stand "
        "for them. Restrict the analysis to the other rows with subset=, which changes the "
        "population that it describes, or use an outcome model alone to extrapolate."
    )


def _gaps_in_support(compiled: Compiled, step: Step) -> Iterator[tuple[int, str, str]]:
    is_selection = step not in compiled.problem.steps
    who = f"row of {step.description}" if is_selection else "respondent"
    who += "" if is_selection or step.level is None else f" in {step.description}"
    is_observed, at_risk = step.is_observed > 0, step.at_risk
    size = at_risk.stop - at_risk.start
    unseen = (
        size / (size + step.n_observed) if not is_observed[at_risk].any() else step.n_missing / size
    )
    for name in compiled.to_balance if is_selection else compiled.variables:
        for rows, beyond in _beyond(compiled, name, is_observed):
            count = int(beyond[at_risk].sum())
            if count > LEAST_SHARE * size and unseen**count < BY_CHANCE:
                yield count, rows, who


def _beyond(compiled: Compiled, name: str, is_observed: Array) -> Iterator[tuple[str, Array]]:
    column = compiled.rows.table.column(name).iloc[compiled.order]
    if name in compiled.modelled or column.iloc[is_observed].isna().all():
        return
    if column.dtype == float and name not in compiled.factors:
        values = column.to_numpy()
        low, high = np.nanmin(values[is_observed]), np.nanmax(values[is_observed])
        yield f"{name!r} above {high:.4g} (up to {np.nanmax(values):.4g})", values > high
        yield f"{name!r} below {low:.4g} (down to {np.nanmin(values):.4g})", values < low
        return
    codes, levels = factorise(column)
    for code in np.setdiff1d(codes[codes >= 0], codes[is_observed]):
        yield f"{name!r} equal to {levels[code]!r}", codes == code
