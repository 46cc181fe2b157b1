"""A summary as text, HTML and LaTeX."""

import html
import textwrap
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mrformula.report import markup
from mrformula.report.markup import WIDTH


class MRSummary(Summary):
    """A statsmodels Summary whose HTML and LaTeX escape users' text, as statsmodels' do not."""

    def __init__(self, notes: list[str]) -> None:
        super().__init__()
        self._layouts: list[dict[str, Any]] = []
        self._notes = notes
        if notes:
            self.add_extra_txt(
                [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes]
            )

    def add(
        self, cells: list[list[str]], alignment: str, *, has_header: bool, title: str | None = None
    ) -> None:
        layout = {"cells": cells, "alignment": alignment, "has_header": has_header, "title": title}
        self._layouts.append(layout)
        self.tables.append(SimpleTable(cells[has_header:], cells[0] if has_header else None))

    def as_text(self) -> str:
        tables = [markup.text_table(**layout) for layout in self._layouts]
        return "\n".join([*tables, "=" * WIDTH, *([self.extra_txt] if self.extra_txt else [])])

    def as_html(self) -> str:
        tables = [markup.html_table(**layout) for layout in self._layouts]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return markup.html_block("\n".join([*tables, *notes]))

    def as_latex(self) -> str:
        tables = [markup.latex_table(**layout) for layout in self._layouts]
        centred = [f"\\begin{{center}}\n{table}\n\\end{{center}}" for table in tables]
        return "\n\n".join([*centred, *map(markup.latex_text, self._notes)])

    def __repr__(self) -> str:
        return self.as_text()
