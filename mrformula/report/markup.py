"""Tables as text, HTML, LaTeX and Markdown, in which every cell stays text."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

from mrformula.report.latex import latex_text

WIDTH = 78  # of a page of text, unless a table needs more
MOST_WIDTH = 80  # of a summary
NARROW = 12  # a column no wider than this is never wrapped

Grid = Sequence[Sequence[str]]

# Some dialects read \[ and \( as mathematics, so brackets stay and what makes a link does not.
_READ_AS_MARKDOWN = re.compile(
    r"""[$~^@"'] | (?<=\])[(\[{]
      | :(?=[\w\\+-]+:|//) | (?<=www)\.  # an emoji such as :x:, or an address
      | (?<=-)- | (?<=\.)\.  # a dash or an ellipsis""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Layout:
    """`alignment` has a letter for each column: l, r, or p for text that may be long.

    As text, a row of one cell runs across the columns.
    """

    cells: Grid
    alignment: str
    has_header: bool = True
    title: str | None = None
    header_lines: int = 1  # as text, once it is wrapped

    @property
    def widths(self) -> list[int]:
        rows = [row for row in self.cells if len(row) == len(self.alignment)]
        return [max(map(_length, column)) for column in zip(*rows, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.widths) + 2 * (len(self.alignment) - 1)

    def text_lines(self, width: int) -> list[str]:
        """Filled out to `width` by widening the columns of numbers."""
        widths, spare = self.widths, 0 if "p" in self.alignment else width - self.width
        numbers = [column for column, side in enumerate(self.alignment) if side == "r"]
        for place, column in enumerate(numbers):
            widths[column] += (spare + place) // len(numbers)
        lines = [
            "  ".join(self._padded(row, widths) if len(row) == len(widths) else row).rstrip()
            for row in self.cells
        ]
        if self.has_header:
            lines.insert(self.header_lines, "-" * width)
        return lines

    def within(self, width: int) -> Layout:
        """The table with its widest columns wrapped onto further lines, to fit in `width`.

        A row's name is not broken if it can have a line of its own.
        """
        if self.width <= width:
            return self
        limits = self.widths
        floors = [0, *(min(limit, NARROW) for limit in limits[1:])]
        for _ in range(self.width - width):
            if wide := [j for j, limit in enumerate(limits) if limit > floors[j]]:
                limits[max(wide, key=limits.__getitem__)] -= 1
        rows: list[Sequence[str]] = []
        ends = []
        for name, *cells in self.cells:
            if _length(name) > limits[0]:
                rows += [[line] for line in _wrapped(name, width)]
                name = ""
            columns = (_wrapped(*each) or [""] for each in zip(cells, limits[1:], strict=True))
            rows += zip_longest([name], *columns, fillvalue="")
            ends.append(len(rows))
        return replace(self, cells=rows, header_lines=ends[0])

    def html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for number, row in enumerate(self.cells):
            line = ""
            for column, (cell, side) in enumerate(zip(row, self.alignment, strict=True)):
                tag = "th" if column == 0 or (self.has_header and number == 0) else "td"
                edge = "right" if side == "r" else "left"
                line += f'<{tag} style="text-align: {edge}">{html.escape(cell)}</{tag}>'
            lines.append(f"<tr>{line}</tr>")
        return "\n".join([*lines, "</table>"])

    def latex(self, notes: Iterable[str] = (), n_headers: int = 1) -> str:
        """A tabular that needs the booktabs package, as statsmodels' do."""
        span = rf"\multicolumn{{{len(self.alignment)}}}"
        head = [rf"\begin{{tabular}}{{{self.alignment.replace('p', 'p{6cm}')}}}"]
        head += [rf"{span}{{c}}{{{latex_text(self.title)}}} \\"] if self.title else []
        rows = [" & ".join(map(latex_text, row)) + r" \\" for row in self.cells]
        if self.has_header:
            rows.insert(n_headers, r"\midrule")
        foot = [rf"{span}{{l}}{{\footnotesize {latex_text(note)}}} \\" for note in notes]
        return "\n".join([*head, r"\toprule", *rows, r"\bottomrule", *foot, r"\end{tabular}"])

    def markdown(self) -> str:
        """A pipe table, whose first row is its header."""
        rows = [[markdown_text(cell) for cell in row] for row in self.cells]
        widths = [max(3, width) for width in Layout(rows, self.alignment).widths]
        rows.insert(1, self._padded([":"] * len(widths), widths, "-"))
        return "\n".join(f"| {' | '.join(self._padded(row, widths))} |" for row in rows)

    def _padded(self, row: Sequence[str], widths: Sequence[int], fill: str = " ") -> list[str]:
        gaps = (fill * (width - _length(cell)) for cell, width in zip(row, widths, strict=True))
        columns = zip(row, gaps, self.alignment, strict=True)
        return [gap + cell if side == "r" else cell + gap for cell, gap, side in columns]


def text_page(tables: Sequence[Layout], notes: Iterable[str]) -> str:
    """Tables of one width, between rules. A long formula widens its own table alone."""
    page = max([WIDTH, *(table.width for table in tables if "p" not in table.alignment)])
    spanning = (_length(row[0]) for table in tables for row in table.cells if len(row) == 1)
    page = max([page, *spanning])
    widths = [max(page, table.width) for table in tables]
    *rules, last = ("=" * max(pair) for pair in pairwise([page, *widths, page]))
    lines = []
    for table, width, rule in zip(tables, widths, rules, strict=True):
        lines += [line.center(width).rstrip() for line in _wrapped(table.title or "", width)]
        lines += [rule, *table.text_lines(width)]
    return "\n".join([*lines, last, *("\n".join(_wrapped(note, WIDTH)) for note in notes)])


def html_page(tables: Iterable[Layout], notes: Iterable[str] = ()) -> str:
    """The classes keep a notebook from reading dollar signs as mathematics."""
    parts = [*(table.html() for table in tables), *(f"<p>{html.escape(x)}</p>" for x in notes)]
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_|]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))
    return _READ_AS_MARKDOWN.sub(lambda match: f"&#{ord(match[0])};", escaped)


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False)


def _length(text: str) -> int:
    """On a terminal, where an accent takes no column of its own and a Chinese character two."""
    shown = (each for each in text if not unicodedata.combining(each))
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in shown)
