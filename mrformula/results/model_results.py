"""What a regression's result offers beyond its coefficients."""

from __future__ import annotations

from mrformula.analysis.contrasts.pairwise import with_equality_note
from mrformula.analysis.grouping import By
from mrformula.analysis.margins.cells import At, Covariates
from mrformula.analysis.margins.columns import Form, Values, Where, column_effects
from mrformula.analysis.margins.estimates import Margin
from mrformula.errors import check_option
from mrformula.inference.scales import Scale
from mrformula.results.column_effects import ColumnEffects
from mrformula.results.marginal_effects import MarginalEffects
from mrformula.results.marginal_means import MarginalMeans
from mrformula.results.results import Results, follow_up


class ModelResults(Results):
    """A result with a formula, whose predictions can be averaged."""

    @follow_up
    def marginal_means(
        self, variable: str, *, by: By = None, at: At = None, covariates: Covariates | None = None
    ) -> MarginalMeans:
        """The mean response at each level of a variable, adjusted for the other covariates.

        Every row is given that level and keeps its other covariates. The model's predictions are
        then averaged over all rows analysed, respondents or not, with the sampling weights.

        Parameters
        ----------
        variable : str
            A column in the main formula. A continuous one needs its values in `at`.
        by : str or list of str, optional
            Columns whose levels make subgroups. Each is averaged over its own rows.
        at : dict, optional
            Values that every row is given, such as `{"age": [30, 50]}`. For `variable` itself, the
            levels wanted and their order. After `mr_gee`, setting the visit also sets the variables
            that depend on it.
        covariates : {"fixed", "sampled"}, optional
            Whether the standard errors are for these rows, or for the population that they were
            sampled from. The default is "sampled" under a survey design, and else "fixed".

        Returns
        -------
        MarginalMeans
            A result with a parameter for each level, within each subgroup in turn.

        See Also
        --------
        marginal_effects : The contrasts between these means.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt * race + cd40", trial, propensity="~ cd420")
        >>> fit.marginal_means("trt", by="race").params.round(1)
        trt=0, race=0    368.9
        trt=1, race=0    402.3
        trt=0, race=1    374.6
        trt=1, race=1    394.8
        dtype: float64
        """
        return MarginalMeans(
            Margin(self._record, variable, by, at, None, covariates).of(self._record)
        )

    @follow_up
    def marginal_effects(
        self,
        variable: str,
        *,
        by: By = None,
        at: At = None,
        scale: Scale = "difference",
        reference: object = None,
        covariates: Covariates | None = None,
    ) -> MarginalEffects:
        """Each level's marginal mean against a reference, or a continuous variable's average slope.

        A variable has levels if it is a factor or has two values. It is changed in every term that
        uses it, so interactions and splines are taken into account.

        Parameters
        ----------
        variable : str
            A column in the main formula.
        by : str or list of str, optional
            Columns whose levels make subgroups. The summary tests whether their effects are equal.
        at : dict, optional
            Values that every row is given. For `variable` itself, the levels to compare with the
            reference first, or the values at which to take the slope.
        scale : {"difference", "ratio", "odds-ratio"}
            How two marginal means are compared; for a slope, per unit of the variable. A marginal
            odds ratio is nearer 1 than a logistic coefficient's, which holds covariates fixed.
        reference : level, optional
            The level that the others are compared with. The default is the first.
        covariates : {"fixed", "sampled"}, optional
            As in `marginal_means`.

        Returns
        -------
        MarginalEffects
            A result with a parameter for each contrast, within each subgroup in turn.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("I(cd496 > 350) ~ trt * race", trial, family="binomial", outcome="~ cd420")
        >>> fit.marginal_effects("trt", by="race", scale="ratio").conf_int().round(2)
                               0     1
        trt=1 vs 0, race=0  1.09  1.39
        trt=1 vs 0, race=1  0.92  1.35
        """
        check_option("scale", scale, ("difference", "ratio", "odds-ratio"))
        margin = Margin(self._record, variable, by, at, scale, covariates, reference)
        return MarginalEffects(with_equality_note(margin.of(self._record)))

    @follow_up
    def get_margeff(
        self,
        at: Where = "overall",
        method: Form = "dydx",
        atexog: Values = None,
        dummy: bool = False,
        count: bool = False,
    ) -> ColumnEffects:
        """The effect of each column of the design, as in statsmodels, with the sampling weights.

        Columns are moved one at a time. With interactions or splines, use `marginal_effects`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average over the rows, take the effect at one point, or give every row's own.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A slope, an elasticity, or one of the two semi-elasticities.
        atexog : dict or array, optional
            Values for some columns, by position or name; or whole rows of the design.
        dummy : bool
            For a column of 0 and 1, take the change from 0 to 1.
        count : bool
            For a column of counts, take the change for one more.

        Returns
        -------
        ColumnEffects
            With `margeff`, `margeff_se`, `conf_int()`, `summary()` and `summary_frame()`.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("I(cd496 > 350) ~ trt + age", trial, family="binomial", outcome="~ cd420")
        >>> fit.get_margeff(dummy=True).margeff.round(3)
        array([0.102, 0.   ])
        """
        return ColumnEffects(*column_effects(self._record, at, method, atexog, dummy, count))
