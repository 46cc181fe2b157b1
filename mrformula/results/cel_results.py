"""The result of `cel_glm`."""

from __future__ import annotations

import pandas as pd

from mrformula.results.mr_results import MRResults
from mrformula.tasks.cel import Bandwidths


class CELResults(MRResults, kind="cel"):
    """The result of `cel_glm`.

    Examples
    --------
    >>> from mrformula import cel_glm, datasets
    >>> trial = datasets.load_simulated_trial().head(300)
    >>> options = {"method": "ipw", "bandwidth": 0.6, "cov_type": "sandwich"}
    >>> cel_glm("cd496 ~ cd40", trial, propensity="~ cd420", **options).params.round(1).to_dict()
    {'Intercept': 138.6, 'cd40': 0.7}
    """

    @property
    def bandwidth(self) -> float | None:
        """In standard deviations of each continuous covariate; None if there is none."""
        findings = self._record.findings
        return findings.chosen if isinstance(findings, Bandwidths) else None

    @property
    def bandwidth_curve(self) -> pd.Series:
        """The cross-validation criterion by bandwidth; NaN where the fit did not converge."""
        findings = self._record.findings
        curve = findings.curve if isinstance(findings, Bandwidths) else {}
        return pd.Series(curve, dtype=float, name="criterion").rename_axis("bandwidth").sort_index()
