"""A look inside the candidates, which fits and imputations share."""

from __future__ import annotations

import pandas as pd

from mrformula.analysis.diagnostics.fitted_candidates import FittedCandidates


class OpenCandidates:
    """A result whose candidates can be seen. They are fitted again each time they are asked for."""

    def _fitted_candidates(self) -> FittedCandidates:
        raise NotImplementedError

    @property
    def propensities(self) -> pd.DataFrame:
        """Each propensity candidate's fitted probabilities, on the caller's index.

        A column holds the chance of being observed. For a treatment it holds the chance of the
        second of two arms, and with more arms the candidate has a column for each. After `mr_gee`
        it is the chance of being seen at a visit, for someone still in the study before it. For
        censoring it is the chance of staying uncensored to the horizon.

        Examples
        --------
        >>> from mrformula import datasets, mr_mean
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_mean("cd496", trial, propensity="~ cd420", method="ipw")
        >>> weights = trial["cd496"].notna() / fit.propensities["propensity model 1"]
        >>> by_hand = (weights * trial["cd496"]).sum() / weights.sum()
        >>> print(round(by_hand, 3), round(fit.params["mean"], 3))
        392.02 392.02
        """
        return self._fitted_candidates().propensities()

    @property
    def predictions(self) -> pd.DataFrame:
        """Each outcome candidate's predicted response, on the caller's index.

        In `mr_ate`, an `outcome` candidate predicts every row under each arm, and has a column for
        each. For a factor it has a column for each level. After `mr_gee` it predicts the visit's
        response from the earlier visits, and after `mr_survival` the risk by the horizon in the
        row's own arm. With competing risks, that is each event's risk if the other could not
        happen. A row that a model does not predict has NaN.

        Examples
        --------
        >>> from mrformula import datasets, mr_ate
        >>> trial = datasets.load_simulated_trial()
        >>> effect = mr_ate("cd420 ~ trt", trial, outcome="~ cd40", method="or")
        >>> under = effect.predictions["outcome model 1"]
        >>> print(round((under[1] - under[0]).mean(), 3), round(effect.params["trt"], 3))
        51.687 51.687
        """
        return self._fitted_candidates().predictions()

    def candidate_params(self, name: str) -> pd.Series | pd.DataFrame:
        """One candidate's coefficients, on the scale of its link.

        Parameters
        ----------
        name : str
            As in the summary and in `candidates`, such as "propensity model 1".

        Returns
        -------
        Series or DataFrame
            A candidate that is fitted in each arm or at each visit has a column for each. A term
            that the earlier terms already span has NaN.

        Examples
        --------
        >>> from mrformula import datasets, mr_mean
        >>> fit = mr_mean("cd496", datasets.load_simulated_trial(), propensity="~ offtrt")
        >>> fit.candidate_params("propensity model 1").round(2).to_dict()
        {'Intercept': 1.0, 'offtrt': -1.04}
        """
        return self._fitted_candidates().coefficients(name)
