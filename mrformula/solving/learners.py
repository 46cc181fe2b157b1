"""Cross-fitted predictions from clones of the caller's scikit-learn estimators."""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mrformula.errors import DataError, FormulaError, MRFormulaError
from mrformula.numerics.arrays import Array, indicator
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.problem import Problem, WorkingModel

LEAST_PROBABILITY = 0.01  # a tree's leaf can say zero, and its inverse is then a weight
STRICT_ABOUT_NAMES = ("xgboost", "lightgbm")
Features: TypeAlias = Any  # a working model's DataFrame, which is only passed on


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

    `y` is (columns, n): a response, or the indicators of several levels. `weights` is on `rows`.
    """
    weight = indicator(rows, len(folds))
    weight[rows] = weights
    result = np.empty_like(y)
    for fold in np.unique(folds):
        training, held_out = (folds != fold) & (weight > 0), folds == fold
        try:
            result[:, held_out] = _predict(model, y, weight, training, held_out, seed)
        except MRFormulaError:
            raise
        except Exception as error:
            raise DataError(
                f"The learner of {model.label} failed on {training.sum()} training rows "
                f"({type(error).__name__}: {error}). Check its settings against that error. If it "
                "needs more rows, raise n_folds."
            ) from error
    if model.role in PROPENSITIES:
        return np.clip(result, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return np.clip(result, 0, 1) if model.family.gives_probabilities else result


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
    elif model.family.gives_probabilities and 0 <= y.min() <= y.max() <= 1:
        # A row of proportions is a copy for each class, weighted by that class's share.
        shares = np.vstack([1 - y, y]) if len(y) == 1 else y
        labels, rows = np.repeat(np.arange(len(shares)), len(rows)), np.tile(rows, len(shares))
        weight = (weight * shares).ravel()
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


def train(
    learner: Any, features: Features, y: Array, weight: Array, seed: int
) -> tuple[Any, list[str]]:
    """A fitted clone, and the names that it knows the features by.

    A pipeline may pick a column by a name such as g[T.b], which some learners refuse. So the
    formula's names are tried first, unless they are sure to fail.
    """
    names = list(features.columns)
    plain = plain_names(names)
    if plain != names and not _needs_plain_names(learner):
        try:
            return _fit(learner, features, y, weight, seed), names
        except Exception as error:
            if not re.search(r"feature[ _]name", str(error), re.IGNORECASE):
                raise
    return _fit(learner, features.set_axis(plain, axis=1), y, weight, seed), plain


def plain_names(names: list[str]) -> list[str]:
    """Distinct names of letters, digits, dots and underscores. One that is so already stays."""
    taken, result = set(names), []
    for name in names:
        plain = re.sub(r"[^\w.]+", "_", name)
        while plain != name and plain in taken:
            plain += "_"
        taken.add(plain)
        result.append(plain)
    return result


def _needs_plain_names(learner: Any) -> bool:
    parts = list(_parts(learner))
    packages = {kind.__module__.partition(".")[0] for each in parts for kind in type(each).__mro__}
    is_pipeline = any(hasattr(each, "steps") for each in parts)
    return not is_pipeline and not packages.isdisjoint(STRICT_ABOUT_NAMES)


def _parts(value: Any) -> Iterator[Any]:
    """`value` and all that it holds: steps, splitters, and the estimators in a search's grid."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for each in value:
            yield from _parts(each)


def _seeded_clone(learner: Any, seed: int) -> Any:
    from sklearn.base import clone

    try:
        copy = clone(learner)
    except AttributeError as error:
        raise FormulaError(
            f"A {type(learner).__name__} learner cannot be copied ({error}). If it was saved under "
            "another version of its library, fit the model again, or open it with that version. "
            "If it is your own class, it must keep each argument under the same name."
        ) from error
    originals = {id(each): each for each in _parts(learner)}  # a frozen estimator is not copied
    for part in list(_parts(copy)):
        if id(part) in originals:
            continue
        if hasattr(part, "get_params"):
            for name, value in part.get_params(deep=False).items():
                if name.endswith("random_state") and value is None:
                    part.set_params(**{name: seed})
                elif _is_unseeded_function(value):  # such as mutual_info_regression
                    part.set_params(**{name: partial(value, random_state=seed)})
        elif getattr(part, "random_state", seed) is None:  # a splitter has no set_params
            part.random_state = seed
    return copy


def _is_unseeded_function(value: Any) -> bool:
    if not inspect.isfunction(value.func if isinstance(value, partial) else value):
        return False
    parameter = inspect.signature(value).parameters.get("random_state")
    return parameter is not None and parameter.default is None


def _fit(learner: Any, features: Features, y: Array, weight: Array, seed: int) -> Any:
    """The learner's own requests decide on routing, since a worker lacks the caller's settings."""
    from sklearn import config_context
    from sklearn.exceptions import UnsetMetadataPassedError

    fresh = partial(_seeded_clone, learner, seed % 2**32)
    if np.ptp(weight) == 0:
        return fresh().fit(features, y)
    if _requests_weights(learner):
        try:
            with config_context(enable_metadata_routing=True):
                return fresh().fit(features, y, sample_weight=weight)
        except UnsetMetadataPassedError:
            pass  # some step does not say whether it wants them, so the last alone gets them
    if name := _weight_argument(learner):
        try:
            with config_context(enable_metadata_routing=False):
                return fresh().fit(features, y, **{name: weight})
        except (TypeError, ValueError) as error:  # a wrapper, or a model in its grid, refuses them
            if not (_wrapped(learner) and re.search("sample.weight", str(error))):
                raise
    # Systematic sampling, which repeats rows exactly when the weights are counts.
    counts = np.diff(np.floor(np.cumsum(weight) + 0.5), prepend=0).astype(int)
    rows = np.repeat(np.arange(len(y)), counts)
    return fresh().fit(features.iloc[rows], y[rows])


def _requests_weights(learner: Any) -> bool:
    """Whether the step that predicts has called set_fit_request(sample_weight=True)."""
    from sklearn.pipeline import Pipeline

    if isinstance(learner, Pipeline):
        return _requests_weights(learner.steps[-1][1])
    try:
        return bool(learner.get_metadata_routing().consumes("fit", ["sample_weight"]))
    except (AttributeError, NotImplementedError):  # it knows nothing of routing
        return False


def _weight_argument(learner: Any) -> str | None:
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        inner = _weight_argument(last)
        return f"{step}__{inner}" if inner else None
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    names = {_weight_argument(each) for each in _wrapped(learner)}
    return names.pop() if len(names) == 1 else None


def _wrapped(learner: Any) -> list[Any]:
    """The estimators to which one of scikit-learn's wrappers hands the keywords of its fit."""
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import Pipeline

    if isinstance(learner, Pipeline):
        return _wrapped(learner.steps[-1][1])
    fit = inspect.unwrap(learner.fit)
    signature = inspect.getfullargspec(fit)
    takes_weights = signature.varkw or "sample_weight" in (*signature.args, *signature.kwonlyargs)
    if not (fit.__module__.startswith("sklearn.") and takes_weights):
        return []
    parameters = learner.get_params(deep=False)
    if "regressor" in parameters:
        return [LinearRegression() if parameters["regressor"] is None else parameters["regressor"]]
    held = [parameters.get("estimator"), *(each for _, each in parameters.get("estimators", ()))]
    return [each for each in held if hasattr(each, "fit")]
