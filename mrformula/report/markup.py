"""Tables as text, HTML, LaTeX and Markdown, in which every cell stays text."""

import html
import re
import textwrap
from collections.abc import Iterable, Sequence

from mrformula.report.latex import latex_text

WIDTH = 78

Cells = Sequence[Sequence[str]]

_HTML_ALIGNMENT = {"l": "left", "p": "left", "r": "right"}


def text_table(cells: Cells, alignment: str, *, has_header: bool, title: str | None = None) -> str:
    """Filled out to the page's width. A long formula runs past it rather than being broken."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = 0 if "p" in alignment else max(WIDTH - sum(widths) - 2 * (len(widths) - 1), 0)
    padded = [column for column, side in enumerate(alignment) if side == "r"]
    for place, column in enumerate(padded):
        widths[column] += (spare + place) // len(padded)
    lines = ["  ".join(_padded(row, widths, alignment)).rstrip() for row in cells]
    if has_header:
        lines.insert(1, "-" * WIDTH)
    return "\n".join([*([title.center(WIDTH).rstrip()] if title else []), "=" * WIDTH, *lines])


def text_notes(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in notes]


def html_notes(notes: Iterable[str]) -> list[str]:
    return [f"<p>{html.escape(note)}</p>" for note in notes]


def html_block(content: str) -> str:
    """The classes keep a notebook from reading dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{content}\n</div>'


def html_table(cells: Cells, alignment: str, *, has_header: bool, title: str | None = None) -> str:
    """`alignment` has a letter for each column: l, r, or p for text that may wrap."""
    lines = ['<table class="simpletable">']
    if title:
        lines.append(f"<caption>{html.escape(title)}</caption>")
    for number, row in enumerate(cells):
        line = ""
        for column, (cell, side) in enumerate(zip(row, alignment, strict=True)):
            tag = "th" if column == 0 or (has_header and number == 0) else "td"
            line += (
                f'<{tag} style="text-align: {_HTML_ALIGNMENT[side]}">{html.escape(cell)}</{tag}>'
            )
        lines.append(f"<tr>{line}</tr>")
    return "\n".join([*lines, "</table>"])


def latex_table(cells: Cells, alignment: str, *, has_header: bool, title: str | None = None) -> str:
    """A tabular that needs the booktabs package, as statsmodels' do."""
    lines = [rf"\begin{{tabular}}{{{alignment.replace('p', 'p{6cm}')}}}"]
    if title:
        lines.append(rf"\multicolumn{{{len(alignment)}}}{{c}}{{{latex_text(title)}}} \\")
    lines.append(r"\toprule")
    for number, row in enumerate(cells):
        lines.append(" & ".join(map(latex_text, row)) + r" \\")
        if has_header and number == 0:
            lines.append(r"\midrule")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_|]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))
    # Some dialects read \[ and \( as mathematics, so brackets stay and what makes a link does not.
    return re.sub(r"[$~^@]|(?<=\])[(\[{]", lambda found: f"&#{ord(found[0])};", escaped)


def markdown_table(cells: Cells, alignment: str) -> str:
    """A pipe table, whose first row is its header."""
    rows = [[markdown_text(cell) for cell in row] for row in cells]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    layout = list(zip(widths, alignment, strict=True))
    rule = [
        ":".rjust(width, "-") if side == "r" else ":".ljust(width, "-") for width, side in layout
    ]
    rows.insert(1, rule)
    return "\n".join(f"| {' | '.join(_padded(row, widths, alignment))} |" for row in rows)


def _padded(row: Sequence[str], widths: Sequence[int], alignment: str) -> list[str]:
    return [
        cell.rjust(width) if side == "r" else cell.ljust(width)
        for cell, width, side in zip(row, widths, alignment, strict=True)
    ]
