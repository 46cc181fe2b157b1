"""What fits and their margins share: estimates under departures from missing at random."""

from __future__ import annotations

from mrformula.analysis.grouping import By
from mrformula.analysis.sensitivity.delta_adjustment import Delta
from mrformula.analysis.sensitivity.ranges import ShiftScale
from mrformula.analysis.sensitivity.tipping import adjusted, sensitivity_of
from mrformula.inference.parallel import Runner
from mrformula.results.results import Results, follow_up
from mrformula.results.sensitivity import Sensitivity


class ShiftableResults(Results):
    """A result that can be found again with the missing responses shifted."""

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
            The departures. A dict gives the levels of `by` their own, and zero to those it leaves
            out.
        by : str or list of str, optional
            A column, such as the arm, whose levels depart differently. Every combination of the
            levels' values is tried. With several columns a level is a tuple, such as
            ``("drug", 8)`` for ``by=["arm", "week"]``.
        among : str, optional
            A condition, such as ``"reason == 'AE'"``. Only these of the missing depart from missing
            at random. In long data, any one row of a subject may hold the reason.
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
