"""Cautions about coefficients that rest on very few rows or clusters."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from mrformula.errors import DataWarning, InferenceWarning, listing
from mrformula.inference.covariance import lone_rows
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.solving.fit import Fit
from mrformula.tasks.base import Caution

FEWEST_CLUSTERS = 5  # effective ones, behind a coefficient


def about_support(compiled: Compiled, fit: Fit) -> Iterator[Caution]:
    if (lone := lone_rows(fit)).size:
        yield _about_lone_rows(compiled, fit, lone), DataWarning
    if fit.problem.sampling.noun != "rows":
        yield from list(_about_lone_clusters(compiled, lone)) or _about_few_clusters(compiled, lone)


def _about_lone_rows(compiled: Compiled, fit: Fit, lone: Array) -> str:
    problem = fit.problem
    names = _terms_moved_by(compiled, problem.main.basis.columns[:, lone])
    rows = np.isin(np.arange(problem.length), compiled.order[lone])
    return (
        f"The estimate of {listing(names)} rests on a single observed row, in "
        f"{compiled.rows.table.where(rows)}. Its standard error takes such a row to be as variable "
        "as the others. Merge the level with another."
    )


def _about_lone_clusters(compiled: Compiled, lone: Array) -> Iterator[Caution]:
    """A cluster of leverage one fits its own residuals away, as a lone row does."""
    problem = compiled.problem
    complete = problem.main_rows
    columns, clusters = (
        problem.main.basis.on(complete).columns.copy(),
        problem.sampling.units[problem.owners][complete],
    )
    columns /= np.sqrt(columns.shape[1])
    columns[:, lone] = 0
    directions = []
    for cluster in np.flatnonzero(np.bincount(clusters, (columns**2).sum(axis=0)) > 1 - 1e-7):
        own = columns[:, clusters == cluster]
        leverages, vectors = np.linalg.eigh(own @ own.T)
        directions += list(vectors[:, leverages > 1 - 1e-7].T)
    if directions:
        yield (
            f"The estimate of {listing(_terms_moved_by(compiled, np.transpose(directions)))} rests "
            "on a single cluster, so its standard error leaves out the variation between clusters "
            "and is too small. Do not test it, or merge the level with another.",
            InferenceWarning,
        )


def _terms_moved_by(compiled: Compiled, directions: Array) -> list[str]:
    to_original = compiled.problem.to_original
    least = 1e-6 * np.linalg.norm(to_original, axis=1)[:, None]
    moved = (np.abs(to_original @ directions) > least).any(axis=1)
    return list(compress(compiled.encoding.names, moved))


def _about_few_clusters(compiled: Compiled, lone: Array) -> Iterator[Caution]:
    """Count a coefficient's clusters by their shares of its variance, were rows independent."""
    problem = compiled.problem
    has_arms = problem.steps[0].arm is not None and problem.main.basis.size == 1
    counts = {}
    for rows, names in (
        [(step.observed, [step.description]) for step in problem.steps]
        if has_arms
        else [(problem.main_rows, list(map(repr, compiled.encoding.names)))]
    ):
        columns, weights = problem.main.basis.columns[:, rows], problem.weights[rows]
        weighted = columns * weights
        pulls = problem.to_original @ np.linalg.solve(weighted @ columns.T, weighted)
        clusters = problem.sampling.units[problem.owners][rows]
        for name, pull in zip(names, pulls, strict=True):
            shares = np.bincount(clusters, (pull / np.abs(pull).max()) ** 2)
            counts[name] = shares.sum() ** 2 / (shares @ shares)
    # Where the design itself has few clusters, the t distribution already allows for that.
    least = min(FEWEST_CLUSTERS, problem.sampling.n_units / (5 if has_arms else 3))
    few = {name: count for name, count in counts.items() if count < least}
    if few and not lone.size and problem.spec.cov_type != "none":
        yield (
            f"The estimate of {', '.join(list(few)[:5])} rests on very few {problem.sampling.noun} "
            f"(in effect {min(few.values()):.1f} of {problem.sampling.n_units}), so its standard "
            "error is itself uncertain and its interval may cover too little. Read its test with "
            "caution, or merge sparse levels.",
            InferenceWarning,
        )
