"""Cross-fitted predictions from scikit-learn estimators."""

from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.problem import Problem
from mrformula.problem.step import WorkingModel

LEAST_PROBABILITY = 0.01  # a tree's leaf can say zero, and its inverse is then a weight


def assign_folds(problem: Problem) -> Array:
    """A fold for each row. It never changes, so copies of a resampled row share one."""
    rng, n_folds = np.random.default_rng([problem.spec.seed, 1]), problem.spec.n_folds
    if problem.sampling.clusters is not None:
        return (rng.permutation(problem.sampling.n_units) % n_folds)[problem.sampling.clusters]
    folds = np.arange(problem.length) % n_folds
    for step in problem.steps:  # each fold gets its share of every arm and of its gaps
        rng.shuffle(folds[step.observed])
        rng.shuffle(folds[step.observed.stop : step.at_risk.stop])
    return folds


def cross_fit(
    model: WorkingModel, y: Array, rows: slice, weights: Array, folds: Array, seed: int
) -> Array:
    """Each row's prediction by a clone that never saw its fold: (columns, n).

    `y` is (columns, n): a response, or the indicators of several arms. `weights` is on `rows`.
    """
    weight = indicator(rows, len(folds))
    weight[rows] = weights
    result = np.empty_like(y)
    for fold in np.unique(folds):
        train, held_out = (folds != fold) & (weight > 0), folds == fold
        try:
            result[:, held_out] = _predict(model, y, weight, train, held_out, seed)
        except FormulaError:
            raise
        except Exception as error:
            raise DataError(
                f"The learner of {model.label} failed on {train.sum()} training rows "
                f"({type(error).__name__}: {error}). Change its settings, or raise n_folds."
            ) from error
    if model.role in PROPENSITIES:
        return np.clip(result, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.clip(result, 0, 1) if model.family.name == "binomial" else result


def _predict(
    model: WorkingModel, y: Array, weight: Array, train: Array, held_out: Array, seed: int
) -> Array:
    from sklearn.base import is_classifier

    assert model.features is not None
    features, rows = model.features[held_out], np.flatnonzero(train)
    y, weight = y[:, rows], weight[rows]
    if not is_classifier(model.learner):
        return np.array([_fit(model, rows, each, weight, seed).predict(features) for each in y])
    if np.isin(y, (0, 1)).all():
        labels = (y[0] if len(y) == 1 else y.argmax(axis=0)).astype(int)
    elif model.family.name == "binomial" and 0 <= y.min() <= y.max() <= 1:
        # A proportion is a failure and a success, weighted by their shares.
        labels, rows = np.repeat([0, 1], len(rows)), np.tile(rows, 2)
        weight = np.concatenate([weight * (1 - y[0]), weight * y[0]])
    else:
        raise FormulaError(
            f"{model.label} is a classifier of a response that is not 0/1. Use a regressor."
        )
    learner = _fit(model, rows, labels, weight, seed)
    if not hasattr(learner, "predict_proba"):
        raise FormulaError(
            f"The learner of {model.label} gives no probabilities. Wrap it in scikit-learn's "
            "CalibratedClassifierCV."
        )
    probabilities = np.zeros((max(len(y), 2), len(features)))
    probabilities[learner.classes_] = learner.predict_proba(features).T
    return probabilities[-len(y) :]


def _fit(model: WorkingModel, rows: Array, y: Array, weight: Array, seed: int) -> Any:
    from sklearn.base import clone

    assert model.features is not None
    learner = clone(model.learner)
    settings = learner.get_params().items()
    unseeded = [name for name, value in settings if name.endswith("random_state") and value is None]
    learner.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    arguments = {}
    if np.ptp(weight) > 0:
        if name := _weight_argument(learner):
            arguments[name] = weight
        else:  # systematic sampling, which repeats rows exactly when the weights are counts
            counts = np.diff(np.floor(np.cumsum(weight) + 0.5), prepend=0).astype(int)
            rows, y = np.repeat(rows, counts), np.repeat(y, counts)
    return learner.fit(model.features.iloc[rows], y, **arguments)


def _weight_argument(learner: Any) -> str | None:
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        inner = _weight_argument(last)
        return f"{step}__{inner}" if inner else None
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None
