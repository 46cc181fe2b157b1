"""The outcome of a simulation study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, check_option
from mrformula.report.plots.estimates import errors
from mrformula.results.storage import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study(Storable, kind="study"):
    """The result of `simulate`.

    Examples
    --------
    >>> from functools import partial
    >>> from mrformula import datasets, mr_mean, simulate
    >>> generate = partial(datasets.simulate_kang_schafer, 100)
    >>> estimators = {"complete cases": partial(mr_mean, "y", method="cc")}
    >>> study = simulate(generate, estimators, truth=210, n_replications=5, rng=1)
    >>> study.replications["estimate"].round(1).tolist()
    [197.9, 201.6, 196.5, 201.1, 200.6]
    """

    def __init__(self, fits: pd.DataFrame) -> None:
        self._fits = fits

    def _arguments(self) -> list[Any]:
        return [self._fits]

    @property
    def replications(self) -> pd.DataFrame:
        """One row for each data set, estimator and term; a failed fit has one, with its error."""
        return self._fits.copy()

    def summary_frame(self) -> pd.DataFrame:
        """How each estimator did.

        Returns
        -------
        DataFrame
            By estimator and term: `bias`, the estimates' `sd`, `rmse`, the mean standard error
            `mean_se`, and the intervals' `coverage`. A column that ends in `_mcse` is the error
            that comes from simulating only so many data sets.

        Examples
        --------
        >>> from functools import partial
        >>> from mrformula import datasets, mr_mean, simulate
        >>> generate = partial(datasets.simulate_kang_schafer, 100)
        >>> estimators = {"complete cases": partial(mr_mean, "y", method="cc")}
        >>> study = simulate(generate, estimators, truth=210, n_replications=5, rng=1)
        >>> study.summary_frame()[["bias", "sd", "coverage"]].round(1)
                             bias   sd  coverage
        estimator      term
        complete cases mean -10.5  2.2       0.4
        """
        rows = {}
        for estimator, fits in self._fits.groupby("estimator", sort=False):
            n_failed = int(fits["error"].notna().sum())
            parts = list(fits.dropna(subset=["truth", "term"]).groupby("term", sort=False))
            for term, part in parts or [("", fits.iloc[:0])]:  # one that always failed still shows
                n_warned = part["warned"].sum()
                counts = {"n_fits": len(part), "n_failed": n_failed, "n_warned": n_warned}
                rows[estimator, term] = _performance(part) | counts
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "term"])
        return pd.DataFrame(list(rows.values()), index)

    def plot(self, term: str | None = None, ax: Axes | None = None) -> Axes:
        """Each estimator's errors over the data sets, with its bias, coverage and failures.

        Parameters
        ----------
        term : str, optional
            The default is the first that has a truth, apart from the intercept.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from functools import partial
        >>> from mrformula import datasets, mr_mean, simulate
        >>> generate = partial(datasets.simulate_kang_schafer, 100)
        >>> estimators = {"complete cases": partial(mr_mean, "y", method="cc")}
        >>> study = simulate(generate, estimators, truth=210, n_replications=5, rng=1)
        >>> ax = study.plot()
        """
        scored = self._fits.dropna(subset=["truth", "term"])
        if not (terms := list(scored["term"].unique())):
            raise DataError("No fit has a term with a truth. See the errors in `replications`.")
        if term is None:
            term = next((each for each in terms if each != "Intercept"), terms[0])
        check_option("term", term, terms)
        series = {}
        for estimator, fits in self._fits.groupby("estimator", sort=False):
            of_term = scored[(scored["estimator"] == estimator) & (scored["term"] == term)]
            coverage, n_failed = _performance(of_term)["coverage"], fits["error"].notna().sum()
            facts = [f"{coverage:.0%} coverage"] if np.isfinite(coverage) else []
            facts += [f"{n_failed} failed"] if n_failed else []
            if len(of_term) or n_failed:
                name = f"{estimator}\n{', '.join(facts)}".strip()
                series[name] = (of_term["estimate"] - of_term["truth"]).to_numpy(dtype=float)
        return errors(series, term, ax)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


def _performance(fits: pd.DataFrame) -> dict[str, float]:
    error, root_n = fits["estimate"] - fits["truth"], np.sqrt(len(fits))
    covered = fits["truth"].between(fits["conf_low"], fits["conf_high"]).astype(float)
    coverage = covered.where(fits["std_error"].notna()).mean()
    rmse = np.sqrt((error**2).mean())
    return {
        "bias": error.mean(),
        "bias_mcse": error.std() / root_n,
        "sd": error.std(),
        "rmse": rmse,
        "rmse_mcse": (error**2).std() / (2 * rmse * root_n) if rmse else 0.0,
        "mean_se": fits["std_error"].mean(),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) / root_n,
    }
