"""The contrasts that a user asks for: which levels, on what scale, and against what null."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mrformula.analysis.estimates.reported import compared, contrasted, derived, labelling_of
from mrformula.analysis.follow_ups import Derivation, Derived
from mrformula.analysis.margins.cells import population_of
from mrformula.analysis.margins.estimates import Margin
from mrformula.analysis.margins.population import variables_of
from mrformula.analysis.margins.variables import Variable
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, check_option, listing
from mrformula.frames.columns import plain_level
from mrformula.inference.estimates import Contrast, LevelsInCell
from mrformula.inference.labels import written
from mrformula.inference.multiplicity import Adjustment, Alternative, Hypotheses
from mrformula.inference.scales import SCALES, SCALES_OF_UNITS, ContrastScale, WinScale
from mrformula.problem.response import warn_of_ratio_of_logarithms
from mrformula.tasks.findings import Labelling

Which: TypeAlias = Literal["reference", "pairwise"] | Mapping[str, Mapping[Any, float]]

MOST_CONTRASTS = 1000
_METHODS = {
    "max-t": "by the largest of their statistics (max-t: Dunnett's or Tukey's method)",
    "bonferroni": "by Bonferroni's method",
    "holm": (
        "by Holm's method. That has no intervals of its own, so these are Bonferroni's, cut off at "
        "the null where only Holm's test rejects it; a limit that is cut off says no more than the "
        "test does"
    ),
}


@dataclass(frozen=True)
class LevelContrasts(Derived):
    tag, limits = "contrasts", ("Contrasts",)

    stored: Labelling
    request: dict[str, Any]  # the arguments that make it again

    def labelling(self, names: list[str]) -> Labelling:
        return self.stored

    def derivation(self, source: Record) -> Derivation:
        return partial(_contrasts, **self.request)


def contrasts_of(
    record: Record,
    which: Which,
    reference: object,
    scale: str | None,
    adjust: Adjustment,
    alternative: Alternative,
    null: float | None,
) -> Record:
    check_option("adjust", _hint_at_max_t(adjust), get_args(Adjustment))
    check_option("alternative", alternative, get_args(Alternative))
    if not isinstance(which, Mapping):
        check_option("which", which, ("reference", "pairwise"))
    if reference is not None and which != "reference":
        raise FormulaError('reference= is for which="reference". Leave it out of this call.')
    if not compared(record).levels_by_cell():
        record = _means_of_only_factor(record)
    on = _scale(record, scale)
    hypotheses = Hypotheses(_null(null, on), alternative, adjust)
    weights = which if isinstance(which, str) else _checked(which)
    made = _contrasts(record, weights, reference, on.name, hypotheses)
    is_new_ratio = on.is_ratio and not compared(record).scale.is_ratio
    cautions = warn_of_ratio_of_logarithms(record.response, record.log_base) if is_new_ratio else []
    notes = [*_in_words(made, weights, hypotheses, on), *cautions]
    return replace(made, notes=list(dict.fromkeys([*notes, *made.notes])))


def _contrasts(
    record: Record, which: Which, reference: object, scale: str, hypotheses: Hypotheses
) -> Record:
    labelling = labelling_of(record)
    if reference is None and labelling.arms:
        reference = labelling.arms.levels[labelling.arms.reference]
    wanted = _wanted(which, reference)
    count = sum(len(wanted(levels)) for levels in compared(record).finite().levels_by_cell())
    if not count:
        raise DataError("Fewer than two levels have an estimate, so there is nothing to contrast.")
    if count > MOST_CONTRASTS:
        raise FormulaError(
            f"That makes {count} contrasts, and the limit is {MOST_CONTRASTS}. Ask for fewer."
        )
    estimates = contrasted(record, wanted, SCALES[scale])
    stored = Labelling(
        estimates.labels,
        scale,
        settings=labelling.settings,
        fixed=labelling.fixed,
        heading=estimates.units,
        hypotheses=hypotheses,
    )
    request = {"which": which, "reference": reference, "scale": scale, "hypotheses": hypotheses}
    made = derived(record, estimates, LevelContrasts(stored, request), "Contrasts", [])
    return replace(made, log_base=None)  # the labels' units already allow for it


def _wanted(which: Which, reference: object) -> Callable[[LevelsInCell], list[Contrast]]:
    def against_reference(levels: LevelsInCell) -> list[Contrast]:
        first = next(iter(levels.places)) if reference is None else _level(reference, levels)
        return [Contrast.of_pair(level, first) for level in levels.places if level != first]

    def pairwise(levels: LevelsInCell) -> list[Contrast]:
        return [Contrast.of_pair(later, first) for first, later in combinations(levels.places, 2)]

    def by_weights(
        named: Mapping[str, Mapping[Any, float]], levels: LevelsInCell
    ) -> list[Contrast]:
        return [
            Contrast({_level(level, levels): weights[level] for level in weights}, name)
            for name, weights in named.items()
        ]

    if isinstance(which, str):
        return pairwise if which == "pairwise" else against_reference
    return partial(by_weights, which)


def _level(given: object, levels: LevelsInCell) -> Any:
    """The level that is meant, by its value or as it is printed."""
    for spelling in (lambda level: level, written):
        for level in levels.places:
            if isinstance(given, Hashable) and spelling(level) == spelling(plain_level(given)):
                return level
    raise FormulaError(
        f"{levels.variable!r} has no level {given!r} with an estimate. Use one of "
        f"{listing(levels.places)}."
    )


def _checked(which: Mapping[str, Any]) -> dict[str, dict[Any, float]]:
    form = 'Give each contrast a name and its weights, as in {"b vs a": {"b": 1, "a": -1}}.'
    if not which or not all(isinstance(weights, Mapping) for weights in which.values()):
        raise FormulaError(f"which= takes a dict of dicts. {form}")
    for name, weights in which.items():
        values = list(weights.values())
        if not all(isinstance(x, Real) and np.isfinite(float(x)) for x in values) or not any(
            values
        ):
            raise FormulaError(f"The weights of {name!r} must be numbers, not all zero. {form}")
        if abs(total := sum(values)) > 1e-9 * sum(map(abs, values)):
            raise FormulaError(
                f"The weights of {name!r} sum to {total:.3g}, and a contrast's sum to zero. List "
                "the reference too, with its negative weight, and write a third as 1 / 3."
            )
    return {str(name): dict(weights) for name, weights in which.items()}


def _hint_at_max_t(adjust: str) -> str:
    if str(adjust).lower() in ("dunnett", "tukey"):
        raise FormulaError(
            "Dunnett's and Tukey's methods are both adjust=\"max-t\": the first with "
            'which="reference", and the second with which="pairwise".'
        )
    return adjust


def _scale(record: Record, given: str | None) -> ContrastScale:
    """Levels' own estimates go on any scale that suits their units, and effects keep theirs."""
    estimates, labelling = compared(record), labelling_of(record)
    offered = SCALES_OF_UNITS.get(estimates.units, (estimates.scale.name,))
    if estimates.scale.compares_ranks:  # two subgroups' wins, which are not ranked themselves
        offered = ("difference",) if estimates.scale.is_probability else ("ratio",)
    if estimates.labels[0].is_ranked:
        offered = (*offered, *get_args(WinScale))
    elif given in get_args(WinScale) and given not in offered:
        raise FormulaError(
            f"scale={given!r} compares the shares of an ordered factor, and these estimates are "
            "not that. Fit with mr_ate, and a response such as ordered(y)."
        )
    if given is None:
        return SCALES[labelling.scale if labelling.scale in offered else offered[0]]
    if given == "ratio" and offered == ("hazard-ratio",):  # as mr_survival spells it
        given = "hazard-ratio"
    if given not in offered and given in SCALES:
        raise FormulaError(
            f"These estimates ({estimates.units}) cannot be compared on the scale {given!r}, but "
            f"only on {listing(offered)}. For another, start from each level's own mean or risk."
        )
    check_option("scale", given, offered)
    return SCALES[given]


