"""One column at a time: from any of pandas' types to numbers, booleans or levels."""

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.frames.times import as_times, in_days, time_kind
from mrformula.numerics.arrays import Array

GAP_MARKERS = {"", ".", "?", "-", "na", "n/a", "nan", "none", "null", "<na>", "#n/a"}
LIKELY_GAPS = GAP_MARKERS - {"none", "-"}  # among words, these two are often answers
MOST_CODED_LEVELS = 10
SAS_ZERO = 16.0**-65
_NEARLY_A_NUMBER = r"[<>$]?\s*[-+]?[\d.,\s]*\d\s*%?"
_BAND = r"(?:[<>≤≥]=?\s*\$?-?[\d.,]+|\$?[\d.,]+\s*(?:\+|(?:-|\u2013|to)\s*<?\$?[\d.,]+))\s*%?"


def tidy(column: pd.Series) -> pd.Series:
    """The column by position, as float64, NumPy booleans, a categorical, dates or objects.

    Integers become floats, so that powers cannot overflow. Booleans with gaps become objects, and
    bytes become text.
    """
    column = _without_dictionary(column.reset_index(drop=True))
    kind = _kind(column)
    if kind == "categorical":
        has_bytes = any(isinstance(level, bytes) for level in column.cat.categories)
        return column.cat.rename_categories(_decoded) if has_bytes else column
    if kind == "number":
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        values = column.to_numpy(dtype=float, na_value=np.nan)
        is_single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
        return pd.Series(_as_typed(values) if is_single else values, copy=False)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    if kind == "time":
        is_day = pd.api.types.infer_dtype(column) == "date"
        return column.astype(object) if is_day else as_times(column)
    return unmixed(column.astype(object).where(column.notna(), np.nan))


def with_true_zeros(column: pd.Series) -> pd.Series:
    """The column with zero for the 5.4e-79 that pandas reads from a SAS transport file.

    Rescaling such a column, as in weight / 2, moves that value but leaves it far from all others.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.to_series()
        mended = with_true_zeros(levels)
        is_mended = mended is not levels and mended.is_unique
        return column.cat.rename_categories(mended.to_list()) if is_mended else column
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy() if column.dtype == float else column.to_numpy(float, na_value=np.nan)
    is_tiny = (values > 0) & (values < 1e4 * SAS_ZERO)
    if not is_tiny.any():
        return column
    is_zero = values == SAS_ZERO
    others = np.abs(values[~is_tiny & (values != 0)])
    if np.ptp(values[is_tiny]) == 0 and values[is_tiny][0] > SAS_ZERO / 1e4:
        is_zero = is_zero if (others < 1e-30).any() else is_tiny
    return column.mask(is_zero, 0.0) if is_zero.any() else column


def _without_dictionary(column: pd.Series) -> pd.Series:
    """Arrow's dictionary of text is a categorical, whose order counts only if it says so."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow, "ordered"):
        return column
    categorical = column.array.__arrow_array__().to_pandas()
    if categorical.cat.ordered:
        return categorical
    plain = categorical.astype(object)
    return plain if _kind(plain) == "number" else plain.astype("category")


def _decoded(value: Any) -> Any:
    """Bytes as text. Files from SAS that are not in UTF-8 are mostly in Latin-1."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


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
    if pd.api.types.infer_dtype(column) not in ("bytes", "mixed", "mixed-integer"):
        return column
    if not any(isinstance(value, str | bytes) for value in column):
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


def counted(value: Any) -> Any:
    """Booleans as 0 and 1 for arithmetic; pandas would take + for `or`, and - for `not`."""
    if isinstance(value, np.bool_):
        return float(value)
    dtype = getattr(value, "dtype", None)
    if dtype is None or dtype.kind not in "bO" or isinstance(dtype, pd.CategoricalDtype):
        return value
    if dtype.kind == "O" and pd.api.types.infer_dtype(value) != "boolean":
        return value
    return value.astype(float)


def as_numbers(value: Any) -> Array:
    """Floats, with NaN for a gap. Booleans count 0 and 1, and dates and durations count days."""
    return np.asarray(in_days(value) if time_kind(value) else counted(value), dtype=float)


def plain_level(level: Any) -> Any:
    """A level as a built-in value. Whole numbers read the same whatever type held them."""
    level = _decoded(level.item() if isinstance(level, np.generic) else level)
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


def recode(codes: Array, old_levels: Sequence[Any], levels: Sequence[Any]) -> Array:
    """Codes into `old_levels` as codes into `levels`; gaps stay -1."""
    position = {level: place for place, level in enumerate(levels)}
    return np.array([*(position[level] for level in old_levels), -1])[codes]


def spelt_as(named: Iterable[Any], levels: Sequence[Any]) -> list[Any]:
    """The levels that `named` means. R's levels are all text, so there "2" names the level 2."""
    by_text, present = {_printed(level): level for level in levels}, set(levels)

    def meant(level: Any) -> Any:
        # Results saved by the first release spell a level that was held as bytes "b'yes'".
        spellings = _printed(level), repr(str(level).encode())
        return next((by_text[each] for each in spellings if each in by_text), level)

    return [each if each in present else meant(each) for each in map(plain_level, named)]


