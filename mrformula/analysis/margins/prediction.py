"""The main model's design at given rows, which predictions are made from."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.margins.means import linear_predictors, mean_functions
from mrformula.analysis.margins.population import Design, predictor_for
from mrformula.analysis.record import Predictor, Record
from mrformula.errors import DataError, FormulaError, listing
from mrformula.frames.columns import tidy
from mrformula.frames.reading import reading_of
from mrformula.frames.table import Table, aligned, as_frame
from mrformula.numerics.arrays import Array
from mrformula.problem.gaps import MAIN
from mrformula.problem.rows import finite_numbers


def design_for(
    record: Record, data: Any, transform: bool, offset: Any
) -> tuple[pd.Index, Array, Array]:
    """The index, columns (k, n) and offset of `data`, or of the fit's own rows if it is None."""
    predictor = record.predictor
    if predictor is None:
        raise FormulaError(
            "This result has no formula to predict from. Use the fit, or each of the fits, that "
            "it was made from."
        )
    if data is None:
        return _own_rows(record, predictor, offset)
    if not transform:
        return _as_given(predictor, data, offset)
    if predictor.unportable:
        raise FormulaError(
            f"{listing(predictor.unportable)} depends on the other rows of the data, so it would "
            "mean something else for new rows. Fit with center() or scale(), or with a column."
        )
    frame = as_frame(_as_rows(data, predictor))
    return frame.index, *_columns_and_offset(_with_readings(predictor, record), frame, offset)


def _with_readings(predictor: Predictor, record: Record) -> Predictor:
    """The first release did not store how it read each column, but its data can tell."""
    memories = predictor.encoding.memories
    if record.inputs is None or any(memory.readings for memory in memories.values()):
        return predictor
    table = record.inputs.table()
    memories = {
        each: replace(state, readings={v: reading_of(table.column(v)) for v in each.variables})
        for each, state in memories.items()
    }
    return replace(predictor, encoding=replace(predictor.encoding, memories=memories))


def _columns_and_offset(
    predictor: Predictor, frame: pd.DataFrame, offset: Any
) -> tuple[Array, Array]:
    """A row with a gap is NaN, as in R."""
    table, encoding = Table(frame, predictor.namespace), predictor.encoding
    columns, total = np.full((len(encoding.names), len(frame)), np.nan), np.zeros(len(frame))
    if (whole := ~encoding.gaps(table, MAIN)).any():
        matrix = encoding.apply(table.take(whole), MAIN)
        columns[:, whole], total[whole] = (
            matrix.columns,
            0 if matrix.offset is None else matrix.offset,
        )
    offset = predictor.offset_column if offset is None else offset
    if offset is not None:
        offset = (
            np.full(len(frame), offset)
            if np.isscalar(offset) and not isinstance(offset, str)
            else offset
        )
        given = tidy(aligned(offset, frame, "offset"))
        total = total + finite_numbers(given, "offset", table, given.notna().to_numpy())
        columns[:, given.isna()] = np.nan
    elif predictor.has_offset_argument:
        raise DataError("The model was fitted with offset=. Pass offset= for the new rows too.")
    return columns, total


def _own_rows(record: Record, predictor: Predictor, offset: Any) -> tuple[pd.Index, Array, Array]:
    """As in `fittedvalues`, rows that the fit left out keep their places, with NaN."""
    if record.inputs is None or record.rows is None:
        raise DataError("This result holds no data. Pass the rows to predict.")
    frame, fitted = record.inputs.frame, np.isfinite(record.rows.fitted[0])
    if offset is None and "offset" in record.inputs.per_row:
        offset = record.inputs.per_row["offset"].to_numpy()
    if np.ndim(offset):
        offset = aligned(offset, frame, "offset").to_numpy()[fitted]
    design = np.vstack(_columns_and_offset(predictor, frame[fitted], offset))
    spread = np.full((len(design), len(frame)), np.nan)
    spread[:, fitted] = design
    return frame.index, spread[:-1], spread[-1]


def _as_rows(data: Any, predictor: Predictor) -> Any:
    """Also read a single row, given as a Series or as a dict of scalars."""
    if isinstance(data, pd.Series):
        is_column = any(data.name in each.variables for each in predictor.encoding.memories)
        return data.to_frame() if is_column else data.to_frame().T
    if isinstance(data, dict) and not any(np.ndim(value) for value in data.values()):
        return pd.DataFrame(data, index=[0])
    return data


def _as_given(predictor: Predictor, exog: Any, offset: Any) -> tuple[pd.Index, Array, Array]:
    frame = _design_matrix(exog, predictor.encoding.names)
    if offset is None and (predictor.has_offset_argument or predictor.encoding.offsets):
        raise DataError("The model has an offset. With transform=False, pass it as offset=.")
    total = aligned(offset, frame, "offset") if np.ndim(offset) else offset or 0
    if isinstance(total, str):
        raise DataError("With transform=False, offset= takes numbers and not a column's name.")
    return frame.index, frame.to_numpy().T, np.zeros(len(frame)) + np.asarray(total, float)


def _design_matrix(exog: Any, names: list[str]) -> pd.DataFrame:
    """Columns are read by name if they have the coefficients' names, and else by position."""
    remedy = f"With transform=False, exog needs a column of numbers for each of {listing(names)}"
    try:
        if isinstance(exog, pd.Series) and len(names) > 1:
            exog = exog.to_frame().T
        if np.ndim(exog) == 1 and len(names) > 1:
            exog = np.atleast_2d(exog)
        frame = pd.DataFrame(exog).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{remedy} ({error}).") from error
    if frame.shape[1] != len(names):
        raise DataError(f"{remedy}, but it has {frame.shape[1]} columns.")
    return frame[names] if set(frame.columns) == set(names) else frame


def predictions(record: Record, design: Design, which: str) -> Array:
    """A row of means, or of linear predictors, for each quantile or level."""
    if which == "linear":
        return linear_predictors(predictor_for(record), design, record.params)
    return np.array(
        [each.mean(design, record.params[each.places]) for each in mean_functions(record)]
    )


def linked_predictions(
    record: Record, index: pd.Index, design: Design
) -> tuple[pd.Index, Array, Array, Any]:
    """The link of each mean with its error and df, for one quantile or level after another."""
    functions, links, variances, dfs = mean_functions(record), [], [], []
    for function in functions:
        link, gradient = function.linked(design, record.params[function.places])
        covariance = record.cov[np.ix_(function.places, function.places)]
        links.append(link)
        variances.append(np.einsum("ij,ij->j", covariance @ gradient, gradient))
        if record.pooled:
            dfs.append(
                record.pooled.df_of(gradient.T @ np.eye(len(record.params))[function.places])
            )
    if len(functions) > 1:
        (key,) = functions[0].cell
        rows = {function.cell[key]: pd.Series(index=index, dtype=float) for function in functions}
        index = pd.concat(rows, names=[key]).index
    error = np.sqrt(np.maximum(np.concatenate(variances), 0))
    return index, np.concatenate(links), error, np.concatenate(dfs) if dfs else record.df
