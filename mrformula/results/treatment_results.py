"""The result of `mr_ate`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.analysis.reported import contrast_jacobian, scale_of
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
    def _arms(self) -> Arms:
        return self._record.found(Arms)

    @property
    def reference(self) -> object:
        """The reference arm."""
        return self._arms.levels[self._arms.reference]

    @property
    def arm_means(self) -> pd.Series:
        """Each arm's mean, or quantile, by its level. `arms` has their standard errors."""
        arms, quantiles = self._arms, self._record.quantiles
        index = pd.Index(arms.levels, name=arms.treatment)
        if len(quantiles) > 1:
            index = pd.MultiIndex.from_product([quantiles, index], names=["q", arms.treatment])
        return pd.Series(self._record.params.copy(), index)

    @property
    def arms(self) -> Results:
        """The arms' means as results of their own, for intervals and tests across arms."""
        return Results(replace(self._record, title="Arm Means", findings=None, notes=[]))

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
        record, contrasts = self._record, contrast_jacobian(self._record)
        if scale_of(record) != "difference":
            contrasts = contrasts * self._results.params[:, None]
        jacobian, names = np.vstack([np.eye(len(record.params)), contrasts]), self.params.index
        names = [*record.names, *names]
        return pd.DataFrame(jacobian @ record.cov @ jacobian.T, names, names)
