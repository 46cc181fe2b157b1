"""A factor as the response: its levels, their order, and the models that it may be given."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.engines import Levels
from mrformula.formula.functions.factors import Factor
from mrformula.numerics.arrays import Array
from mrformula.numerics.basis import Basis
from mrformula.numerics.categorical import CategoricalModel
from mrformula.numerics.families import Family
from mrformula.numerics.multinomial import MultinomialLogit
from mrformula.numerics.proportional_odds import ProportionalOdds

MOST_MODELLED = 30  # levels, in a regression or a comparison of arms
FACTOR_USES = (
    'For a factor, use mr_glm with family="ordinal" or "multinomial", or mr_mean or mr_ate '
    "without family="
)


@dataclass(frozen=True)
class Categories:
    """The levels that some respondent has. The response's values are positions among them."""

    name: str  # of the response
    levels: list[Any]
    is_ordered: bool
    unused: list[Any]  # declared, but no respondent has them

    @classmethod
    def read(cls, name: str, values: Levels | Array, family: Family) -> tuple[Array, Categories]:
        """The respondents' positions, and the levels. Each distinct number is a level."""
        if isinstance(values, Levels):
            codes, levels, factor = values.codes, values.levels, values.factor
        else:
            factor = Factor(pd.Series(values))
            codes, levels = factor.coded()
        present, positions = np.unique(codes, return_inverse=True)
        used = [levels[code] for code in present]
        declared = levels if factor is None else factor.all_levels(order_matters=False)
        is_used = set(used).__contains__
        categories = cls(
            name=name,
            levels=used,
            is_ordered=not isinstance(values, Levels) or (factor is not None and factor.is_ordered),
            unused=[level for level in declared if not is_used(level)],
        )
        is_ordinal = family.name == "ordinal"
        return positions, categories.in_order() if is_ordinal else categories

    def in_order(self) -> Categories:
        """These levels as ordered ones, if they are declared so or are ascending numbers."""
        are_numbers = all(isinstance(level, Real) for level in self.levels)
        if self.is_ordered or (are_numbers and self.levels == sorted(self.levels)):
            return replace(self, is_ordered=True)
        raise DataError(
            f"An ordinal model or a win probability needs the order of the levels of {self.name!r} "
            f"({listing(self.levels)}), which is never taken from the alphabet. List them from "
            'lowest to highest: in the formula, as ordered(y, levels=c("low", "middle", "high")), '
            "or in the data, with pd.Categorical(y, categories=[...], ordered=True). A model of "
            'levels with no order is family="multinomial".'
        )

    def check_count(self, most: int = MOST_MODELLED) -> None:
        if len(self.levels) > most:
            raise DataError(
                f"{self.name!r} has {len(self.levels)} levels ({listing(self.levels, 4)}), and at "
                f"most {most} can be analysed as a factor. Treat the response as a number, with "
                'family="gaussian", or merge levels.'
            )

    @property
    def note_on_unused(self) -> str:
        """What to say of the levels that no respondent has, or an empty string."""
        if not self.unused:
            return ""
        return (
            f"No respondent has the level {listing(self.unused)} of {self.name!r}, so it is left "
            "out: the estimates assume that nobody has it."
        )


def model_of_levels(
    basis: Basis, family: Family, offset: Array | None, is_present: Array
) -> CategoricalModel:
    kind = ProportionalOdds if family.name == "ordinal" else MultinomialLogit
    return kind(basis, family, offset, is_present=tuple(is_present.tolist()))


def check_model_of_levels(
    categories: Categories, family: Family, terms: list[str], offset: Array | None, user: str
) -> None:
    if family.name != "ordinal":
        if offset is not None:
            raise FormulaError(f"{user} is a multinomial logit, which takes no offset. Remove it.")
        return
    categories.in_order()
    if terms[:1] != ["Intercept"]:
        raise FormulaError(
            f"{user} is ordinal, and its thresholds take the intercept's place. Write its formula "
            "without '- 1' or '0 +'."
        )
