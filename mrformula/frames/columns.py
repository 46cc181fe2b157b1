"""One column at a time: from any of pandas' types to numbers, booleans or levels."""

import numbers
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.numerics.arrays import Array

GAP_MARKERS = {"", ".", "?", "-", "na", "n/a", "nan", "none", "null", "<na>", "#n/a"}
LIKELY_GAPS = GAP_MARKERS - {"none", "-"}  # among words, these two are often answers
MOST_CODED_LEVELS = 10


def tidy(column: pd.Series) -> pd.Series:
    """The column by position, as float64, NumPy booleans, a categorical, dates or objects.

    Integers become floats, so that powers cannot overflow. Booleans with gaps become objects.
    """
    column = column.reset_index(drop=True)
    kind = _kind(column)
    if kind == "categorical":
        return column
    if kind == "number":
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        values = column.to_numpy(dtype=float, na_value=np.nan)
        is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
        return pd.Series(_as_typed(values) if is_single else values, copy=False)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    return column if kind == "time" else unmixed(column.astype(object))


def _as_typed(widened: Array) -> Array:
    """The short decimals that float32 values stand for, so that x <= 0.1 holds for 0.1."""
    result = widened
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(widened)))
        for digits in (7, 6):
            scale = 10 ** np.maximum(digits - 1 - exponent, 0)
            short = np.round(widened * scale) / scale
            result = np.where(short.astype(np.float32) == widened, short, result)
    return result


def unmixed(column: pd.Series) -> pd.Series:
    """Numbers among text as text, so that 1 and "1" are one level. read_csv can leave both."""
    if pd.api.types.infer_dtype(column) not in ("mixed", "mixed-integer"):
        return column
    if not text_levels(column):
        return column
    return column.map(lambda value: str(plain_level(value)), na_action="ignore").astype(object)


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    by_code = {"b": "boolean", "i": "number", "u": "number", "f": "number"}
    by_code |= {"M": "time", "m": "time"}
    if column.dtype.kind in by_code:
        return by_code[column.dtype.kind]
    if isinstance(column.dtype, pd.StringDtype):
        return "other"
    types = set(map(type, column.dropna().tolist()))
    if types and all(issubclass(kind, bool | np.bool_) for kind in types):
        return "boolean"
    return "number" if all(issubclass(kind, numbers.Real | Decimal) for kind in types) else "other"


def holds_dates(column: pd.Series) -> bool:
    """Whether a tidied column holds dates, times, periods or durations, in whatever type."""
    if column.dtype != object:
        return column.dtype.kind in "mM"
    return pd.api.types.infer_dtype(column).startswith(("date", "time", "period"))


def counted(value: Any) -> Any:
    """Booleans as 0 and 1 for arithmetic; pandas would take + for `or`, and - for `not`."""
    is_boolean = isinstance(value, pd.Series | np.ndarray) and value.dtype == bool
    return value.astype(float) if is_boolean else value


def plain_level(level: Any) -> Any:
    """A level as a built-in value. Whole numbers read the same whatever type held them."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def factorise(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes (-1 for a gap) and the levels that occur: in a categorical's order, else sorted."""
    try:
        codes, uniques = pd.factorize(column, sort=True)
    except TypeError:
        codes, uniques = pd.factorize(column.map(str, na_action="ignore"), sort=True)
    return codes, [plain_level(level) for level in uniques]


def text_levels(column: pd.Series) -> list[str]:
    """The distinct strings in a column."""
    if column.dtype in (float, bool):
        return []
    return list(dict.fromkeys(value for value in column.tolist() if isinstance(value, str)))


def gaps_as_text(levels: list[str]) -> list[str]:
    """The levels that probably stand for a gap, such as "" and "NA"."""
    return [level for level in levels if level.strip().lower() in LIKELY_GAPS]


def doubts_about_levels(column: pd.Series, name: str) -> Iterator[str]:
    """Text that is taken for a level of its own, but was probably not meant as one."""
    levels = text_levels(column)
    if markers := gaps_as_text(levels):
        yield (
            f"{name} holds the text {listing(markers)} in {column.isin(markers).sum()} of "
            f"{len(column)} rows, which is taken for a level and not a gap. Make it missing, or "
            "rename it if it is a real level."
        )
    spellings = Counter(map(str.strip, levels))
    if twins := sorted((each for each in levels if spellings[each.strip()] > 1), key=str.strip):
        yield (
            f"{name} has levels that differ only by spaces ({listing(twins, 4)}), and they are "
            "kept apart. Merge them with .str.strip()."
        )


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Stop if a text column is really numeric, since it would get a dummy for every value."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and (column.dtype != object or _kind(column) == "boolean"):
        return
    counts = column.value_counts() if is_categorical else column.dropna().map(str).value_counts()
    counts = counts[counts > 0].rename(index=str)
    text = pd.Series(counts.index, dtype=object).str.strip()
    marker = text.str.lower().isin(GAP_MARKERS).to_numpy()
    if is_categorical and not marker.any():
        return  # numbers made categories on purpose
    parses = pd.to_numeric(text, errors="coerce").notna().to_numpy() & ~marker
    nearly = text.str.fullmatch(r"[<>$]?\s*[-+]?[\d.,\s]*\d\s*%?").to_numpy(dtype=bool)
    if 2 * counts[parses | nearly].sum() <= counts[~marker].sum():
        return
    if parses.all() and len(counts) <= MOST_CODED_LEVELS and text.str.isdigit().all():
        return  # codes such as "0", "1", "2", stored as text on purpose
    odd = counts if parses.all() else counts[~parses]
    raise DataError(
        f"{name!r} looks numeric but holds text in {odd.sum()} of {len(column)} rows "
        f"({listing(odd.index, 4)}). Convert it, with pd.to_numeric or read_csv's na_values= and "
        f"decimal=; if these really are categories, write C({name})."
    )
