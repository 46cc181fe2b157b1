"""A weighting fit's diagnostic plots."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mrformula.analysis import diagnostics
from mrformula.analysis.balance import Stage, Variables, balance_of, overlap_of
from mrformula.analysis.run import recompile
from mrformula.progress import with_progress
from mrformula.report.plots import diagnostics as plots
from mrformula.results.parts.core import Core

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plotting(Core):
    """The methods that draw the weights, balance and overlap."""

    @with_progress
    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """The respondents' weights in order of size. A steep end means that a few rows dominate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.plot_weights().get_title()
        'Weights'
        """
        compiled = recompile(self._record)[1]
        problem = compiled.problem
        weights = diagnostics.central_weights(self._record)[compiled.positions]
        names = ["Respondents" if step.arm is None else f"Arm {step.arm}" for step in problem.steps]
        pairs = zip(names, problem.steps, strict=True)
        return plots.weights({name: weights[step.observed] for name, step in pairs}, ax)

    @with_progress
    def plot_balance(
        self, variables: Variables = None, ax: Axes | None = None, *, stage: Stage = None
    ) -> Axes:
        """The table of `balance` as a plot, in which a factor with two levels appears once.

        Parameters
        ----------
        variables, stage
            As in `balance`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.plot_balance().get_xlabel()
        'Standardised difference from the full sample'
        """
        found = balance_of(self._record, variables, stage)
        is_mirrored = found.table.index.get_level_values("variable").isin(found.mirrored)
        return plots.balance(found.table[~is_mirrored], found.target, ax)

    @with_progress
    def plot_overlap(
        self, ax: Axes | None = None, *, model: int = 1, arm: object = None, stage: Stage = None
    ) -> Axes:
        """Histograms of a propensity model's fitted probabilities, in each group of rows.

        Where missing rows have no observed ones beside them, the estimate rests on extrapolation.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        model : int
            Which propensity model, counted from 1.
        arm : level, optional
            For the treatment, the arm whose probability is shown; the default is the last. For
            missing outcomes, one arm to show; the default is all.
        stage : {"treatment", "missing"}, optional
            In `mr_ate`, which selection to look at: into the arms, or from each arm to its
            respondents. The default is "missing" in a randomised trial with dropout, and else
            "treatment".

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420", outcome="~ . + cd420")
        >>> fit.plot_overlap().get_xlabel()
        'Fitted probability of being observed'
        """
        found = overlap_of(self._record, model, arm, stage)
        return plots.overlap(found.panels, found.event, found.model, ax)
