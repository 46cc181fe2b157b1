"""The results of an ordinal regression, and of a comparison of arms on a factor."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mrformula.analysis.estimates.proportional_odds import proportional_odds_test
from mrformula.inference.parallel import Runner
from mrformula.report.plots.shares import stacked_bars
from mrformula.results.mr_results import MRResults
from mrformula.results.results import follow_up
from mrformula.results.treatment_results import TreatmentResults
from mrformula.tasks.treatment.shares import ArmShares

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class OrdinalResults(MRResults, kind="ordinal"):
    """The result of `mr_glm` with ``family="ordinal"``: the slopes, and then the thresholds.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_glm("karnof ~ age", trial, family="ordinal", method="cc")
    >>> list(fit.params.index)
    ['age', '70|80', '80|90', '90|100']
    """

    @follow_up
    def proportional_odds_test(self, *, n_jobs: int | None = None) -> pd.DataFrame:
        """A Wald test that each term has the same odds ratio at every threshold (Brant, 1990).

        The analysis is repeated with a logistic regression for each threshold, by the same method,
        candidates and kind of standard error.

        Parameters
        ----------
        n_jobs : int, optional
            As in `mr_glm`.

        Returns
        -------
        DataFrame
            The `statistic`, `df` and `p_value` for all terms together, and then for each. A small
            p-value says that the odds are not proportional. With clusters the statistic is an F.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("karnof ~ age + cd40", trial, family="ordinal", method="cc")
        >>> fit.proportional_odds_test()["df"].tolist()
        [4, 2, 2]
        """
        return proportional_odds_test(self._record, Runner(n_jobs))


class ArmSharesResults(TreatmentResults, kind="arm shares"):
    """The result of `mr_ate` for a factor: a contrast of the arms' shares of each level.

    On the scales "win-probability" and "win-odds" there is one contrast across all the levels.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> trial = datasets.load_simulated_trial()
    >>> effect = mr_ate("karnof ~ trt", trial, outcome="~ age", scale="win-odds")
    >>> list(effect.params.index), list(effect.shares.columns)
    (['trt'], [70, 80, 90, 100])
    """

    @property
    def shares(self) -> pd.DataFrame:
        """A row for each arm and a column for each level. `arms` has their standard errors."""
        arms = self._record.findings_as(ArmShares)
        return pd.DataFrame(
            self._record.params.reshape(len(arms.categories), -1).T.copy(),
            pd.Index(arms.levels, name=arms.treatment),
            pd.Index(arms.categories, name=arms.response),
        )

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Each arm's shares as a stacked bar. `contrasts().plot()` draws the contrasts.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            Not used, since the bars have no intervals.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> ax = mr_ate("ordered(karnof) ~ arms", trial, outcome="~ age").plot()
        """
        return stacked_bars(self.shares, self._record.findings_as(ArmShares).is_ordered, ax)