def _printed(level: Any) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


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


def labels_among_numbers(column: pd.Series) -> list[str]:
    """The words of a categorical whose other levels are numbers, as Stata's top codes leave it."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or time_kind(column.cat.categories):
        return []
    levels = pd.Series(factorise(column)[1], dtype=object)
    is_word = pd.to_numeric(levels, errors="coerce").isna()
    n_words, n_numbers = is_word.sum(), (~is_word).sum()
    # Among a few levels that are all text, such as "0", "1" and "2+", the writer chose a factor.
    is_mixed = not all(isinstance(level, str) for level in levels)
    is_suspect = n_numbers >= n_words and (is_mixed or n_numbers > MOST_CODED_LEVELS)
    return list(levels[is_word]) if is_suspect else []


def refuse_numbers_as_text(column: pd.Series, name: str, *, may_be_factor: bool = True) -> None:
    """Stop if a text column is really numeric, since it would get a dummy for every value."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_categorical and (column.dtype != object or _kind(column) == "boolean"):
        return
    if is_categorical and time_kind(column.cat.categories):
        return
    counts = column.value_counts() if is_categorical else column.dropna().map(str).value_counts()
    if not any(re.search(r"(?i)\d|inf", str(level)) for level in counts.index):
        return  # the usual case, and the tests below are slow
    counts = counts[counts > 0]
    counts.index = pd.Index([str(level) for level in counts.index], dtype=object)
    text = pd.Series(counts.index, dtype=object).str.strip()
    marker = text.str.lower().isin(GAP_MARKERS).to_numpy()
    parses = pd.to_numeric(text, errors="coerce").notna().to_numpy() & ~marker
    is_labelled = parses.sum() > MOST_CODED_LEVELS and labels_among_numbers(column)
    if is_categorical and not marker.any() and not is_labelled:
        return  # numbers made categories on purpose
    nearly = text.str.fullmatch(_NEARLY_A_NUMBER).to_numpy(dtype=bool)
    band = text.str.fullmatch(_BAND).to_numpy(dtype=bool)
    if band.sum() >= ((parses | nearly) & ~band).sum() and band.sum() <= 2 * MOST_CODED_LEVELS:
        return  # bands such as "<65", and not a measurement with a limit of detection
    is_mostly_words = 2 * counts[parses | nearly].sum() <= counts[~marker].sum()
    if is_mostly_words and parses.sum() <= max(MOST_CODED_LEVELS, (~parses).sum()):
        return
    if parses.all() and len(counts) <= MOST_CODED_LEVELS and text.str.isdigit().all():
        return  # codes such as "0", "1", "2", stored as text on purpose
    odd = counts if parses.all() else counts[~parses]
    spelt = name if name.isidentifier() else f"`{name}`"
    as_factor = f"; if these really are categories, write C({spelt})" if may_be_factor else ""
    raise DataError(
        f"{name!r} looks numeric but holds text in {odd.sum()} of {len(column)} rows "
        f"({listing(odd.index, 4)}). Convert it, with pd.to_numeric, read_csv's na_values= and "
        f"decimal=, or read_stata's convert_categoricals=False{as_factor}."
    )
