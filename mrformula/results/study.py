"""The outcome of a simulation study."""

from typing import Any

import numpy as np
import pandas as pd

from mrformula.results.storage import Storable


class Study(Storable, kind="study"):
    """The result of `simulate`."""

    def __init__(self, fits: pd.DataFrame) -> None:
        self._fits = fits

    def _arguments(self) -> list[Any]:
        return [self._fits]

    @property
    def replications(self) -> pd.DataFrame:
        """One row for each data set, estimator and term; a failed fit has one, with its error."""
        return self._fits.copy()

    def summary_frame(self) -> pd.DataFrame:
        """By estimator and term: bias, sd, rmse, mean_se and coverage, with Monte Carlo errors."""
        rows = {}
        for estimator, fits in self._fits.groupby("estimator", sort=False):
            n_failed = int(fits["error"].notna().sum())
            parts = list(fits.dropna(subset=["truth", "term"]).groupby("term", sort=False))
            for term, part in parts or [("", fits.iloc[:0])]:  # one that always failed still shows
                counts = {
                    "n_fits": len(part),
                    "n_failed": n_failed,
                    "n_warned": part["warned"].sum(),
                }
                rows[estimator, term] = {**_performance(part), **counts}
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "term"])
        return pd.DataFrame(list(rows.values()), index)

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
