"""Running an imputation into a record of the mean, and the donors that were drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mrformula.analysis.candidates import candidates_table
from mrformula.analysis.cautions import about_columns, about_gaps, about_models
from mrformula.analysis.record import Record, pooled_record
from mrformula.errors import DataError, InferenceWarning, warn
from mrformula.inference.parallel import Runner
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.problem.inputs import Inputs
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Specification
from mrformula.progress import progress_bar
from mrformula.tasks.imputation.imputer import Imputer
from mrformula.tasks.imputation.task import Donors, Imputation, donor_groups, imputed_column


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

    found = [*about_columns(compiled), *about_gaps(compiled), *about_models(log)]
    if redraws := sum(redraws for _, redraws in draws):
        message = f"{redraws} resamples were drawn again because a candidate failed in them."
        found.append((f"{message} Simplify the candidates.", InferenceWarning))
    for message, category in found:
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
        spec=spec,
        converged=not log.unconverged,
        notes=[*compiled.rows.notes, matching, *(message for message, _ in found)],
        tables={"candidates": candidates_table(problem, log)},
        findings=Donors(sizes[best]),
    )
    order = compiled.order
    donors = np.array([order[each[best]] for each, _ in draws])
    return mean, frame[compiled.rows.kept], column, order[n_complete:], donors


def _pooled_mean(problem: Problem, donors: list[Array]) -> Pooled:
    observed, means, variances = problem.y[problem.step.observed], [], []
    for chosen in donors:
        completed = np.concatenate([observed, observed[chosen]])
        means.append([completed.mean()])
        variances.append([[completed.var(ddof=1) / len(completed)]])
    return Pooled.of(np.array(means), np.array(variances), problem.length - 1)
