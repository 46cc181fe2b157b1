"""Marks each table as prose or figures, which site.css lays out differently on a narrow screen."""

from docutils import nodes


def mark_tables(app, document):
    for table in document.findall(nodes.table):
        header, *rows = table.findall(nodes.row)
        cells = [cell.astext() for row in rows for cell in row.children[1:]]
        if 2 * sum(map(is_figure, cells)) > sum(map(bool, cells)):
            table["classes"].append("figures")
            continue
        table["classes"].append("prose")
        # A row's cells are stacked there, so each needs its column's heading.
        for row in rows:
            for heading, cell in zip(header.children[1:], row.children[1:], strict=True):
                if cell.astext():
                    label = heading.astext()
                    cell.insert(0, nodes.paragraph(label, label, classes=["column-heading"]))


def is_figure(text):
    return sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))


def setup(app):
    app.connect("doctree-read", mark_tables)
