"""The result of `contrasts`."""

from mrformula.results.shiftable_results import ShiftableResults


class Contrasts(ShiftableResults, kind="contrasts"):
    """The result of `contrasts`, with a parameter for each.

    `pvalues` and `conf_int()` follow its adjustment, alternative and null, so an interval leaves
    out the null exactly when the p-value is under alpha. `t_test` and `wald_test` do not adjust.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> effect = mr_ate("cd496 ~ arms", datasets.load_simulated_trial(), missing_outcome="~ cd420")
    >>> list(effect.contrasts().params.index)
    ['arms=1 vs 0', 'arms=2 vs 0', 'arms=3 vs 0']
    """
