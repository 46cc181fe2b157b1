"""The main model's mean at given rows, with its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.wald import critical_value, wald_interval
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import Family


@dataclass(frozen=True)
class Prediction:
    """Predicted means, as `get_prediction` returns them. Intervals are formed on the link scale."""

    row_labels: pd.Index
    linear: Array
    se_linear: Array
    _family: Family
    _df: Any
    _is_proportion: bool = False  # estimated without a link, though its interval needs one

    @property
    def predicted_mean(self) -> Array:
        return self._family.mean(self.linear)

    @property
    def se_mean(self) -> Array:
        return np.abs(self._family.slope(self.linear, self.predicted_mean)) * self.se_linear

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals for the predicted means.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and upper ends, with a row for each prediction.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_prediction({"trt": [0, 1]}).conf_int().round()
        array([[363., 397.],
               [389., 405.]])
        """
        margin = critical_value(alpha, self._df) * self.se_linear
        if self._is_proportion:
            return wald_interval(self.linear, margin[:, None], is_proportion=True)
        ends = [self._family.mean(self.linear + sign * margin) for sign in (-1, 1)]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predicted means, with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each prediction, labelled as the new rows were.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> fit.get_prediction({"trt": [0, 1]}).summary_frame().round()
            mean  mean_se  mean_ci_lower  mean_ci_upper
        0  380.0      9.0          363.0          397.0
        1  397.0      4.0          389.0          405.0
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, columns)
