"""What a user must be told about a fit before trusting it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress
from operator import itemgetter
from typing import TypeVar

import numpy as np
from scipy.special import logit

from mrformula.analysis.fitting.remedies import for_heavy_weights
from mrformula.analysis.fitting.separation import separated_levels
from mrformula.errors import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    WeightWarning,
    listing,
    on_other_rows,
)
from mrformula.formula.parsing import parse
from mrformula.formula.syntax import in_formula
from mrformula.frames.cdisc import DTYPE, imputing_codes
from mrformula.frames.columns import doubts_about_levels
from mrformula.inference.covariance import lone_rows
from mrformula.inference.rounding import tied_share
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES, Candidate
from mrformula.problem.compiled import Compiled
from mrformula.problem.problem import Problem, Step, WorkingModel
from mrformula.problem.sampling import Replicated
from mrformula.solving.fit import Fit
from mrformula.solving.solver import MAIN_MODEL, Log, Subject
from mrformula.tasks.base import Caution, Task

LEAST_EFFECTIVE_SHARE = 0.1
FEW_ROWS = 3
LEAST_JACKKNIFE_SCALE = 0.49  # it is (n - 1) / n, and other kinds' fall with their number
POOR_PROBABILITY = 0.01
REVERSED_LOG_LIKELIHOOD = 7  # true probabilities lose by this much less than once in 1000 samples
FEWEST_CLUSTERS = 5  # effective ones, behind a coefficient
MOST_PLACES = 4  # arms or visits, to name in one warning
PREDICTS_PERFECTLY = "its covariates predict some rows perfectly"

F = TypeVar("F", bound=Subject | WorkingModel)


def about_fit(task: Task, compiled: Compiled, fit: Fit, weights: Array) -> Iterator[Caution]:
    yield from about_columns(compiled)
    yield from about_models(fit.log, separated_levels(compiled, fit))
    yield from _about_weights(task, compiled, weights)
    yield from about_support(compiled, fit)
    yield from about_gaps(compiled)
    yield from _about_imputed_rows(compiled)
    yield from _about_dots(compiled)
    if task.quantiles:
        yield from _about_ties(fit, weights)
        yield from _about_replicates(fit.problem)
    yield from _about_known(fit.problem)
    spec = fit.problem.spec
    if spec.has_learner and spec.cov_type == "sandwich" and not spec.is_orthogonal:
        yield (
            "The sandwich holds a learner's predictions fixed, which ignores their error unless "
            'there are candidates of both kinds. Use cov_type="bootstrap".',
            InferenceWarning,
        )


def about_columns(compiled: Compiled) -> Iterator[Caution]:
    for name in (*compiled.response_variables, *compiled.variables):
        if name == DTYPE:
            continue  # its blank is a level, that of a real measurement
        for doubt in doubts_about_levels(compiled.rows.table.column(name), repr(name)):
            yield doubt, DataWarning


def about_gaps(compiled: Compiled) -> Iterator[Caution]:
    steps = compiled.problem.steps
    has_models = any(step.propensity or step.outcome for step in compiled.problem.fitted_steps)
    if has_models and not any(step.has_gaps for step in steps):
        yield (
            f"{compiled.response.name!r} is missing in no row, so the candidates for its gaps are "
            f"not used. {_why_no_gaps(compiled)} If nothing is missing, leave them out.",
            DataWarning,
        )


def _why_no_gaps(compiled: Compiled) -> str:
    if lacking := [x for x in compiled.response_variables if compiled.rows.table.gaps(x).any()]:
        return (
            f"It has a value even where {lacking[0]!r} has none. To keep those gaps, write "
            f"ifelse(is.na({in_formula(lacking[0])}), NA, {compiled.response.name})."
        )
    return (
        "If you expected gaps, check how the column was made: in pandas, df.y >= 350 turns a gap "
        "into False. Write I(y >= 350) in the formula, which keeps it."
    )


def _about_imputed_rows(compiled: Compiled) -> Iterator[Caution]:
    """With a row for each subject, leaving imputed rows out would lose the subjects too."""
    problem, table = compiled.problem, compiled.rows.table
    has_models = any(step.propensity or step.outcome for step in problem.steps)
    if DTYPE not in table.names or not has_models or problem.level_noun == "visit":
        return
    kinds = table.column(DTYPE)[~np.isnan(compiled.response.values)]
    if codes := imputing_codes(kinds):
        response = compiled.response.name
        response = in_formula(response) if response in table.names else response
        yield (
            f"DTYPE is {listing(codes)} in {kinds.isin(codes).sum()} rows, whose responses were "
            "imputed but count as observed. For the candidates to treat them as missing, write "
            f"ifelse(DTYPE %in% c({listing(codes, len(codes))}), NA, {response}).",
            DataWarning,
        )


def _about_dots(compiled: Compiled) -> Iterator[Caution]:
    """In R a dot is every other column, but here it is the main formula's right-hand side."""
    problem, names = compiled.problem, compiled.rows.table.names
    if not problem.has_arms or not any("." in x.formula for x in problem.spec.candidates()):
        return
    main = parse(problem.spec.formula, names)
    for role, models in problem.spec.models.items():
        for text in (each.formula for each in models if isinstance(each, Candidate)):
            formula = parse(text, names, dot=main.terms)
            if formula.has_dot and set(formula.variables) <= set(main.variables):
                yield (
                    f'{role}="{text}" adjusts for nothing: the dot stands for the main formula\'s '
                    "right-hand side, which is only the arm. List the covariates, as in "
                    f'{role}="~ age + sex".',
                    DataWarning,
                )


