"""Reading a table of numbers as R, spreadsheets and people save it."""

import codecs
import csv
from pathlib import Path

import numpy as np
import pandas as pd

from mrformula.errors import DataError, listing
from mrformula.frames.columns import GAP_MARKERS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
LINES_BEFORE_HEADER = 20


def read_numbers(path: Path, columns: list[str]) -> pd.DataFrame:
    """The named columns as floats, indexed by line number. Other columns are ignored."""
    lines = _text(path).splitlines()
    start, delimiter, header = _header(lines, columns, path)
    rows = {
        number: _fields(line, delimiter)
        for number, line in enumerate(lines[start + 1 :], start=start + 2)
        if line.strip(f' \t"\x1a{delimiter}') and not line.startswith("#")
    }
    lengths = [len(fields) for fields in rows.values()]
    if lengths and np.median(lengths) == len(header) + 1 and any(f[-1] for f in rows.values()):
        header = ["", *header]  # R's write.table gives its row names no heading
    for number, fields in rows.items():
        if len(fields) < len(header) or any(fields[len(header) :]):
            raise DataError(
                f"Line {number} of {path} has {len(fields)} fields, but its header has "
                f"{len(header)}. Mend or remove the line; write a missing value as NA."
            )
    places = [header.index(name) for name in columns]
    cells = [[fields[place] for place in places] for fields in rows.values()]
    frame = pd.DataFrame(cells, list(rows), columns, dtype=object)
    return pd.DataFrame({name: _numbers(frame[name], path) for name in columns})


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path} ({error.strerror}). Check the path.") from error
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"RDX")):
        raise DataError(
            f"{path} is an archive, a workbook or R data. Extract it, or save it as CSV."
        )
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    # Names and numbers are ASCII, so whatever does not decode is in a part that is not used.
    return content.decode(encoding or "utf-8-sig", errors="replace").replace("\xa0", " ")


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip().strip("'") for field in fields]


def _header(lines: list[str], columns: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The line and delimiter that give the most of the wanted names."""
    readings = [
        (number, delimiter, [name.lower() for name in _fields(line[:10_000], delimiter)])
        for number, line in enumerate(lines[:LINES_BEFORE_HEADER])
        for delimiter in _DELIMITERS
    ]
    best = max(readings, key=lambda each: len(set(each[2]) & set(columns)), default=(0, "", []))
    if absent := [name for name in columns if name not in best[2]]:
        raise DataError(
            f"{path} has no column named {listing(absent)}. Check the file and its header."
        )
    if repeated := [name for name in columns if best[2].count(name) > 1]:
        raise DataError(f"{path} has more than one column named {listing(repeated)}. Keep one.")
    return best


def _numbers(text: pd.Series, path: Path) -> pd.Series:
    is_gap = text.str.lower().isin(GAP_MARKERS)
    marked = text[text.str.contains(r"\d[.,]\d")]
    if len(marked) and marked.str.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+").all():
        raise DataError(
            f"In {path}, {text.name!r} holds {marked.iloc[0]!r} on line {marked.index[0]}, where "
            "the mark may be a thousands separator. Save the numbers without one."
        )
    values = pd.to_numeric(text.mask(is_gap).str.replace(",", "."), errors="coerce").astype(float)
    if (unread := ~np.isfinite(values) & ~is_gap).any():
        raise DataError(
            f"In {path}, {text.name!r} is not a number in {unread.sum()} rows, such as "
            f"{text[unread].iloc[0]!r} on line {unread.idxmax()}. Correct it, or write NA."
        )
    return values
