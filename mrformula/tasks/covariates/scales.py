"""The scale on which a variable enters a formula, such as the log in `ns(log(x + 1), 3)`."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrformula.formula.evaluation import Evaluator
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array

POWERS = {"log": 0.0, "log2": 0.0, "log10": 0.0, "log1p": 0.0, "sqrt": 0.5}


@dataclass(frozen=True)
class Scale:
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


def scale_of(name: str, uses: Sequence[Expression], table: Table) -> Scale:
    """The scale that keeps every one of `uses` defined. `table` has no gaps."""
    scales = [scale for use in uses for scale in _scales_in(use, name, table)]
    if not scales:
        return Scale()
    scale = max(scales, key=lambda each: (each.sign * each.origin, each.power == 0))
    # The reciprocal of a normal variable has no mean, which any other use would need.
    return replace(scale, power=0.0) if scale.power < 0 and len(set(uses)) > 1 else scale


def _scales_in(use: Expression, name: str, table: Table) -> Iterator[Scale]:
    values = table.column(name).to_numpy()
    for power, argument in _powers_in(use.code):
        read = tuple(each for each in use.variables if f"Q({each!r})" in argument)
        if name not in read:
            continue
        if len(read) > 1:  # as in log(weight / height)
            yield from [Scale(0.0)] if power == 0 and values.min() > 0 else []
            continue
        inner = Evaluator(table, "the formula").learn(Expression(argument, use.name, read))[0]
        if isinstance(inner, np.ndarray) and (line := _line(values, inner.ravel())):
            scale = Scale(power, *line)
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
