"""statsmodels' two kinds of summary, with HTML and LaTeX that escape users' text."""

from collections.abc import Iterable
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mrformula.report import markup
from mrformula.report.latex import latex_text


class MRTable(SimpleTable):
    """One table of a summary. `alignment` has a letter for each column, as in `markup`."""

    def __init__(
        self, cells: markup.Cells, alignment: str, *, has_header: bool, title: str | None = None
    ) -> None:
        super().__init__(cells[has_header:], cells[0] if has_header else None)
        self._alignment, self._has_header, self._heading = alignment, has_header, title

    @classmethod
    def like(cls, table: SimpleTable) -> "MRTable":
        """The same for a table that the caller added."""
        if isinstance(table, cls):
            return table
        cells = [[str(cell).strip() for cell in row] for row in table.data]
        return cls(cells, "l", has_header=table[0].datatype == "header", title=table.title)

    def _layout(self) -> tuple[markup.Cells, str]:
        """From the present cells, which the caller may have changed."""
        columns = [list(map(str, each)) for each in zip_longest(*self.data, fillvalue="")]
        alignment = self._alignment[: len(columns)].ljust(len(columns), "r")
        return list(zip(*columns, strict=True)), alignment

    def on_page(self) -> str:
        title = self.title or self._heading
        return markup.text_table(*self._layout(), has_header=self._has_header, title=title)

    def as_html(self, **formats: object) -> str:
        title = self.title or self._heading
        table = markup.html_table(*self._layout(), has_header=self._has_header, title=title)
        return markup.html_block(table)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        title = self.title or self._heading
        table = markup.latex_table(*self._layout(), has_header=self._has_header, title=title)
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table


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
        tables = [MRTable.like(table).on_page() for table in self.tables]
        return "\n".join([*tables, "=" * markup.WIDTH, *markup.text_notes(self._notes)])

    def as_html(self) -> str:
        tables = [MRTable.like(table).as_html() for table in self.tables]
        return markup.html_block("\n".join([*tables, *markup.html_notes(self._notes)]))

    def as_latex(self) -> str:
        tables = [MRTable.like(table).as_latex_tabular() for table in self.tables]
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
