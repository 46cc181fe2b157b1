"""Saving figures as CSV files, and refreshing the generated parts of a page."""

import re

import pandas as pd


def save(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False, float_format="%.5g", lineterminator="\n")


def markdown(rows):
    """A Markdown table of a list of dicts."""
    frame = pd.DataFrame(rows)
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def with_parts(text, parts):
    """A page's text, with each part put between <!-- its name --> and <!-- end -->."""
    for name, part in parts.items():
        between = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", text, re.S)
        if between is None:
            raise ValueError(f"The page has no <!-- {name} -->.")
        text = f"{text[: between.start(1)]}\n\n{part}\n\n{text[between.end(1) :]}"
    return text


def update(page, parts):
    page.write_text(with_parts(page.read_text("utf-8"), parts), "utf-8")
