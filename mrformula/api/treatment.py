"""mr_ate."""

from typing import Any

from mrformula.api.options import Rng, quantiles_of, specify
from mrformula.errors import FormulaError, check_option
from mrformula.inference.parallel import Runner
from mrformula.problem.candidates import Candidates
from mrformula.problem.specification import Inputs
from mrformula.results.analysis import analyse
from mrformula.results.fitted import TreatmentResults


def mr_ate(
    formula: str,
    data: Any,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    missing_propensity: Candidates = None,
    missing_outcome: Candidates = None,
    family: Any = "gaussian",
    method: str = "mr",
    estimand: str = "ate",
    scale: str = "difference",
    reference: Any = None,
    q: Any = None,
    balance: str | None = None,
    weights: Any = None,
    groups: Any = None,
    missing: str = "raise",
    cov_type: str | None = None,
    n_boot: int = 1000,
    n_folds: int = 5,
    n_splits: int = 10,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: str | None = None,
) -> TreatmentResults:
    """Multiply robust treatment effects (Wang, 2019), with a second stage for missing outcomes.

    Each arm's mean is ``sum_i w_i y_i`` over the arm, with the most even weights that reproduce the
    full sample's mean of every candidate's fitted values.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment"``. The treatment may be numbers, booleans, text or a categorical.
    propensity, outcome : str, Candidate, Known, or a list of them
        Models for the treatment, and for the outcome within each arm, on baseline variables.
    missing_propensity, missing_outcome : the same
        Models, within each arm, for being observed and for the outcome. They may use variables
        measured after treatment. One model must be right in each of the two stages.
    family : str or statsmodels family
        That of the outcome candidates.
    method : str
        "mr", "ipw", "aipw", "or", "mix", or "cc" for the unadjusted complete-case difference.
    estimand : str
        "ate" for everyone, or "att" for the arm that is not the reference.
    scale : str
        "difference", "ratio" or "odds-ratio". Ratios have their intervals on the log scale.
    reference : optional
        The arm to compare with. The default is the first.
    q : float or list of floats, optional
        Compare these quantiles in place of the means, by "mr", "ipw" or "cc".

    The other arguments are those of `mr_glm`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> fit = mr_ate("cd496 ~ arms", trial, outcome="~ cd40 + age",
    ...              missing_propensity="~ cd420 + offtrt", missing_outcome="~ cd40 + cd420")
    >>> list(fit.params.index), fit.reference
    (['arms[T.1]', 'arms[T.2]', 'arms[T.3]'], 0)
    """
    check_option("estimand", estimand, ("ate", "att"))
    check_option("scale", scale, ("difference", "ratio", "odds-ratio"))
    if q is not None and scale == "odds-ratio":
        raise FormulaError('Quantiles have no odds. Use scale="difference" or "ratio".')
    spec, notes = specify(
        "ate",
        ("mr", "ipw", "aipw", "or", "cc", "mix") if q is None else ("mr", "ipw", "cc"),
        formula=formula,
        propensity=propensity,
        outcome=outcome,
        missing_propensity=missing_propensity,
        missing_outcome=missing_outcome,
        family=family,
        method=method,
        estimand=estimand,
        scale=scale,
        reference=reference,
        q=() if q is None else quantiles_of(q),
        balance=balance,
        missing=missing,
        cov_type=cov_type,
        n_boot=n_boot,
        n_folds=n_folds,
        n_splits=n_splits,
        rng=rng,
        engine=engine,
    )
    inputs = Inputs.capture(data, spec.formulas, weights=weights, groups=groups)
    return TreatmentResults(analyse(spec, inputs, Runner(n_jobs, progress), notes))
