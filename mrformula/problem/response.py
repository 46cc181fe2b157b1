"""The response: which rows have it, its values, and whether they suit a family."""

import ast
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrformula.errors import DataError, FormulaError, InferenceWarning, call_takes, listing, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula, parse
from mrformula.formula.syntax import Expression
from mrformula.formula.tracing import columns_outside_tests, may_write_gaps
from mrformula.frames.cdisc import DTYPE
from mrformula.frames.columns import gaps_as_text, recode, refuse_numbers_as_text, text_levels
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import MULTINOMIAL, Family
from mrformula.problem.levels import FACTOR_USES, Categories

USER = "the response"


@dataclass(frozen=True)
class Response:
    name: str
    values: Array  # NaN where missing
    levels: list[Any] | None  # the two levels that 0 and 1 stand for
    categories: Categories | None = None  # or, for a model of a factor, those of 0, 1, 2...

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
        Evaluator(table, USER).learn(response)  # names a misspelt column
        raise FormulaError(f"The response {response.name!r} must be computed from columns of data.")
    exclusive = [name for name in response.variables if name not in formula.variables]
    if not exclusive:
        raise FormulaError(f"{formula.text!r} has its response on both sides. Remove it from one.")
    names = [name for name in exclusive if table.gaps(name, USER).any()]
    if may_write_gaps(response.code):  # y is the response in ifelse(rescued == 1, NA, y)
        names += [name for name in columns_outside_tests(response.code) if name in exclusive][:1]
    return list(dict.fromkeys(names)) or exclusive[:1]


def observed_rows(response: Expression, table: Table) -> Array:
    """A response is missing only where its value is: ifelse(is.na(y), 0, y) never is."""
    return ~Evaluator(table, USER).gap_rows(response)


def factor_with_many_levels(formula: str, table: Table) -> Categories | None:
    """The response's levels, if it is a factor of over two. Its faults are for `read_response`."""
    with suppress(DataError, FormulaError):
        response = response_of(parse(formula, table.names))
        if response.is_column and table.column(response.variables[0]).dtype == float:
            return None
        if response.variables and (observed := observed_rows(response, table)).any():
            evaluated = Evaluator(table, USER).values_in(response, observed)
            if isinstance(evaluated, Levels) and len(evaluated.levels) > 2:
                return Categories.read(response.name, evaluated, MULTINOMIAL)[1]
    return None


def is_counts(expression: Expression) -> bool:
    """Whether a response is cbind(successes, failures)."""
    return expression.code.startswith("cbind (")


def trials_of(expression: Expression, table: Table) -> Array:
    """Successes plus failures, or NaN. In cbind(k, n - k), a gap in k does not hide their sum."""
    gappy = [name for name in expression.variables if table.gaps(name, USER).any()]
    for name in gappy:
        refuse_numbers_as_text(table.column(name), name)
    trials, sums = _counts(expression, table).sum(axis=1), []
    for guess in (1.0, 2.0) if np.isnan(trials).any() else ():
        guessed = {
            name: table.column(name).fillna(guess * (place + 1)).to_numpy()
            for place, name in enumerate(gappy)
        }
        sums.append(_counts(expression, table.assign(guessed)).sum(axis=1))
    if sums:
        is_deduced = np.isnan(trials) & np.isclose(sums[0], sums[1], rtol=1e-12, atol=0)
        trials[is_deduced] = sums[0][is_deduced]
    return trials


def _counts(expression: Expression, table: Table) -> Array:
    """Successes and failures, both NaN where either is missing."""
    counts, observed = np.full((len(table), 2), np.nan), observed_rows(expression, table)
    if observed.any():
        values = Evaluator(table, USER).values_in(expression, observed)
        if isinstance(values, Levels) or values.shape[1:] != (2,):
            raise FormulaError(f"{expression.name!r} must be cbind(successes, failures).")
        counts[observed] = values
    return counts


def refuse_negative_counts(expression: Expression, table: Table) -> None:
    if (negative := _counts(expression, table).min(axis=1) < 0).any():
        raise DataError(
            f"{expression.name!r} has a negative count in {table.where(negative)}. Its columns "
            "are the successes and the failures, as in cbind(k, n - k). Correct those rows."
        )


def read_response(
    expression: Expression,
    table: Table,
    family: Family,
    user: str = USER,
    *,
    weighs_trials: bool = False,
) -> Response:
    """Counts become a proportion, but only for a caller that `weighs_trials`."""
    observed = observed_rows(expression, table)
    if not observed.any():
        raise DataError(
            f"{expression.name!r} is missing in all {len(table)} rows, so nothing can be "
            "estimated. Check the column, and any filter or merge that made it."
        )
    for name in expression.variables:
        if name != DTYPE:  # whose blank marks a real measurement
            _refuse_gaps_as_text(expression, table, name)
    evaluated = Evaluator(table, user).values_in(expression, observed)
    levels, categories = None, None
    if family.is_categorical and (
        isinstance(evaluated, Levels) or evaluated.size == len(evaluated)
    ):
        evaluated, categories = Categories.read(expression.name, evaluated, family)
    elif isinstance(evaluated, Levels):
        levels = _two_levels(expression.name, evaluated.levels, family)
        evaluated = recode(evaluated.codes, evaluated.levels, levels)
    if is_counts(expression):
        if family.name != "binomial" or not weighs_trials:
            needs = "is not available here" if not weighs_trials else 'needs family="binomial"'
            can_weigh = weighs_trials and call_takes("weights")
            raise FormulaError(
                f"{expression.name!r} is read as successes and failures, which {needs}. For the "
                "proportion, in which each row counts once, write I(k / n)."
                + (' To count each trial, also pass weights="n".' if can_weigh else "")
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


def _refuse_gaps_as_text(expression: Expression, table: Table, name: str) -> None:
    """In I(y == "yes"), a blank would count as an observed "no", unless the formula names it."""
    column = table.column(name)
    named = {getattr(node, "value", None) for node in ast.walk(ast.parse(expression.code))}
    if markers := [each for each in gaps_as_text(text_levels(column)) if each not in named]:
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
            "have two. Convert it to numbers, or model one level with I(y == level). "
            f"{FACTOR_USES}."
        )
    if not is_boolean and family.name != "binomial":
        remedy = "Convert it to numbers."
        if call_takes("family"):
            remedy = 'Pass family="binomial" to model the last of them, or convert it to numbers.'
        raise DataError(
            f"{name!r} holds the levels {listing(levels)} rather than numbers. {remedy}"
        )
    return sorted(levels) if is_boolean else levels


def check_range(response: Response, family: Family, table: Table, user: str) -> None:
    """Refuse a response that `family` cannot have produced."""
    y = response.values
    if family.name == "gaussian" or family.is_categorical:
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
