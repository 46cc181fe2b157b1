"""Tables as text, HTML and LaTeX, in which every cell stays text."""

import html
from collections.abc import Sequence

WIDTH = 78

Cells = Sequence[Sequence[str]]

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # After a row's \\, a bracket or a star would be read as its argument.
        **{character: f"{{{character}}}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': "''",
    }
)
_HTML_ALIGNMENT = {"l": "left", "p": "left", "r": "right"}


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


def text_table(cells: Cells, alignment: str, *, has_header: bool, title: str | None = None) -> str:
    """Filled out to the page's width. A long formula runs past it rather than being broken."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = 0 if "p" in alignment else max(WIDTH - sum(widths) - 2 * (len(widths) - 1), 0)
    padded = [column for column, side in enumerate(alignment) if side == "r"]
    for place, column in enumerate(padded):
        widths[column] += (spare + place) // len(padded)
    lines = [
        "  ".join(
            cell.rjust(width) if side == "r" else cell.ljust(width)
            for cell, width, side in zip(row, widths, alignment, strict=True)
        ).rstrip()
        for row in cells
    ]
    if has_header:
        lines.insert(1, "-" * WIDTH)
    return "\n".join([*([title.center(WIDTH).rstrip()] if title else []), "=" * WIDTH, *lines])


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
