"""What every result offers: estimates, tests, tables, predictions and storage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import IO, Any

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from mrformula.analysis.patterns import patterns_of
from mrformula.results.margins.pairwise import pairwise_tests
from mrformula.results.parts.predicting import Predicting
from mrformula.results.parts.tabulating import Tabulating


class Results(Tabulating, Predicting, kind="results"):
    """A statsmodels result; `t_test`, `wald_test`, `f_test` and `wald_test_terms` are its own.

    Examples
    --------
    >>> from mrformula import datasets, mr_glm
    >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), outcome="~ . + cd420")
    >>> bool(fit.t_test("trt = 0").pvalue < 0.05)
    True
    """

    @property
    def patterns(self) -> pd.DataFrame | None:
        """Which variables were observed together (True), and in how many of the rows analysed.

        It is None after `pool`, which sees completed data alone.
        """
        return patterns_of(self._record)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare every pair of a factor's levels, and correct the p-values for their number.

        In a regression this compares coefficients. If the factor is in an interaction, or for
        differences on the response's scale, call it on `marginal_means` instead.

        Parameters
        ----------
        term_name : str
            The factor, as the formula has it.
        method : str or list of str
            Corrections, as statsmodels' `multipletests` names them. The default is Holm-Sidak.
        alpha : float
            The chance of any false rejection. Each interval covers 1 - alpha on its own.
        factor_labels : list of str, optional
            Names to print for the levels.

        Returns
        -------
        MultiCompResult
            statsmodels' class, whose `result_frame` has a row for each pair.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ C(arms)", trial, propensity="~ cd420")
        >>> list(fit.t_test_pairwise("C(arms)").result_frame.index)
        ['1-0', '2-0', '3-0', '2-1', '3-1', '3-2']
        """
        return pairwise_tests(self._record, self._results, term_name, method, alpha, factor_labels)

    def remove_data(self) -> None:
        """Forget every row of data. Estimates, tests and predictions for new rows remain.

        Returns
        -------
        None
            The result itself is changed.

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> fit.remove_data()
        >>> fit.predict({"trt": 1}).shape
        (1,)
        """
        record, predictor = self._record, self._record.predictor
        if predictor is not None and predictor.unportable:  # such as a term read from a frame
            predictor = replace(predictor, namespace={})
        self._record = replace(record, rows=None, inputs=None, predictor=predictor)

    def save(self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the result, in a form that every later release opens.

        Parameters
        ----------
        fname : path or open file
            Where to write.
        remove_data : bool
            Leave every row of data out of the file. The result in memory keeps its own.

        Returns
        -------
        None

        Examples
        --------
        >>> from mrformula import datasets, mr_glm
        >>> trial = datasets.load_simulated_trial()
        >>> fit = mr_glm("cd496 ~ trt", trial, propensity="~ cd420")
        >>> import io
        >>> fit.save(file := io.BytesIO())
        >>> type(fit).load(io.BytesIO(file.getvalue())).params.equals(fit.params)
        True
        """
        stored = type(self)(self._record)
        ResultsWrapper.save(stored, fname, remove_data)
