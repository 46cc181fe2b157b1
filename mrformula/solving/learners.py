"""Cross-fitted predictions from scikit-learn estimators."""

from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.problem import Problem
from mrformula.problem.step import WorkingModel
from mrformula.solving.training import Features, train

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
        training, held_out = (folds != fold) & (weight > 0), folds == fold
        try:
            result[:, held_out] = _predict(model, y, weight, training, held_out, seed)
        except FormulaError:
            raise
        except Exception as error:
            raise DataError(
                f"The learner of {model.label} failed on {training.sum()} training rows "
                f"({type(error).__name__}: {error}). Change its settings, or raise n_folds."
            ) from error
    if model.role in PROPENSITIES:
        return np.clip(result, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.clip(result, 0, 1) if model.family.name == "binomial" else result


def _predict(
    model: WorkingModel, y: Array, weight: Array, training: Array, held_out: Array, seed: int
) -> Array:
    from sklearn.base import is_classifier

    rows = np.flatnonzero(training)
    y, weight = y[:, rows], weight[rows]

    def fitted(rows: Array, response: Array, weight: Array) -> tuple[Any, Features]:
        """A trained clone, and the held-out rows under the names that it was trained with."""
        assert model.features is not None
        learner, names = train(model.learner, model.features.iloc[rows], response, weight, seed)
        return learner, model.features[held_out].set_axis(names, axis=1)

    if not is_classifier(model.learner):
        pairs = (fitted(rows, each, weight) for each in y)
        return np.array([learner.predict(features) for learner, features in pairs])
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
    learner, features = fitted(rows, labels, weight)
    if not hasattr(learner, "predict_proba"):
        raise FormulaError(
            f"The learner of {model.label} gives no probabilities. Wrap it in scikit-learn's "
            "CalibratedClassifierCV."
        )
    probabilities = np.zeros((max(len(y), 2), len(features)))
    probabilities[learner.classes_] = learner.predict_proba(features).T
    return probabilities[-len(y) :]
