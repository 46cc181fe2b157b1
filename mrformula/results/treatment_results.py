"""The result of `mr_ate`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.reported import arms_of, contrast_jacobian, scale_of
from mrformula.analysis.record import Record
from mrformula.numerics.arrays import Array
from mrformula.results.mr_results import MRResults
from mrformula.results.results import Results
from mrformula.tasks.treatment.arms import Arms


class TreatmentResults(MRResults, kind="treatment"):
    """The result of `mr_ate`: one parameter for each contrast with the reference arm.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> trial = datasets.load_simulated_trial()
    >>> effect = mr_ate("cd496 ~ trt", trial, missing_propensity="~ cd420")
    >>> list(effect.arms.params.index)
    ['trt[0]', 'trt[1]']
    """

    @property
    def _means(self) -> Record:
        return self._record

    @property
    def _cov_with_means(self) -> Array:
        """That of the arms' means, and then of what the contrasts are made from."""
        return np.tile(self._record.cov, (2, 2))

    @property
    def _arm_index(self) -> pd.Index:
        arms, quantiles = self._record.found(Arms), self._record.quantiles
        if len(quantiles) < 2:
            return pd.Index(arms.levels, name=arms.treatment)
        return pd.MultiIndex.from_product([quantiles, arms.levels], names=["q", arms.treatment])

    @property
    def reference(self) -> object:
        """The reference arm."""
        arms = arms_of(self._record)
        return arms.levels[arms.reference] if arms else None

    @property
    def arm_means(self) -> pd.Series:
        """Each arm's mean, or quantile, by its level. `arms` has their standard errors."""
        return pd.Series(self._means.params.copy(), self._arm_index)

    @property
    def arms(self) -> Results:
        """The arms' means as results of their own, for intervals and tests across arms."""
        return Results(replace(self._means, title="Arm Means", findings=None, notes=[]))

    def cov_joint(self) -> pd.DataFrame:
        """The covariance of the arms' means and the contrasts together.

        Returns
        -------
        DataFrame
            The means first, and then the contrasts.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd496 ~ trt", trial, missing_propensity="~ cd420")
        >>> list(effect.cov_joint().index)
        ['trt[0]', 'trt[1]', 'trt']
        """
        record, means = self._record, self._means.names
        contrasts = contrast_jacobian(record) if arms_of(record) else np.eye(len(means))
        if scale_of(record) != "difference":
            contrasts = contrasts * self._results.params[:, None]
        zeros, names = np.zeros_like(contrasts), [*means, *self.params.index]
        jacobian = np.vstack([np.eye(len(means), 2 * len(means)), np.hstack([zeros, contrasts])])
        return pd.DataFrame(jacobian @ self._cov_with_means @ jacobian.T, names, names)
