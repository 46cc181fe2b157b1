"""What kind of variable has gaps: a factor, a count, or a number on some scale."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError
from mrformula.formula.encoding import FEW_LEVELS, MOST_LEVELS
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression, expressions_in
from mrformula.frames.columns import as_numbers, factorise, refuse_numbers_as_text
from mrformula.frames.table import Table
from mrformula.frames.times import as_times, in_days, time_kind
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import BINOMIAL, GAUSSIAN, Family

POWERS = {"log": 0.0, "log2": 0.0, "log10": 0.0, "log1p": 0.0, "sqrt": 0.5}
POISSON = Family.named("poisson")
LEAST_DISPERSION = 0.8  # a count's variance over its mean; a score out of ten has less
EQUALITY = re.compile(r"==|!=|\bin\b")


@dataclass(frozen=True)
class PowerTransform:
    """A power of the distance from `origin`. The power 0 stands for the log."""

    power: float = 1.0
    origin: float = 0.0
    sign: float = 1.0

    def forward(self, values: Array) -> Array:
        distance = self.sign * (values - self.origin)
        return np.log(distance) if self.power == 0 else np.power(distance, self.power)

    def back(self, values: Array) -> Array:
        if self.power == 1:
            return values
        distance = np.exp(values) if self.power == 0 else np.abs(values) ** (1 / self.power)
        return self.origin + self.sign * distance

    def spell(self, name: str) -> str:
        """The variable on this scale, as a formula would have it."""
        distance = f"{name} {'-' if self.origin > 0 else '+'} {abs(self.origin):.12g}"
        if self.sign < 0:
            distance = f"{self.origin:.12g} - {name}"
        elif self.origin == 0:
            distance = name
        if self.power in (0, 0.5):
            return f"{'sqrt' if self.power else 'log'}({distance})"
        base = name if distance == name else f"({distance})"
        return name if self.power == 1 else f"I({base}^{self.power:.12g})"


def transform_of(name: str, uses: Sequence[Expression], table: Table) -> PowerTransform:
    """The scale that keeps every one of `uses` defined. `table` has no gaps."""
    scales = [scale for use in uses for scale in _scales_in(use, name, table)]
    if not scales:
        return PowerTransform()
    scale = max(scales, key=lambda each: (each.sign * each.origin, each.power == 0))
    # The reciprocal of a normal variable has no mean, which any other use would need.
    return replace(scale, power=0.0) if scale.power < 0 and len(set(uses)) > 1 else scale


def _scales_in(use: Expression, name: str, table: Table) -> Iterator[PowerTransform]:
    values = table.column(name).to_numpy()
    for power, argument in _powers_in(use.code):
        read = tuple(each for each in use.variables if f"Q({each!r})" in argument)
        if name not in read:
            continue
        if len(read) > 1:  # as in log(weight / height)
            yield from [PowerTransform(0.0)] if power == 0 and values.min() > 0 else []
            continue
        inner = Evaluator(table, "the formula").learn(Expression(argument, use.name, read))[0]
        if isinstance(inner, np.ndarray) and (line := _line(values, inner.ravel())):
            scale = PowerTransform(power, *line)
            with np.errstate(all="ignore"):
                if (inner >= 0).all() and np.isfinite(scale.forward(values)).all():
                    yield scale


def _powers_in(code: str) -> Iterator[tuple[float, str]]:
    """Each log, root or reciprocal in an expression, with the code of its argument."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        match node:
            case ast.Call(ast.Name(called) | ast.Attribute(attr=called), [argument, *_]):
                if called in POWERS:
                    yield POWERS[called], "1 + " * (called == "log1p") + ast.unparse(argument)
            case ast.BinOp(ast.Constant(), ast.Div(), argument):
                yield -1.0, ast.unparse(argument)
            case ast.BinOp(argument, ast.Pow(), exponent):
                power = _number(exponent)
                if power is not None and (power < 0 or power % 1):
                    yield power, ast.unparse(argument)


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(int(value) | float(value)):
            return float(value)
        case ast.UnaryOp(ast.USub(), operand) if size := _number(operand):
            return -size
        case ast.BinOp(left, ast.Div(), right) if (a := _number(left)) and (b := _number(right)):
            return a / b
    return None


