"""A table in LaTeX that fits the page of an article, with no package but booktabs."""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from mrformula.report.markup import Grid, Layout

# In points, in the article class at 10pt: its text width, less a paragraph's indent.
PAGE_WIDTH = 330
SMALL_TYPE = 0.85  # the width of \footnotesize, against that of the text
GAP, SMALL_GAP = 12, 6  # between columns
NOTE_LENGTH, NAME_LENGTH, HEADING_LENGTH = 72, 22, 10  # of a line, in characters


def latex_on_page(table: Layout, notes: Iterable[str]) -> str:
    """A wide table gets smaller type and wrapped names, and then goes on in further panels.

    Every panel repeats the columns of names, which are the first ones that are aligned left.
    """
    lines = [line for note in notes for line in textwrap.wrap(note, NOTE_LENGTH)]
    if sum(_column_widths(table.cells)) + GAP * len(table.alignment) <= PAGE_WIDTH:
        return table.latex(lines)
    n_names = len(table.alignment) - len(table.alignment.lstrip("l"))
    lengths = [
        NAME_LENGTH if side == "l" else _line_length(column)
        for side, column in zip(table.alignment, zip(*table.cells, strict=True), strict=True)
    ]
    head = _wrapped(table.cells[0], lengths)
    body = [line for row in table.cells[1:] for line in _wrapped(row, lengths)]
    widths = [SMALL_TYPE * width + SMALL_GAP for width in _column_widths([*head, *body])]
    panels, tabulars = _panels(widths, n_names), []
    for columns in panels:
        cells = [[row[column] for column in columns] for row in (*head, *body)]
        panel = Layout(cells, "".join(table.alignment[column] for column in columns))
        tabulars.append(panel.latex(lines if columns is panels[-1] else (), n_headers=len(head)))
    spaced = "\n\\par\\medskip\n".join(tabulars)
    return f"\\begingroup\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\n{spaced}\n\\endgroup"


def _line_length(column: Sequence[str]) -> int:
    """A column of numbers wraps its heading alone, and between words unless one is very long."""
    longest_word = min(max(map(len, column[0].split()), default=0), NAME_LENGTH)
    return max([HEADING_LENGTH, longest_word, *map(len, column[1:])])


def _panels(widths: list[float], n_names: int) -> list[list[int]]:
    names = list(range(n_names))
    panels = [names.copy()]
    for column in range(n_names, len(widths)):
        is_full = sum(widths[each] for each in (*panels[-1], column)) > PAGE_WIDTH
        if is_full and panels[-1] != names:
            panels.append(names.copy())
        panels[-1].append(column)
    return panels


def _wrapped(row: Sequence[str], lengths: list[int]) -> list[Sequence[str]]:
    pieces = [textwrap.wrap(cell, n) or [""] for cell, n in zip(row, lengths, strict=True)]
    return list(zip_longest(*pieces, fillvalue=""))


def _column_widths(cells: Grid) -> list[float]:
    return [max(sum(map(_width, cell)) for cell in column) for column in zip(*cells, strict=True)]


def _width(character: str) -> float:
    """In points, in Computer Modern, or a little over."""
    if character in " .,:;'[]ijl-":
        return 3.4
    if character in "()frst":
        return 4.0
    if character.isdigit():
        return 5.0
    return 5.6 if character.isascii() and character.islower() and character not in "mw" else 8.4
