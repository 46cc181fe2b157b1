"""The response: which rows have it, its values, and whether they suit a family."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError, InferenceWarning, listing, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.columns import gaps_as_text, recode, refuse_numbers_as_text, text_levels
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import BINOMIAL, Family

MULTINOMIAL = Family("multinomial", BINOMIAL.link)  # reads a factor as its levels' positions
MOST_LEVELS = 100


@dataclass(frozen=True)
class Response:
    name: str
    values: Array  # NaN where missing
    levels: list[Any] | None  # the two levels that 0 and 1 stand for
    categories: list[Any] = field(default_factory=list)  # or, if multinomial, those of 0, 1, 2...

    @property
    def label(self) -> str:
        """The name, with the level that is modelled where that is not simply True."""
        if self.levels is None or self.levels[1] is True:
            return self.name
        return f"{self.name}[{self.levels[1]}]"


def response_of(formula: Formula) -> Expression:
    if formula.response is None:
        raise FormulaError(f"{formula.text!r} has no response. Write it as 'y ~ x'.")
    return formula.response


def response_variables(formula: Formula, table: Table) -> list[str]:
    """The columns whose gaps are the response's. The baseline in I(y - baseline) is not one."""
    response = response_of(formula)
    if not response.variables:
        Evaluator(table, "the response").learn(response)  # names a misspelt column
        raise FormulaError(f"The response {response.name!r} must be computed from columns of data.")
    exclusive = [name for name in response.variables if name not in formula.variables]
    if not exclusive:
        raise FormulaError(f"{formula.text!r} has its response on both sides. Remove it from one.")
    return [name for name in exclusive if table.gaps(name, "the response").any()] or exclusive[:1]


def has_many_levels(formula: str, table: Table) -> bool:
    """Whether the response is a factor of over two levels. Its faults are for `read_response`."""
    with suppress(DataError, FormulaError):
        response = response_of(parse(formula, table.names))
        if response.is_column and table.column(response.variables[0]).dtype == float:
            return False
        observed = ~np.any([table.gaps(name) for name in response.variables], axis=0)
        if response.variables and observed.any():
            evaluated = Evaluator(table.take(observed), "the response").learn(response)[0]
            return isinstance(evaluated, Levels) and len(evaluated.levels) > 2
    return False


def is_counts(expression: Expression) -> bool:
    """Whether a response is cbind(successes, failures)."""
    return expression.code.startswith("cbind (")


def trials_of(expression: Expression, table: Table) -> Array:
    """Successes plus failures, or NaN. In cbind(k, n - k), a gap in k does not hide their sum."""
    gappy = [name for name in expression.variables if table.gaps(name, "the response").any()]
    for name in gappy:
        refuse_numbers_as_text(table.column(name), name)
    sums = []
    for guess in (1.0, 2.0):
        guessed = {
            name: table.column(name).fillna(guess * (place + 1)).to_numpy()
            for place, name in enumerate(gappy)
        }
        sums.append(_counts(expression, table.assign(guessed)).sum(axis=1))
    return np.where(np.isclose(sums[0], sums[1], rtol=1e-12, atol=0), sums[0], np.nan)


def _counts(expression: Expression, table: Table) -> Array:
    counts = Evaluator(table, "the response").learn(expression)[0]
    if isinstance(counts, Levels) or counts.shape[1:] != (2,):
        raise FormulaError(f"{expression.name!r} must be cbind(successes, failures).")
    return counts


def refuse_negative_counts(expression: Expression, table: Table) -> None:
    observed = ~np.any([table.gaps(name) for name in expression.variables], axis=0)
    negative = np.zeros(len(table), dtype=bool)
    if observed.any():
        negative[observed] = (_counts(expression, table.take(observed)) < 0).any(axis=1)
    if negative.any():
        raise DataError(
            f"{expression.name!r} has a negative count in {table.where(negative)}. Its columns "
            "are the successes and the failures, as in cbind(k, n - k). Correct those rows."
        )


