"""Multiply imputed data sets, kept as donors and built on demand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrformula.design.donors import donor_groups, imputed_column
from mrformula.errors import DataError, InferenceWarning, check_option, warn
from mrformula.estimators.fit import compile_call
from mrformula.estimators.imputation import Imputer
from mrformula.frames.table import as_frame
from mrformula.inference.parallel import Runner
from mrformula.inference.rubin import Pooled
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import resolve_family
from mrformula.problem.problem import Problem
from mrformula.problem.specification import Inputs, Specification
from mrformula.results.candidates import candidates_table
from mrformula.results.cautions import about_columns, about_models
from mrformula.results.completed import fit_each
from mrformula.results.pooling import PooledResults, pooled_record
from mrformula.results.record import Record
from mrformula.results.storage import Storable


class Imputations(Storable, kind="imputations"):
    """The result of `mr_impute`. Iterating makes the completed pandas frames one at a time."""

    def __init__(
        self, mean: Record, frame: pd.DataFrame, column: str, recipients: Array, donors: Array
    ) -> None:
        self._mean, self._frame, self._column = mean, frame, column
        self._recipients, self._donors = recipients, donors

    def _arguments(self) -> list[Any]:
        return [self._mean, self._frame, self._column, self._recipients, self._donors]

    def __len__(self) -> int:
        return len(self._donors)

    def __getitem__(self, number: int | slice) -> Any:
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        source = np.arange(len(self._frame))
        source[self._recipients] = self._donors[number]
        completed = as_frame(self._frame)
        values = self._frame[self._column].iloc[source]
        completed[self._column] = values.set_axis(completed.index)
        return completed

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"<Imputations: {len(self)} completions of {self._column!r}, missing in "
            f"{len(self._recipients)} of {len(self._frame)} rows; {self.neighbors} neighbours>"
        )

    @property
    def neighbors(self) -> int:
        """The size of the neighbourhood, as given or as chosen."""
        return self._mean.details["neighbors"]

    @property
    def candidates(self) -> pd.DataFrame:
        """The candidates' fits to the original sample."""
        return self._mean.tables["candidates"].copy()

    def mean(self) -> PooledResults:
        """The pooled mean of the response: Chen and Haziza's equations 16 to 19."""
        return PooledResults(self._mean)

    def fit(
        self, formula: str, *, family: Any = "gaussian", missing: str = "raise"
    ) -> PooledResults:
        """Fit a GLM to each completed data set and pool the fits.

        The method's theory covers the mean alone. Donors are matched on two scores, not on the
        covariates of `formula`, so its slopes are diluted toward zero unless donors also match on
        those covariates. Pass them as `by=` when imputing, or use `mr_glm`.
        """
        assert self._mean.spec is not None
        check_option("missing", missing, ("raise", "drop"))
        family = resolve_family(family)
        spec = replace(self._mean.spec, formula=formula, family=family, missing=missing)
        record, kept = fit_each(spec, self, self._column)
        notes = [*self._mean.notes, *record.notes]
        if len(record.names) > 1:
            notes.append("Slopes are diluted unless donors were matched on their covariates (by=).")
        return PooledResults(
            replace(
                record,
                method=self._mean.method,
                nobs_complete=record.nobs - int(kept[self._recipients].sum()),
                notes=notes,
                tables=self._mean.tables,
            )
        )

    def to_long(self, *, include_original: bool = True) -> pd.DataFrame:
        """All data sets in one frame, as R's mice reads them with `as.mids()`.

        `.imp` is 0 for the original data and counts the completions from 1; `.id` counts the rows.
        """
        if {".imp", ".id"} & set(self._frame.columns):
            raise DataError("The data already have a column named .imp or .id. Rename it.")
        frames = [self._frame, *self] if include_original else list(self)
        long = pd.concat(frames, ignore_index=True)
        long.insert(0, ".id", np.tile(np.arange(1, len(self._frame) + 1), len(frames)))
        numbers = np.arange(len(frames)) + (not include_original)
        long.insert(0, ".imp", np.repeat(numbers, len(self._frame)))
        return long


def impute(
    spec: Specification,
    frame: pd.DataFrame,
    count: int,
    sizes: Sequence[int],
    outcome_weight: float,
    runner: Runner,
) -> Imputations:
    """Draw the donors, and keep those of the neighbourhood size with the least variance."""
    compiled = compile_call(spec, Inputs.capture(frame, spec.formulas))
    problem, column = compiled.problem, imputed_column(compiled)
    n_complete = problem.sample.complete.stop
    if min(sizes) > n_complete:
        raise DataError(f"neighbors={min(sizes)} is more than the {n_complete} donors. Use fewer.")
    imputer, log = Imputer.prepare(problem, outcome_weight, donor_groups(compiled))
    seeds = np.random.SeedSequence(spec.seed).spawn(count)
    draws = runner.map(partial(imputer.draw, sizes), seeds, description="imputation")
    means = [_pooled_mean(problem, [donors[k] for donors, _ in draws]) for k in range(len(sizes))]
    best = int(np.argmin([pooled.total[0, 0] for pooled in means]))

    found = [*about_columns(compiled), *about_models(log)]
    if redraws := sum(redraws for _, redraws in draws):
        message = f"{redraws} resamples were drawn again because a candidate failed in them."
        found.append((f"{message} Simplify the candidates.", InferenceWarning))
    for message, category in found:
        warn(message, category)
    matching = f"Donors are drawn from {sizes[best]} neighbours"
    matching += f", matched on {', '.join(spec.by)}." if spec.by else "."
    mean = pooled_record(means[best], compiled.response.label, ["mean"], problem.length)
    mean = replace(
        mean,
        method="mr_impute",
        nobs_complete=n_complete,
        spec=spec,
        converged=not log.unconverged,
        notes=[*compiled.rows.notes, matching, *(message for message, _ in found)],
        tables={"candidates": candidates_table(problem, log)},
        details={**mean.details, "neighbors": sizes[best]},
    )
    order = compiled.order
    donors = np.array([order[each[best]] for each, _ in draws])
    return Imputations(mean, frame[compiled.rows.kept], column, order[n_complete:], donors)


def _pooled_mean(problem: Problem, donors: list[Array]) -> Pooled:
    observed, means, variances = problem.y[problem.sample.complete], [], []
    for chosen in donors:
        completed = np.concatenate([observed, observed[chosen]])
        means.append([completed.mean()])
        variances.append([[completed.var(ddof=1) / len(completed)]])
    return Pooled.of(np.array(means), np.array(variances), problem.length - 1)
