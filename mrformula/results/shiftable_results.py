"""What fits, margins and contrasts share: the same estimates again, in part or under a shift."""

from __future__ import annotations

from mrformula.analysis.grouping import By
from mrformula.analysis.sensitivity.delta_adjustment import Delta
from mrformula.analysis.sensitivity.ranges import ShiftScale
from mrformula.analysis.sensitivity.tipping import adjusted, sensitivity_of
from mrformula.analysis.subgroups.estimates import Terms, subgroups_record
from mrformula.inference.parallel import Runner
from mrformula.results.results import Results, follow_up
from mrformula.results.sensitivity import Sensitivity
from mrformula.results.subgroups import Subgroups


class ShiftableResults(Results):
    """A result that can be found again, within subgroups or with the missing responses shifted."""

    @follow_up
    def subgroups(self, by: By, *, term: Terms = None) -> Subgroups:
        """The same analysis within each level of some variables, and tests that the levels agree.

        Each level is fitted as if by the same call with `subset=`, without any term that is
        constant there. A subgroup must be defined before treatment.

        Parameters
        ----------
        by : str or list of str
            Columns, or conditions such as ``"cd40 > 350"``. Each divides the rows on its own.
        term : str or list of str, optional
            The parameters to show. A factor's name stands for all of its own. The default is all
            but an intercept.

        Returns
        -------
        Subgroups
            A result with a parameter for each term in each level, `heterogeneity` and `plot()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd496 ~ trt", trial, outcome="~ cd40", missing_propensity="~ cd420")
        >>> effect.subgroups(["race", "cd40 > 350"]).heterogeneity["df"].to_dict()
        {'race': 1.0, 'cd40 > 350': 1.0}
        """
        return Subgroups(subgroups_record(self._record, by, term, Runner()))

    @follow_up
    def sensitivity(
        self,
        delta: Delta,
        by: By = None,
        *,
        among: str | None = None,
        scale: ShiftScale = "response",
        term: str | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Estimates if non-respondents' mean differed by `delta` from that of like respondents.

        Parameters
        ----------
        delta : number, list of numbers, or dict
            The differences to try. A dict gives each level of `by` its own, and zero to any level
            that it leaves out.
        by : str or list of str, optional
            A column, such as the arm, whose levels depart differently. Every combination of the
            levels' values is tried. With several columns a level is a tuple, such as
            ``("drug", 8)`` for ``by=["arm", "week"]``.
        among : str, optional
            A condition, such as ``"reason == 'AE'"``. The departure applies only to the missing who
            meet it, and the others stay missing at random. In long data, any one row of a subject
            may hold the reason.
        scale : str
            "response", or "link" for departures in log odds or log rates. Those cannot leave the
            response's range, and need an outcome candidate.
        term : str, optional
            The term to print and plot. The default is the only one apart from the intercept, or
            else the one that `by` names, if the shifts move it.
        alpha : float
            The intervals cover 1 - alpha.
        n_jobs, progress
            As in `mr_glm`.

        Returns
        -------
        Sensitivity
            With `summary()`, `summary_frame()`, `tipping_point()` and `plot()`. Its own
            `sensitivity()` adds another departure.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> treated_only = fit.sensitivity({1: [-200, -100, 0]}, by="trt")
        >>> round(treated_only.tipping_point())
        -70
        """
        record, analysis, adjustment = adjusted(self._record, delta, by, among, scale)
        search = sensitivity_of(record, analysis, [adjustment], term, alpha, Runner(n_jobs))
        return Sensitivity._of(search, term)
