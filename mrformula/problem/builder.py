"""From parsed formulas to well-conditioned models on sorted rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, FormulaError, listing, on_other_rows, warn
from mrformula.formula.encoding import Encoding, Matrix, encode
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.functions.factors import GAP_LEVEL
from mrformula.formula.indicators import filled_rows
from mrformula.formula.parsing import Formula
from mrformula.formula.suspect_terms import doubts_about
from mrformula.formula.syntax import Expression, Filled
from mrformula.numerics.arrays import ALL, Array, indicator
from mrformula.numerics.basis import Basis, Rotation, find_rotation
from mrformula.numerics.families import Family
from mrformula.numerics.glm import Linear
from mrformula.numerics.main_model import MainModel
from mrformula.problem.candidates import PROPENSITIES
from mrformula.problem.gaps import MAIN
from mrformula.problem.identification import (
    collinearity_error,
    only_gaps_need_more,
    strains_weights,
    unseen_indicators,
)
from mrformula.problem.levels import check_model_of_levels, model_of_levels
from mrformula.problem.problem import NamedColumns, WorkingModel
from mrformula.problem.response import Response, check_range
from mrformula.problem.roles import Parsed
from mrformula.problem.rows import Rows, finite_numbers

__all__ = ["MAIN", "Builder", "Built", "Setting"]


@dataclass(frozen=True)
class Setting:
    """The rows that a model is fitted to, and those it must then predict."""

    fitted: slice
    predicted: slice
    arm: object = None
    treatment: str | None = None  # a column to hold at the arm's value


@dataclass(frozen=True)
class Built:
    encoding: Encoding
    matrix: Matrix  # on sorted rows


class Builder:
    """Builds each distinct formula once, on rows sorted by `order`."""

    def __init__(self, rows: Rows, order: Array, response: Response, engine: str) -> None:
        self.table, self.order, self.response, self.engine = rows.table, order, response, engine
        gaps = [np.isnan(response.values), *map(self.table.gaps, rows.modelled)]
        self.rows, self.responds = rows, ~np.any(gaps, axis=0)[order]
        self.offset = None if rows.offset is None else rows.offset[order]
        self._built: dict[Hashable, Built] = {}
        self._bases: dict[Hashable, tuple[Rotation, Basis]] = {}
        self._vetted: set[Expression] = set()

    def build(self, formula: Formula, user: str) -> Built:
        key = formula.terms, formula.offsets
        if key not in self._built:
            indicated = self.rows.indicate(formula, user)
            encoding, matrix = encode(indicated, self.table, self.engine, user)
            self._built[key] = Built(encoding, matrix.sorted_in_place(self.order))
        return self._built[key]

    def vet(self, encoding: Encoding, user: str) -> None:
        """Warn of terms that are probably not what was meant, once for each."""
        for expression in encoding.memories:
            if expression in self.table.evaluated and expression not in self._vetted:
                self._vetted.add(expression)
                for doubt in doubts_about(expression, self.table, user, is_main=user == MAIN):
                    self.rows.caution(doubt)

    @property
    def factors(self) -> set[str]:
        """The variables that a formula gave a level for each value, as C(x) does."""
        return {
            expression.variables[0]
            for built in self._built.values()
            for expression, state in built.encoding.memories.items()
            if state.levels is not None
            and len(expression.variables) == 1
            and not isinstance(state.levels[0], bool)
            and len(state.levels) == self.table.column(expression.variables[0]).nunique()
        }

    def main(self, built: Built, family: Family, complete: slice) -> tuple[MainModel, Rotation]:
        """The main model, which must be identified by the complete rows."""
        names, columns = built.encoding.names, built.matrix.columns
        if complete.stop <= len(names):
            raise DataError(
                f"The main formula has {len(names)} coefficients but only {complete.stop} complete "
                "rows. Use fewer terms."
            )
        for term, span in built.encoding.spans.items():
            if span.start == span.stop:
                raise DataError(f"{term!r} in {MAIN} has a single level. Remove the term.")
        rotation = find_rotation(columns, complete)
        if rotation.aliased:
            raise collinearity_error(names, columns, rotation, complete)
        self.vet(built.encoding, MAIN)
        basis, offset = rotation.apply(columns), self._offset(built, True)
        return self._regression(built, basis, family, offset, complete, "The main model"), rotation

    def _regression(
        self,
        built: Built,
        basis: Basis,
        family: Family,
        offset: Array | None,
        fitted: slice,
        user: str,
    ) -> MainModel:
        categories = self.response.categories
        if categories is None or not family.is_categorical:
            return Linear(basis, family, offset)
        check_model_of_levels(categories, family, built.encoding.names, offset, user)
        return model_of_levels(basis, family, offset, self._levels_present(fitted))

    def _levels_present(self, fitted: slice) -> Array:
        """For each level of a factor response, whether any of the `fitted` rows has it."""
        assert self.response.categories is not None
        values = self.response.values[self.order[fitted]]
        positions = values[~np.isnan(values)].astype(int)
        return np.bincount(positions, minlength=len(self.response.categories.levels)) > 0

    def working_model(self, parsed: Parsed, setting: Setting) -> WorkingModel:
        label = parsed.label + ("" if setting.arm is None else f" in arm {setting.arm!r}")
        model = partial(
            WorkingModel,
            role=parsed.role,
            number=parsed.number,
            name=parsed.name,
            text=parsed.text,
            label=label,
            family=parsed.family,
            level=setting.arm,
            title=parsed.label,
        )
        if parsed.formula is None:
            return model(known=self._known(parsed))
        built = self.build(parsed.formula, parsed.label)
        self.vet(built.encoding, parsed.label)
        if parsed.role not in PROPENSITIES:
            self.check_offset(parsed, built)
        if setting.treatment in parsed.formula.variables:
            built = self.within_arm(built, setting, label)
        built = self._without_unseen(built, parsed, setting, label)
        if (
            parsed.family.is_categorical
            and (present := self._levels_present(setting.fitted)).sum() == 1
        ):
            # Every respondent has the same level, which leaves nothing to fit.
            return model(known=np.outer(present, np.ones(len(self.order))))
        learner = getattr(parsed.source, "learner", None)
        if learner is not None:
            return model(learner=learner, features=self._features(built, parsed))
        if parsed.role not in PROPENSITIES:
            check_range(self.response, parsed.family, self.table, parsed.label)
        rotation, basis = self._identified_basis(built, setting, label)
        offset = self._offset(built, parsed.inherits_offset)
        regression = self._regression(built, basis, parsed.family, offset, setting.fitted, label)
        return model(linear=regression, terms=NamedColumns.of(built.encoding.names, rotation))

    def balance_columns(self, formula: Formula | None) -> dict[str, Array]:
        if formula is None:
            return {}
        built = self.build(formula, "balance")
        self.vet(built.encoding, "balance")
        columns = zip(built.encoding.names, built.matrix.columns, strict=True)
        return {name: column for name, column in columns if name != "Intercept"}

    def refuse_levels_without_respondents(
        self, formula: Formula, user: str, complete: Array
    ) -> None:
        """`complete` masks the unsorted rows."""
        for factor in self.rows.indicate(formula, user).factors:
            values = Evaluator(self.table, user).learn(factor)[0]
            if not isinstance(values, Levels):
                continue
            empty = values.absent_from(complete)
            if isinstance(factor, Filled):
                empty[values.levels.index(GAP_LEVEL)] = False  # outcome models leave it out
            if empty.any():
                levels = [level for level, none in zip(values.levels, empty, strict=True) if none]
                raise DataError(
                    f"{factor.name!r}, used by {user}, takes the level {listing(levels)} only "
                    f"where the response is missing: {self.table.where(empty[values.codes])}. No "
                    "respondent can stand for them. Merge the level with another, or "
                    f"{on_other_rows()}."
                )

    def _offset(self, built: Built, with_argument: bool) -> Array | None:
        in_formula = built.matrix.offset
        if self.offset is None or not with_argument:
            return in_formula
        return self.offset if in_formula is None else in_formula + self.offset

    def check_offset(self, parsed: Parsed, built: Built) -> None:
        """An outcome model without the exposure is wrong whatever its covariates."""
        left_out = [each.name for each in parsed.offsets_left_out]
        if self.offset is not None and not parsed.inherits_offset:
            columns = [self.table.column(name) for name in parsed.variables]
            offset = self.rows.offset
            assert offset is not None
            if np.ptp(offset) > 0 and not any(_orders_alike(each, offset) for each in columns):
                left_out += [] if built.matrix.offset is not None else ["offset="]
        if left_out:
            self.rows.caution(
                f"{parsed.label} leaves out the main model's {' and '.join(left_out)}, and is "
                "unlikely to be right without it. Write it as '~ . + ...', which keeps the offset "
                "under the same link, or give it an offset(...) or a term of its own."
            )

    def within_arm(self, built: Built, setting: Setting, label: str) -> Built:
        """The design as it would be if everyone had this arm's treatment."""
        assert setting.treatment is not None
        member = np.full(len(self.table), self.order[setting.fitted.start])
        treated = self.table.column(setting.treatment).array.take(member)
        matrix = built.encoding.apply(self.table.assign({setting.treatment: treated}), label)
        in_arm = self.order[setting.fitted]
        if not np.allclose(matrix.columns[:, in_arm], built.matrix.columns[:, setting.fitted]):
            raise FormulaError(
                f"{label} uses {setting.treatment!r}, which defines the arms and varies within "
                "this one, so other arms' rows have no value of it to be predicted at. Remove it."
            )
        return Built(built.encoding, matrix.take(self.order))

    def _identified_basis(
        self, built: Built, setting: Setting, label: str
    ) -> tuple[Rotation, Basis]:
        """Collinear columns are harmless in a candidate, unless its predictions rest on them."""
        names, columns = built.encoding.names, built.matrix.columns
        key = tuple(names), tuple(built.encoding.memories), setting.fitted.indices(len(self.order))
        if setting.treatment is not None or key not in self._bases:
            rotation = find_rotation(columns, setting.fitted)
            self._bases[key] = rotation, rotation.apply(columns)
        rotation, basis = self._bases[key]
        if not rotation.kept:
            raise DataError(f"Every column of {label} is zero. Give it an intercept.")
        harmless = find_rotation(columns, setting.predicted).aliased if rotation.aliased else []
        if unidentified := [names[j] for j in rotation.aliased if j not in harmless]:
            filled = self._filled(built, label)
            if filled.any() and only_gaps_need_more(
                columns, filled, setting.fitted, setting.predicted
            ):
                self._leave_out(unidentified, label)
                return rotation, basis
            message = (
                f"{label} cannot estimate {listing(unidentified)} from the "
                f"{columns[0, setting.fitted].size} complete rows it is fitted to, although other "
                "rows need it."
            )
            if setting.arm is None or setting.predicted != ALL:
                raise DataError(f"{message} Remove the term, or merge sparse levels.")
            warn(f"{message} It is left out there; the arms overlap poorly on it.", DataWarning)
        return rotation, basis

    def _filled(self, built: Built, label: str) -> Array:
        return filled_rows(built.encoding.memories, self.table, label)[self.order]

    def _without_unseen(self, built: Built, parsed: Parsed, setting: Setting, label: str) -> Built:
        """The design less the indicators that no respondent has, where they would do harm."""
        columns, filled = built.matrix.columns, self._filled(built, label)
        if not filled.any() or parsed.models_treatment:
            return built
        is_propensity = parsed.role in PROPENSITIES
        responds = self.responds if is_propensity else indicator(setting.fitted, len(filled)) > 0
        rows = setting.predicted
        design, responds = columns[:, rows], responds[rows]
        unseen = unseen_indicators(design, filled[rows], responds)
        if not unseen.any() or (is_propensity and not strains_weights(design, unseen, responds)):
            return built
        names = np.array(built.encoding.names)
        self._leave_out(names[unseen].tolist(), label)
        encoding = replace(built.encoding, names=names[~unseen].tolist())
        return Built(encoding, replace(built.matrix, columns=columns[~unseen]))

    def _leave_out(self, indicators: list[str], label: str) -> None:
        self.rows.caution(
            f"{label} leaves out {listing(indicators)}, since no respondent, or too few, has those "
            "gaps. Rows that have them are treated as if their values were the mean, or the first "
            "level, and nothing in the data can check that."
        )

    def _known(self, parsed: Parsed) -> Array:
        columns = []
        for name in parsed.variables:
            values = finite_numbers(self.table.column(name), repr(name), self.table)
            outside = (values <= 0) | (values > 1)
            if parsed.role in PROPENSITIES and outside.any():
                raise DataError(
                    f"{parsed.label} must hold probabilities above 0 and at most 1, but does not "
                    f"in {self.table.where(outside)}. Correct those values."
                )
            check_range(Response(name, values, None), parsed.family, self.table, parsed.label)
            columns.append(values[self.order])
        return np.array(columns)

    def _features(self, built: Built, parsed: Parsed) -> pd.DataFrame:
        frame = pd.DataFrame(built.matrix.columns.T, columns=built.encoding.names)
        frame = frame.drop(columns="Intercept", errors="ignore")
        if (offset := self._offset(built, parsed.inherits_offset)) is not None:
            frame["offset"] = offset  # a learner has no linear predictor to add it to
        if frame.columns.empty:
            raise FormulaError(f"{parsed.label} gives its learner no covariates. List some.")
        return frame


def _orders_alike(column: pd.Series, offset: Array) -> bool:
    """Whether the offset rises with the column, as the log of an exposure does."""
    if column.dtype != float or column.hasnans:
        return False
    return bool((np.diff(offset[np.argsort(column.to_numpy())]) >= 0).all())
