"""Simulation studies of any estimators on any design."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.foreign import term_names
from mrformula.analysis.estimates.wald import check_alpha
from mrformula.api.options import Rng, seed_of
from mrformula.errors import (
    FormulaError,
    InferenceWarning,
    MRFormulaError,
    check_count,
    collected_warnings,
    listing,
    warn,
)
from mrformula.inference.parallel import Runner
from mrformula.numerics.arrays import blocks
from mrformula.results.study import Study

REPLICATIONS_PER_TASK = 5


def simulate(
    generate: Callable[..., Any],
    estimators: Mapping[str, Callable[..., Any]],
    *,
    truth: float | Mapping[str, float],
    n_replications: int = 1000,
    alpha: float = 0.05,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Apply each estimator to the same simulated data sets.

    Parameters
    ----------
    generate : callable
        Called as ``generate(rng=...)`` with a NumPy Generator; returns one data set.
    estimators : dict of callables
        Each is called with a data set and returns mrformula or statsmodels results. One with a
        parameter named `rng` is given its own Generator, so a lambda that resamples must take and
        pass on `rng`. A fit that raises one of this package's errors is counted as failed, and
        warnings are counted rather than shown.
    truth : float or dict
        The true value of every term, or of each term that is to be studied.
    n_replications : int
        How many data sets. The first k are the same whatever the total, and whatever `n_jobs` is.
    alpha : float
        Coverage is that of the 1 - alpha intervals.
    rng, n_jobs, progress
        As in `mr_glm`.

    Returns
    -------
    Study
        With bias, spread and coverage in `summary_frame()`, and a `plot()`.

    Examples
    --------
    >>> from functools import partial
    >>> from mrformula import datasets, mr_mean
    >>> study = simulate(
    ...     partial(datasets.simulate_kang_schafer, 200),
    ...     {"cc": partial(mr_mean, "y", method="cc", cov_type="sandwich")},
    ...     truth=210, n_replications=20, rng=1)
    >>> study.summary_frame()[["bias", "sd", "coverage"]].round(1)
                    bias   sd  coverage
    estimator term
    cc        mean -11.8  3.3       0.1
    """
    check_count("n_replications", n_replications, 2)
    if not isinstance(estimators, Mapping) or not all(
        map(callable, [generate, *estimators.values()])
    ):
        raise FormulaError(
            "simulate takes a function that makes data, and a dict of functions of it."
        )
    check_alpha(alpha)
    if not isinstance(truth, Real | Mapping | pd.Series):
        raise FormulaError(f"truth must be a number, or a dict by term, not {truth!r}.")
    try:
        inspect.signature(generate).bind(rng=None)
    except TypeError as error:
        raise FormulaError(
            f"simulate calls generate(rng=...), which fails here: {error}. Name its parameter rng, "
            "and fix the others with functools.partial."
        ) from error
    task = _Task(generate, dict(estimators), seed_of(rng), alpha)
    parts = list(blocks(n_replications, REPLICATIONS_PER_TASK))
    sizes = [part.stop - part.start for part in parts]
    runner = Runner(n_jobs, progress)
    done = runner.map(task, parts, description="simulation", sizes=sizes, prefer="processes")

    fits = pd.DataFrame([row for rows in done for row in rows], columns=_COLUMNS)
    if (failed := fits[fits["error"].notna()]).size:
        counts = ", ".join(f"{name}: {n}" for name, n in failed["estimator"].value_counts().items())
        warn(
            f"Some of the {n_replications} fits failed ({counts}) and are left out of the summary. "
            f"The first: {failed['error'].iloc[0]}",
            InferenceWarning,
        )
    if isinstance(truth, Mapping | pd.Series):
        _check_terms(set(truth.keys()), fits.dropna(subset="term"))
        return Study(fits.assign(truth=fits["term"].map(dict(truth))))
    return Study(fits.assign(truth=float(truth)))


def _check_terms(named: set[str], fits: pd.DataFrame) -> None:
    if len(fits) and (absent := named - set(fits["term"])):
        raise FormulaError(
            f"truth names {listing(sorted(absent))}, which no estimator reports. The terms are "
            f"{listing(fits['term'].unique())}."
        )
    for estimator, terms in fits.groupby("estimator")["term"]:
        if not named & set(terms):
            raise FormulaError(
                f"truth names no term of the estimator {estimator!r}. Add one of "
                f"{listing(terms.unique())}."
            )


_COLUMNS = ["replication", "estimator", "term", "estimate", "std_error", "conf_low", "conf_high"]
_COLUMNS += ["warned", "error"]


@dataclass(frozen=True)
class _Task:
    generate: Callable[..., Any]
    estimators: dict[str, Callable[..., Any]]
    seed: int
    alpha: float

    def __call__(self, replications: slice) -> list[tuple[Any, ...]]:
        rows: list[tuple[Any, ...]] = []
        for number in range(replications.start, replications.stop):
            data = self.generate(rng=np.random.default_rng([self.seed, number, 0]))
            for name, estimator in self.estimators.items():
                rng = np.random.default_rng([self.seed, number, 1])
                seeded = partial(estimator, rng=rng) if _wants_rng(estimator) else estimator
                rows += [(number, name, *row) for row in self._fit(seeded, data)]
        return rows

    def _fit(self, estimator: Callable[[Any], Any], data: Any) -> list[tuple[Any, ...]]:
        with collected_warnings() as caught:
            try:
                result = estimator(data)
            except FormulaError:
                raise  # a mistake in the call, which every replication would repeat
            except MRFormulaError as error:
                return [(None, *[np.nan] * 4, bool(caught), str(error))]
        terms = term_names(result)
        values = np.column_stack([result.params, result.bse, result.conf_int(self.alpha)])
        return [(term, *row, bool(caught), None) for term, row in zip(terms, values, strict=True)]


def _wants_rng(estimator: Callable[..., Any]) -> bool:
    parameter = inspect.signature(estimator).parameters.get("rng")
    return parameter is not None and parameter.default in (None, parameter.empty)