def _null(null: float | None, scale: ContrastScale) -> float:
    """On the scale of the tests."""
    if null is None:
        return 0.0
    if isinstance(null, bool) or not isinstance(null, Real) or not np.isfinite(null):
        raise FormulaError(f"null={null!r} must be one finite number: the margin itself.")
    if scale.is_probability and not 0 < null < 1:
        raise FormulaError(f"null={null!r} must lie between 0 and 1. No effect is 0.5.")
    if scale.is_ratio and null <= 0:
        raise FormulaError(
            f"null={null!r} must be above zero, since on this scale the margin is a ratio, such as "
            "1.25, and not its logarithm. Leave null out to test for no effect."
        )
    return float(scale.tested(np.array(null)))


def _means_of_only_factor(record: Record) -> Record:
    """A regression has levels to contrast if there is no doubt whose they are."""
    factors: list[str] = []
    if record.predictor is not None and variables_of(record.predictor):
        population, terms = population_of(record), record.predictor.encoding.terms
        names = variables_of(record.predictor, population.table)
        factors = [name for name in names if Variable.read(name, population, "").has_levels]
        in_interactions = {x for term in terms if len(term) > 1 for f in term for x in f.variables}
        if len(factors) == 1 and factors[0] not in in_interactions:
            return Margin(record, factors[0], None, None, None, None).of(record)
    if not factors:
        raise FormulaError(
            "contrasts() compares arms or levels, and this result has none. To test its "
            "parameters, use t_test or wald_test."
        )
    raise FormulaError(
        f"Say whose levels to contrast ({listing(factors)}), as in "
        f"marginal_means({factors[0]!r}).contrasts(). To contrast them within the levels of "
        "another variable, such as the visit, give marginal_means that as by=."
    )


def _in_words(
    record: Record, which: Which, hypotheses: Hypotheses, scale: ContrastScale
) -> list[str]:
    notes, count = [], len(record.params)
    if not isinstance(which, str):
        applied = "logarithms" if scale.is_ratio else "estimates"
        for name, weights in which.items():
            listed = ", ".join(f"{written(level)}: {x:.4g}" for level, x in weights.items())
            notes.append(f"{name} gives the levels' {applied} the weights {listed}.")
    if hypotheses.null or hypotheses.alternative != "two-sided":
        side = {"greater": "above", "less": "below", "two-sided": "other than"}
        null = scale.shown(np.array(hypotheses.null))
        notes.append(
            f"A small p-value is evidence that the contrast is {side[hypotheses.alternative]} "
            f"{null:g}."
        )
    if hypotheses.alternative != "two-sided":
        notes.append(
            "Tests and intervals are one-sided. To match a two-sided 95% interval, as a "
            "non-inferiority trial usually does, use alpha=0.025."
        )
    if count > 1 and hypotheses.adjust == "none":
        notes.append(f"P-values and intervals are not adjusted for the {count} contrasts.")
    elif count > 1:
        method = _METHODS[hypotheses.adjust]
        notes.append(f"P-values and intervals allow for all {count} contrasts, {method}.")
    return notes
