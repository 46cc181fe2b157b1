"""Formulas that can be evaluated with other values in place of the incomplete variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mrformula.errors import DataError, MRFormulaError, collected_warnings
from mrformula.formula.encoding import Encoding, Matrix
from mrformula.frames.columns import factorise
from mrformula.frames.table import Table
from mrformula.numerics.arrays import ALL, Array
from mrformula.numerics.basis import Basis, Rotation, find_rotation
from mrformula.numerics.families import Family
from mrformula.numerics.glm import Linear


class OutOfDomain(DataError):
    """A formula is undefined at a value that a model gives one of its variables."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The columns of an analysis, in the order of the problem's rows."""

    table: Table
    incomplete: list[str]
    complete: slice
    per_row: Sequence[Array]  # weights and the like, which also tell rows apart

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def ranks(self) -> Array:
        """Each row's place in an order that neither the caller's order nor units can change."""
        columns = [factorise(self.table.column(name))[0] for name in self.table.names]
        return np.argsort(np.lexsort([*columns, *self.per_row][::-1]))

    @cached_property
    def complete_rows(self) -> Table:
        return self.table.take(np.arange(len(self)) < self.complete.stop)

    @cached_property
    def filled(self) -> Table:
        """With the first complete row's values standing in for those of incomplete rows."""
        source = np.arange(len(self)) * (np.arange(len(self)) < self.complete.stop)
        columns = {name: self.table.column(name).array.take(source) for name in self.incomplete}
        return self.table.assign(columns)

    def within_range(self, name: str, values: pd.Series) -> pd.Series:
        """Numbers clipped to those of the complete rows, at which every formula is defined."""
        seen = self.complete_rows.column(name)
        return values.clip(seen.min(), seen.max()) if values.dtype == float else values

    def repeated(self, rows: Array, names: Sequence[str], given: Mapping[str, pd.Series]) -> Table:
        columns = {
            name: given[name] if name in given else self.table.column(name).array.take(rows)
            for name in names
        }
        frame = pd.DataFrame(columns, pd.RangeIndex(len(rows)))
        return Table(frame, self.table.namespace, self.table.bases)


@dataclass(frozen=True, eq=False)
class Placed:
    """What changes in a design from node to node. If nothing does, one node stands for all."""

    moving: Array  # (columns, nodes, rows)
    offset: Array | None  # (nodes, rows)
    rows: slice | Array


@dataclass(frozen=True, eq=False)
class ChainDesign:
    """A formula's columns, orthonormal on the complete rows.

    The fixed columns come first. They read no incomplete variable, so they are held once and not
    at every node, as the moving ones are.
    """

    sample: Sample
    encoding: Encoding
    user: str
    observed: Linear  # meaningful on complete rows only
    fixed: Basis
    arrangement: Array  # of the encoding's columns
    rotation: Rotation
    extra_offset: Array | None
    unidentified: list[str]  # fixed columns that only incomplete rows tell from the others

    @classmethod
    def of(
        cls, sample: Sample, encoding: Encoding, family: Family, offset: Array | None, user: str
    ) -> ChainDesign:
        moves = [
            any(name in sample.incomplete for factor in term for name in factor.variables)
            for term in encoding.terms
        ]
        is_moving = np.repeat(moves, encoding.widths)
        arrangement = np.argsort(is_moving, kind="stable")
        matrix = _apply(encoding, sample.filled, user)
        columns, n_fixed = matrix.columns[arrangement], int((~is_moving).sum())
        rotation = find_rotation(columns, sample.complete)
        basis = rotation.apply(columns)
        fixed = Basis(basis.columns[: np.searchsorted(rotation.kept, n_fixed)])
        observed = Linear(basis, family, _total(matrix.offset, offset))
        needed = find_rotation(columns[:n_fixed]).kept if fixed.size < n_fixed else []
        lost = [encoding.names[arrangement[j]] for j in needed if j not in rotation.kept]
        return cls(sample, encoding, user, observed, fixed, arrangement, rotation, offset, lost)

    @property
    def size(self) -> int:
        return self.observed.basis.size

    @cached_property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for each in self.encoding.memories for v in each.variables))

    @cached_property
    def reads(self) -> list[str]:
        """The incomplete variables among them."""
        return [name for name in self.variables if name in self.sample.incomplete]

    def at(self, given: Mapping[str, pd.Series], rows: slice | Array = ALL) -> Placed:
        """The design at some nodes. `given` holds their values for `rows`, end to end."""
        chosen = np.arange(len(self.sample))[rows]
        if not self.reads:
            offset = self.observed.offset
            nothing = np.empty((0, 1, len(chosen)))
            return Placed(nothing, None if offset is None else offset[None, rows], rows)
        shape = len(given[self.reads[0]]) // len(chosen), len(chosen)
        table = self.sample.repeated(np.tile(chosen, shape[0]), self.variables, given)
        try:
            matrix = _apply(self.encoding, table, self.user)
        except MRFormulaError as error:
            raise OutOfDomain(
                f"The models of {', '.join(self.reads)} give values that {self.user} cannot take: "
                "a number is modelled as normal, on the scale of any log or root that it enters "
                "by. Add the transformed variable as a column, and use that column. The fault: "
                f"{error}"
            ) from error
        centred = matrix.columns[self.arrangement]
        centred -= self.rotation.centre[:, None]
        moving = (self.rotation.matrix[self.fixed.size :] @ centred).reshape(-1, *shape)
        formula_offset = None if matrix.offset is None else matrix.offset.reshape(shape)
        extra = None if self.extra_offset is None else self.extra_offset[None, rows]
        return Placed(moving, _total(formula_offset, extra), rows)


def _apply(encoding: Encoding, table: Table, user: str) -> Matrix:
    with collected_warnings():  # the outer nodes lie beyond any spline, and weigh little
        return encoding.apply(table, user)


def _total(offset: Array | None, other: Array | None) -> Array | None:
    if offset is None or other is None:
        return other if offset is None else offset
    return offset + other