def read_response(
    expression: Expression,
    table: Table,
    family: Family,
    user: str = "the response",
    *,
    weighs_trials: bool = False,
) -> Response:
    """Evaluate on the observed rows alone, so that no transform can add or hide a gap.

    Counts become a proportion, but only for a caller that `weighs_trials`.
    """
    observed = ~np.any([table.gaps(name) for name in expression.variables], axis=0)
    if not observed.any():
        raise DataError(
            f"{expression.name!r} is missing in all {len(table)} rows, so nothing can be "
            "estimated. Check the column, and any filter or merge that made it."
        )
    for name in expression.variables:
        _refuse_gaps_as_text(table, name)
    used = table.only(expression.variables)
    try:
        evaluated = Evaluator(used.take(observed), user).learn(expression)[0]
    except FormulaError:
        # Again with every column, so that the message can offer the one that was meant.
        evaluated = Evaluator(table.take(observed), user).learn(expression)[0]
    levels, categories = None, []
    if (
        isinstance(evaluated, Levels)
        and family is MULTINOMIAL
        and len(evaluated.levels) <= MOST_LEVELS
    ):
        categories, evaluated = evaluated.levels, evaluated.codes
    elif isinstance(evaluated, Levels):
        levels = _two_levels(expression.name, evaluated.levels, family)
        evaluated = recode(evaluated.codes, evaluated.levels, levels)
    if is_counts(expression):
        if family.name != "binomial" or not weighs_trials:
            needs = "is not available here" if not weighs_trials else 'needs family="binomial"'
            raise FormulaError(
                f"{expression.name!r} is read as successes and failures, which {needs}. For the "
                "proportion, write I(k / n), and pass weights= to count each trial."
            )
        evaluated = evaluated[:, 0] / evaluated.sum(axis=1)
    if evaluated.size != len(evaluated):
        raise FormulaError(f"{expression.name!r} has several columns. Give one response.")
    values = np.full(len(table), np.nan)
    values[observed] = evaluated.ravel()
    if np.ptp(evaluated) == 0:
        raise DataError(
            f"{expression.name!r} has the same value in all {observed.sum()} rows where it is "
            "observed, so there is nothing to model. Check the column."
        )
    if np.abs(evaluated).max() > 1e100:
        raise DataError(f"{expression.name!r} is too large to compute with. Rescale it.")
    return Response(expression.name, values, levels, categories)


def _refuse_gaps_as_text(table: Table, name: str) -> None:
    """In I(y == "yes"), a blank would count as an observed "no"."""
    column = table.column(name)
    if markers := gaps_as_text(text_levels(column)):
        refuse_numbers_as_text(column, name)
        raise DataError(
            f"The response's variable {name!r} holds the text {listing(markers)} in "
            f"{table.where(column.isin(markers).to_numpy())}, which would count as observed. Make "
            "it missing, as with read_csv's na_values=, or rename it if it is a real answer."
        )


def _two_levels(name: str, levels: list[Any], family: Family) -> list[Any]:
    is_boolean = all(isinstance(level, bool) for level in levels)
    if len(levels) > 2:
        raise DataError(
            f"{name!r} has {len(levels)} levels ({listing(levels, 5)}), but must be numeric or "
            "have two. Convert it to numbers, or model one level with I(y == level). For the "
            f"shares of up to {MOST_LEVELS} levels, use mr_mean without family=."
        )
    if not is_boolean and family.name != "binomial":
        raise DataError(
            f"{name!r} holds the levels {listing(levels)} rather than numbers. Pass "
            'family="binomial" to model the last of them, or convert it to numbers.'
        )
    return sorted(levels) if is_boolean else levels


def check_range(response: Response, family: Family, table: Table, user: str) -> None:
    """Refuse a response that `family` cannot have produced."""
    y = response.values
    if family.name in ("gaussian", MULTINOMIAL.name):
        return
    if family.name == "binomial":
        outside, rule = (y < 0) | (y > 1), "between 0 and 1"
    elif family.name == "poisson":
        outside, rule = y < 0, "zero or more"
    else:
        outside, rule = y <= 0, "above zero"
    if outside.any():
        raise DataError(
            f"{user} is {family.name}, so {response.name!r} must be {rule}, but it is not in "
            f"{table.where(outside)}. Recode those values or choose another family."
        )


def warn_of_ratio_of_logarithms(name: str, log_base: float | None) -> list[str]:
    """For a ratio of the means of the response `name`: the caution, if that is a logarithm."""
    if log_base is None:
        return []
    caution = (
        f"This is a ratio of the means of {name}, which changes with the response's units. For a "
        'ratio of geometric means, use scale="difference" and summary_frame(exponentiate=True).'
    )
    warn(caution, InferenceWarning)
    return [caution]
