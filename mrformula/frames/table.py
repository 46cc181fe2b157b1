"""The caller's data, read without being changed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError, listing, suggestion
from mrformula.frames.columns import plain_level, tidy, with_true_zeros
from mrformula.numerics.arrays import Array


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame of `data` that later changes to the original do not reach."""
    if is_polars(data, "DataFrame"):
        data = data.to_dict()
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: _for_pandas(values) for name, values in data.items()})
        except ValueError as error:
            raise DataError(f"data must hold columns of one length: {error}.") from error
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")
    if not len(data):
        raise DataError("data has no rows. Check the filter that made it.")
    copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
    frame = data.copy(deep=not copies_on_write)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f" or isinstance(dtype, pd.CategoricalDtype):
            column = frame.iloc[:, position]
            if (mended := with_true_zeros(column)) is not column:
                frame.isetitem(position, mended.array)
    return frame


def _for_pandas(values: Any) -> Any:
    return from_polars(values) if is_polars(values, "Series") else values


def aligned(value: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    """One value for each row, from a column's name, a Series (by its index) or an array."""
    if isinstance(value, str):
        return Table(frame, {}).raw(value, f"{argument}=").reset_index(drop=True)
    if isinstance(value, pd.Series):
        if not value.index.equals(frame.index):
            value = _reindexed(value, frame.index, argument)
        return with_true_zeros(value.reset_index(drop=True).copy())
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{argument} has shape {np.shape(value)} but data has {len(frame)} rows. Pass a "
            "column's name, or one value for each row."
        )
    # By way of np.array, a mask would be lost, and a NaN among words would become "nan".
    value = _for_pandas(value)
    is_understood = isinstance(value, list | tuple | np.ndarray | pd.api.extensions.ExtensionArray)
    return with_true_zeros(pd.Series(value if is_understood else np.array(value), copy=True))


def _reindexed(series: pd.Series, index: pd.Index, argument: str) -> pd.Series:
    remedy = "Pass a column's name, or an array in the order of the rows."
    if not series.index.is_unique:
        raise DataError(
            f"{argument} has repeated index labels that differ from data's, so it cannot be "
            f"aligned. {remedy}"
        )
    positions = series.index.get_indexer(index) if series.index.nlevels == index.nlevels else None
    absent = len(index) if positions is None else int((positions < 0).sum())
    if absent:
        raise DataError(f"{argument} lacks {absent} of data's {len(index)} index labels. {remedy}")
    return series.iloc[positions]


class Table:
    """Tidied columns of a frame, with the caller's names that formulas may use.

    Each column is tidied once and each expression evaluated once, however many formulas use it.
    `bases` holds the memories of expressions that are not to be learnt afresh. A table
    `is_legacy` if it comes from a result saved before 0.4, where a response was missing wherever
    any of its columns was.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        bases: Mapping[Any, Any] | None = None,
        noun: str = "rows",
        *,
        is_legacy: bool = False,
    ) -> None:
        self.frame, self.namespace, self.bases, self.noun = frame, namespace, bases or {}, noun
        self.is_legacy = is_legacy
        self.names = [name for name in frame.columns if isinstance(name, str)]
        self.evaluated: dict[Any, Any] = {}
        self._columns: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def raw(self, name: str, user: str) -> pd.Series:
        if name not in self.names:
            raise unknown_column(name, user, self.names)
        if self.names.count(name) > 1:
            raise DataError(f"data has {self.names.count(name)} columns named {name!r}. Keep one.")
        return self.frame[name]

    def column(self, name: str, user: str = "the formula") -> pd.Series:
        if name not in self._columns:
            raw = self.raw(name, user)
            self._columns[name] = tidy(raw)
            _refuse_merged_integers(raw, self._columns[name], name)
        return self._columns[name]

    def gaps(self, name: str, user: str = "the formula") -> Array:
        column = self.column(name, user)
        return np.isnan(column.to_numpy()) if column.dtype == float else column.isna().to_numpy()

    def coded(self) -> Iterator[tuple[str, Array, pd.Index]]:
        """Each column's name, codes and levels. One that no formula could use is passed over."""
        for name in self.names:
            with suppress(TypeError, ValueError):
                codes, levels = pd.factorize(self.column(name))
                yield name, codes, levels

    def take(self, keep: Array) -> Table:
        """The rows where `keep` is true."""
        return self if keep.all() else self._of(self.frame.iloc[np.flatnonzero(keep)])

    def only(self, names: Iterable[str]) -> Table:
        """Some columns, so that `take` need not copy the others."""
        return self._of(self.frame[list(names)])

    def _of(self, frame: pd.DataFrame) -> Table:
        return Table(frame, self.namespace, self.bases, self.noun, is_legacy=self.is_legacy)

    def assign(self, columns: Mapping[str, Any]) -> Table:
        frame = self.frame.copy(deep=False)
        for name, values in columns.items():
            frame[name] = values
        return self._of(frame)

    def where(self, mask: Array) -> str:
        """Such as "12 of 2139 rows (first: 17, 40, 311)"."""
        first = self.frame.index[np.flatnonzero(mask)[:3]]
        labels = listing(map(plain_level, first))
        return f"{mask.sum()} of {len(self)} {self.noun} (first: {labels})"


def _refuse_merged_integers(raw: pd.Series, tidied: pd.Series, name: str) -> None:
    is_long = raw.dtype.kind in "iu" and tidied.abs().max() >= 2**53
    if is_long and tidied.nunique() < raw.nunique():
        raise DataError(
            f"{name!r} holds whole numbers of 16 digits or more, some too close to tell apart in "
            "floating point. Convert it to a categorical, or subtract its smallest value."
        )


def unknown_column(name: str, user: str, names: list[str]) -> FormulaError:
    remedy = suggestion(name, names) or f" The columns are {listing(names, 12)}."
    return FormulaError(f"{name!r}, used by {user}, is not a column of the data.{remedy}")


def is_polars(value: Any, kind: str) -> bool:
    """Whether `value` is polars' "DataFrame" or "Series", without importing polars."""
    return any(
        each.__module__.startswith("polars") and each.__name__ == kind
        for each in type(value).__mro__
    )


def from_polars(column: Any) -> Any:
    """Any column, however odd its type: one that no formula uses must not stop a fit."""
    dtype, kind = column.dtype, type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_nested() or kind in ("Int128", "UInt128"):
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if kind in ("Int64", "UInt64") and column.null_count() and (column.max() or 0) >= 2**53:
        return pd.array(column.to_list(), dtype=kind)  # floats would merge long codes
    return column.to_numpy()
