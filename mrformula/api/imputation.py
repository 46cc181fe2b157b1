"""mr_impute."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Literal

from mrformula.analysis.imputation.donors import impute
from mrformula.api.options import Models, Rng, Settings, formula_of_response, names_of, specify
from mrformula.errors import FormulaError, check_count
from mrformula.frames.table import as_frame
from mrformula.inference.parallel import Runner
from mrformula.problem.candidates import Candidates, FamilyLike
from mrformula.problem.inputs import Data
from mrformula.problem.specification import Engine, Missing
from mrformula.results.imputations import Imputations
from mrformula.tasks.imputation import Imputation

NEIGHBORS_TRIED = (2, 3, 4, 5, 6)  # Remark 3.1


def mr_impute(
    response: str,
    data: Data,
    *,
    propensity: Candidates = None,
    outcome: Candidates = None,
    family: FamilyLike = "gaussian",
    n_imputations: int = 20,
    neighbors: int | Literal["auto"] = 3,
    outcome_weight: float = 0.5,
    by: str | Sequence[str] = (),
    missing: Missing = "raise",
    n_folds: int = 5,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    engine: Engine | None = None,
) -> Imputations:
    """Multiply robust multiple imputation (Chen and Haziza, 2019).

    Each missing value is copied from a similar respondent, so it is always a value that was
    observed. Similarity is judged on two scores, one from the outcome candidates and one from the
    propensity candidates. For each imputation, the candidates are refitted to a bootstrap sample
    and the donors are drawn from it.

    Parameters
    ----------
    response : str
        A continuous, count or binary column.
    data : pandas or polars DataFrame
        With NaN, None or NA where the response is missing.
    family : str or statsmodels family
        That of the outcome candidates.
    n_imputations : int
        How many completed data sets to make.
    neighbors : int or "auto"
        The number of nearest respondents to draw from. "auto" takes the one from 2 to 6 that gives
        the mean its least standard error.
    outcome_weight : float
        From 0 to 1: how much the outcome score counts, against the propensity score, in choosing
        donors.
    by : str or list of str
        Columns on which a donor must match exactly. A regression on the completed data is biased
        unless these cover its covariates.
    propensity, outcome, missing, n_folds, rng, n_jobs, progress, engine
        As in `mr_glm`, but without ``missing="model"``.

    Returns
    -------
    Imputations
        The completed data sets, with their pooled `mean()`.

    Examples
    --------
    >>> from mrformula import datasets
    >>> trial = datasets.load_simulated_trial()
    >>> imputations = mr_impute("cd496", trial, propensity="~ cd420 + offtrt",
    ...                         outcome="~ cd40 + cd420", by="trt", n_imputations=5, rng=1)
    >>> imputations.mean().params.round(1).to_dict()
    {'mean': 390.1}
    """
    check_count("n_imputations", n_imputations, 2)
    if neighbors != "auto":
        check_count('neighbors, unless "auto",', neighbors, 1)
    if not isinstance(outcome_weight, Real) or not 0 <= float(outcome_weight) <= 1:
        raise FormulaError(f"outcome_weight must be from 0 to 1, not {outcome_weight!r}.")
    task, formula = Imputation(names_of(by)), formula_of_response(response, data)
    models = Models("mr", {"propensity": propensity, "outcome": outcome}, missing, family)
    spec, _ = specify(task, formula, models, Settings(n_folds=n_folds, rng=rng, engine=engine), [])
    sizes = NEIGHBORS_TRIED if neighbors == "auto" else (int(neighbors),)
    runner = Runner(n_jobs, progress)
    return Imputations(
        *impute(task, spec, as_frame(data), n_imputations, sizes, outcome_weight, runner)
    )