def _line(values: Array, inner: Array) -> tuple[float, float] | None:
    """Where `inner` crosses zero and in which direction, if it is linear in `values`."""
    if len(inner) != len(values) or np.ptp(inner) == 0:
        return None
    low, high = inner.argmin(), inner.argmax()
    slope = (inner[high] - inner[low]) / (values[high] - values[low])
    origin = values[low] - inner[low] / slope
    if np.abs(slope * (values - origin) - inner).max() > 1e-9 * np.abs(inner).max():
        return None
    is_rounding = abs(origin) < 1e-12 * abs(values[low])
    return 0.0 if is_rounding else float(f"{origin:.12g}"), float(np.sign(slope))


@dataclass(frozen=True, eq=False)
class IncompleteVariable:
    """An incomplete variable. Its model sees numbers on its scale, or the codes of its levels."""

    name: str
    levels: pd.Series | None = None  # a value of each, in the column's own type
    scale: PowerTransform = field(default_factory=PowerTransform)
    looks_counted: bool = False
    anchor: pd.Timestamp | pd.Timedelta | None = None  # a value, if it holds dates or durations

    @property
    def n_levels(self) -> int:
        return 0 if self.levels is None else len(self.levels)

    @property
    def family(self) -> Family:
        """Of its model, where none is named."""
        return BINOMIAL if self.n_levels else GAUSSIAN

    @property
    def term(self) -> Expression:
        """How it enters the models that follow it in a chain."""
        text = self.name if self.name.isidentifier() else f"`{self.name}`"
        is_coded = self.levels is not None and self.n_levels > 2 and self.levels.dtype.kind in "fmM"
        (term,) = expressions_in(f"C({text})" if is_coded else self.scale.spell(text), [self.name])
        return term

    def numbers(self, column: pd.Series) -> Array:
        """The complete rows' values, as its model sees them."""
        if self.levels is None:
            return self.scale.forward(as_numbers(column))
        return factorise(column)[0].astype(float)

    def column(self, numbers: Array) -> pd.Series:
        if self.anchor is not None:
            return pd.Series(self.anchor + pd.to_timedelta(numbers - in_days(self.anchor), "D"))
        if self.levels is None:
            return pd.Series(self.scale.back(numbers))
        return self.levels.take(numbers.astype(int)).reset_index(drop=True)


def describe(name: str, uses: Sequence[Expression], table: Table) -> IncompleteVariable:
    """A variable's kind, from its type and from the expressions that read it, on complete rows."""
    column = table.column(name)
    uses = [use for use in uses if name in use.variables]
    codes, levels = factorise(column)
    is_number = column.dtype == float or time_kind(column)
    if is_number and len(levels) != 2 and not _has_levels(uses, len(levels), table):
        if time_kind(column):
            return IncompleteVariable(name, anchor=as_times(column).min())
        scale = transform_of(name, uses, table)
        return IncompleteVariable(
            name, None, scale, scale == PowerTransform() and _looks_counted(column.to_numpy())
        )
    if any(use.is_column for use in uses):
        refuse_numbers_as_text(column, name)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has gaps and is not a number, so it would be modelled as a factor with "
            f"{len(levels)} levels. Convert it to a number, or merge levels."
        )
    return IncompleteVariable(name, column.take(np.unique(codes, return_index=True)[1]))


def _has_levels(uses: Sequence[Expression], n_values: int, table: Table) -> bool:
    """Whether a formula tells a number's values apart, as C(x) and I(x == 2) do."""
    for use in uses:
        if len(use.variables) > 1:
            continue
        values = Evaluator(table, "the formula").learn(use)[0]
        if isinstance(values, Levels) and len(values.levels) == n_values:
            return True
        if n_values <= FEW_LEVELS and EQUALITY.search(use.code):
            return True
    return False


def _looks_counted(values: Array) -> bool:
    is_whole = (values % 1 == 0).all() and values.min() == 0 and (values == 1).any()
    return bool(is_whole and values.var() >= LEAST_DISPERSION * values.mean())
