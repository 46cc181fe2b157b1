"""statsmodels' two kinds of summary, with HTML and LaTeX that escape users' text."""

from collections.abc import Iterable
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mrformula.report.latex import latex_text
from mrformula.report.markup import MOST_WIDTH, Grid, Layout, html_page, text_page


class MRTable(SimpleTable):
    """One table of a summary. `alignment` has a letter for each column, as in `Layout`."""

    def __init__(
        self, cells: Grid, alignment: str, *, has_header: bool, title: str | None = None
    ) -> None:
        super().__init__(cells[has_header:], cells[0] if has_header else None)
        self.as_built = Layout(cells, alignment, has_header, title)

    def as_html(self, **formats: object) -> str:
        return html_page([_layout(self)])

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        return _centred(_layout(self)) if center else _layout(self).latex()


def _layout(table: SimpleTable) -> Layout:
    """From the present cells, since the caller may change a table or add one."""
    columns = [list(map(str, each)) for each in zip_longest(*table.data, fillvalue="")]
    if isinstance(table, MRTable):
        built = table.as_built
    else:
        columns = [[cell.strip() for cell in column] for column in columns]
        built = Layout([], "l", table[0].datatype == "header")
    alignment = built.alignment[: len(columns)].ljust(len(columns), "r")
    cells = list(zip(*columns, strict=True))
    return Layout(cells, alignment, built.has_header, table.title or built.title)


def _centred(table: Layout) -> str:
    return f"\\begin{{center}}\n{table.latex()}\n\\end{{center}}"


class MRSummary(Summary):
    """Tables and notes, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`."""

    extra_txt: str | None

    def __init__(self, tables: Iterable[MRTable], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes. Those already there stay, since they may be cautions."""
        added = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join([*self._notes, *added]) or None

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        return text_page([_layout(table).within(MOST_WIDTH) for table in self.tables], self._notes)

    def as_html(self) -> str:
        return html_page(map(_layout, self.tables), self._notes)

    def as_latex(self) -> str:
        tables = [_centred(_layout(table)) for table in self.tables]
        return "\n\n".join([*tables, *map(latex_text, self._notes)])

    def __repr__(self) -> str:
        return self.as_text()


class MRSummary2(summary2.Summary):
    """The kind of summary whose `tables` are DataFrames."""

    def _escaped(self, title: str | None) -> MRSummary:
        tables: list[MRTable] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            cells = _cells(frame, settings["float_format"])
            cells = [row[not settings["index"] :] for row in cells[not settings["header"] :]]
            alignment = "l".ljust(len(cells[0]), settings["align"].replace("c", "r"))
            heading = None if tables else title
            tables.append(MRTable(cells, alignment, has_header=settings["header"], title=heading))
        return MRSummary(tables, self.extra_txt)

    def as_text(self) -> str:
        """statsmodels' own layout, unless that is too wide."""
        text = super().as_text()
        is_narrow = max(map(len, text.splitlines())) <= MOST_WIDTH
        return text if is_narrow else self._escaped(self.title).as_text()

    def as_html(self) -> str:
        return self._escaped(self.title).as_html()

    def as_latex(self, label: str = "") -> str:
        head = [r"\begin{table}", rf"\caption{{{latex_text(self.title or '')}}}"]
        head += [rf"\label{{{label}}}"] if label else []
        return "\n".join([*head, self._escaped(None).as_latex(), r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()


def _cells(frame: pd.DataFrame, float_format: str) -> list[list[str]]:
    rows = [
        [str(name), *(float_format % x if isinstance(x, float) else str(x) for x in values)]
        for name, *values in frame.itertuples()
    ]
    return [["", *map(str, frame.columns)], *rows]