def about_models(log: Log, separated: str = "") -> Iterator[Caution]:
    """`separated` names the terms and levels behind a main model's separation, if it can."""
    for label, _ in _across_steps(log.unconverged):
        yield (
            f"The fit of {label} did not converge, so the estimates cannot be trusted. Simplify "
            "it or change its link.",
            ConvergenceWarning,
        )
    for label, model in _across_steps(each for each in log.set_aside if each not in log.by_chance):
        yield (
            f"{label} is set aside, because {log.set_aside[model]}. With so few gaps that can "
            "happen by chance. The estimate rests on the other candidates, or on the respondents "
            "as they are; to keep this one, give it fewer terms.",
            ConvergenceWarning,
        )
    for label, fitted in _across_steps(x for x in log.separated if _is_harmful(x, log)):
        cause = separated if separated and fitted == MAIN_MODEL else PREDICTS_PERFECTLY
        yield (
            f"There is separation in {label}: {cause}. {_after_separation(fitted)}",
            ConvergenceWarning,
        )


def _after_separation(fitted: Subject | WorkingModel) -> str:
    if fitted == MAIN_MODEL:
        return (
            "Some coefficients are really infinite, and their standard errors mean nothing. Merge "
            "sparse levels or remove a term."
        )
    if fitted.role not in PROPENSITIES:
        return "Its predictions there are extreme. Merge sparse levels or remove a term."
    return (
        "If some rows had no chance of being observed, or of being in an arm, no similar rows can "
        "stand for them. If a sparse level is the cause, merge it with another. If such rows "
        f"really had no chance, removing the term would only hide that: {on_other_rows()}."
    )


def _is_harmful(separated: Subject | WorkingModel, log: Log) -> bool:
    """A pooled model has a report for each visit, and they share a label."""
    reports = [
        each for each in log.reports if each.model.label == separated.label and each.separated
    ]
    return not reports or not all(
        each.is_harmless or each.model in log.set_aside for each in reports
    )


def _across_steps(fits: Iterable[F]) -> Iterator[tuple[str, F]]:
    """One label for each model, with the arms or visits of its `fits`; and the first of those."""
    by_title = defaultdict(list)
    for each in fits:
        by_title[each.title or each.label].append(each)
    for title, fitted in by_title.items():
        places = list(dict.fromkeys(each.label.removeprefix(title) for each in fitted))
        more = f" and {len(places) - MOST_PLACES} more" * (len(places) > MOST_PLACES)
        yield title + ",".join(places[:MOST_PLACES]) + more, fitted[0]


def _about_weights(task: Task, compiled: Compiled, weights: Array) -> Iterator[Caution]:
    """For each arm, whose weights are its own; but for the worst visit alone."""
    problem = compiled.problem
    heaviness = {
        step: _heaviness(problem, step, weights[:, step.observed]) for step in problem.steps
    }
    heavy = sorted(((each, step) for step, each in heaviness.items() if each), key=itemgetter(0))
    shown = heavy if problem.has_arms else heavy[:1]
    others = f" It is the worst of {len(heavy)} such visits." * (len(heavy) > len(shown))
    for (ess, share), step in shown:
        sources = [model.label for model in problem.models if model.level in (None, step.level)]
        sources += ["balance="] if problem.spec.balance else []
        origin = f" The weights come from {', '.join(sources)}." if sources else ""
        yield (
            f"A few rows carry the weights of {step.description}: {FEW_ROWS} hold {share:.0%}, "
            f"and the effective sample size is {ess:.1f} of {step.n_observed}.{others}{origin} "
            + for_heavy_weights(task, compiled, step, has_models=bool(sources)),
            WeightWarning,
        )


