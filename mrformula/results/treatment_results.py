"""The result of `mr_ate`."""

from __future__ import annotations

import pandas as pd

from mrformula.analysis.estimates.reported import (
    arms_record,
    by_arm,
    joint_covariance,
    labelling_of,
    reported,
)
from mrformula.inference.labels import Label
from mrformula.results.mr_results import MRResults
from mrformula.results.results import Results
from mrformula.tasks.survival.task import ONE_SAMPLE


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
    def reference(self) -> object:
        """The reference arm."""
        arms = labelling_of(self._record).arms
        return arms.levels[arms.reference] if arms else None

    @property
    def arm_means(self) -> pd.Series:
        """Each arm's mean, or quantile, by its level. `arms` has their standard errors."""
        means = by_arm(self._record)
        return pd.Series(means.values.copy(), _index_of_arms(means.labels))

    @property
    def arms(self) -> Results:
        """The arms' means as results of their own, for intervals and tests across arms."""
        return Results(arms_record(self._record))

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
        names = [*by_arm(self._record).names, *self.params.index]
        return pd.DataFrame(joint_covariance(self._record, by_arm, reported), names, names)


def _index_of_arms(labels: list[Label]) -> pd.Index:
    """By arm, within any cells such as quantiles."""
    first = labels[0]
    keys = [
        (*label.cell.values(), label.level if label.variable else ONE_SAMPLE) for label in labels
    ]
    index = pd.MultiIndex.from_tuples(keys, names=[*first.cell, first.variable or None])
    return index if first.cell else index.get_level_values(0)