def _heaviness(problem: Problem, step: Step, weights: Array) -> tuple[float, float] | None:
    """The effective sample size and the heaviest rows' share, if either is alarming."""
    given = problem.weights[step.observed] / problem.weights[step.observed].sum()
    ess = 1 / np.einsum("ij,ij->i", weights, weights).max()
    heaviest = np.partition(weights, -min(FEW_ROWS, len(given)), axis=1)[:, -FEW_ROWS:]
    share = heaviest.sum(axis=1).max()
    is_few = ess < LEAST_EFFECTIVE_SHARE / (given @ given)
    return (ess, share) if is_few or share > max(0.5, 10 * FEW_ROWS * given.max()) else None


def _about_ties(fit: Fit, weights: Array) -> Iterator[Caution]:
    if share := tied_share(fit, weights):
        remedy = "Analyse"
        if fit.problem.spec.cov_type == "bootstrap":
            remedy = 'Use conf_int(method="percentile"), which allows for ties, or analyse'
        yield (
            f"{share:.0%} of the observed responses are tied at the quantile. It then moves in "
            f"jumps, so its standard error, p-value and Wald interval cannot be trusted. {remedy} "
            "a mean or a proportion such as I(y >= 3).",
            InferenceWarning,
        )


def _about_replicates(problem: Problem) -> Iterator[Caution]:
    sampling = problem.sampling
    is_jackknife = (
        isinstance(sampling, Replicated) and sampling.scales.mean() > LEAST_JACKKNIFE_SCALE
    )
    if is_jackknife and problem.spec.cov_type != "none":
        yield (
            "replicate_scale suggests that these are jackknife replicates, which do not give a "
            "valid standard error for a quantile. Use the survey's strata and clusters, or "
            "bootstrap or BRR replicates.",
            InferenceWarning,
        )


def _about_known(problem: Problem) -> Iterator[Caution]:
    """Catch probabilities of the opposite event, which no fit would reveal."""
    events = [(step, "being observed") for step in problem.fitted_steps]
    if len(problem.first_steps) == 2 and problem.first_steps != problem.steps:
        events.append((problem.first_steps[1], f"being in {problem.first_steps[1].description}"))
    reversed_in = {}
    for step, event in events:
        sign = (2 * step.is_observed - 1) * problem.sampling.weights
        rows = step.at_risk if step in problem.fitted_steps else slice(None)
        for model in step.propensity:
            if model.known is None:
                continue
            log_odds = logit(np.clip(model.known[-1], POOR_PROBABILITY, 1 - POOR_PROBABILITY))
            if (sign * log_odds)[rows].sum() < -REVERSED_LOG_LIKELIHOOD:
                reversed_in[model] = event
    for label, model in _across_steps(reversed_in):
        yield (
            f"{label} is read as the probability of {reversed_in[model]}, but one minus it fits "
            "the data far better. Check which event the column describes.",
            DataWarning,
        )


def about_support(compiled: Compiled, fit: Fit) -> Iterator[Caution]:
    if (lone := lone_rows(fit)).size:
        yield _about_lone_rows(compiled, fit, lone), DataWarning
    if not fit.problem.sampling.samples_rows:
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
        problem.sampling.units[problem.sampling_rows][complete],
    )
    columns /= np.sqrt(columns.shape[1])
    columns[:, lone] = 0
    directions = []
    for cluster in np.flatnonzero(np.bincount(clusters, (columns**2).sum(axis=0)) > 1 - 1e-7):
        block = columns[:, clusters == cluster]
        leverages, vectors = np.linalg.eigh(block @ block.T)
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
    has_arms = problem.steps[0].level is not None and problem.main.basis.size == 1
    counts = {}
    for rows, names in (
        [(step.observed, [step.description]) for step in problem.steps]
        if has_arms
        else [(problem.main_rows, list(map(repr, compiled.encoding.names)))]
    ):
        columns, weights = problem.main.basis.columns[:, rows], problem.weights[rows]
        weighted = columns * weights
        pulls = problem.to_original @ np.linalg.solve(weighted @ columns.T, weighted)
        clusters = problem.sampling.units[problem.sampling_rows][rows]
        for name, pull in zip(names, pulls, strict=True):
            shares = np.bincount(clusters, (pull / np.abs(pull).max()) ** 2)
            counts[name] = shares.sum() ** 2 / (shares @ shares)
    # Where the design itself has few clusters, the t distribution already allows for that.
    n_held = len(problem.sampling.held)
    least = min(FEWEST_CLUSTERS, n_held / (5 if has_arms else 3))
    few = {name: count for name, count in counts.items() if count < least}
    if few and not lone.size and problem.spec.cov_type != "none":
        yield (
            f"The estimate of {', '.join(list(few)[:5])} rests on very few {problem.sampling.noun} "
            f"(in effect {min(few.values()):.1f} of {n_held}), so its standard "
            "error is itself uncertain and its interval may cover too little. Read its test with "
            "caution, or merge sparse levels.",
            InferenceWarning,
        )
