"""Setting our figures beside the published ones, and summing them up in docs/replication.md."""

from importlib import import_module

import numpy as np
import pandas as pd

from replication import pages
from replication.causes import CAUSES, UNEXPLAINED
from replication.common import published

PAPERS = ("han", "wang", "chen_haziza", "han_wang_song", "li_gu_liu")
THRESHOLD = 3.5  # standard errors of a difference, past which two figures disagree


def path_of(name):
    return f"tables/papers/{name}.csv"


def run(name, options, docs):
    paper = import_module(f"replication.{name}")
    ours = paper.run(options)
    prints_only_a_plot = hasattr(paper, "draw")
    table = paper.table(ours) if prints_only_a_plot else compared(name, paper, ours)
    if docs is None:
        print(table.round(3).to_string(index=False))
        return
    pages.save(table, docs / path_of(name))
    if prints_only_a_plot:
        paper.draw(ours, docs / "images" / f"{name}.png")


def compared(name, paper, ours):
    """The published cells, each with ours, and whether they differ by more than chance."""
    cells = [
        (row.table, row.setting, row.estimator, row.statistic, term, printed)
        for row in published(name).itertuples()
        for term, printed in zip(paper.TERMS[row.table], row.values.split(), strict=True)
    ]
    keys = ["table", "setting", "estimator", "statistic", "term"]
    table = pd.DataFrame(cells, columns=[*keys, "published"]).merge(ours, on=keys, how="left")
    rounding = 0.5 / 10.0 ** table["published"].str.partition(".")[2].str.len()
    beyond_rounding = (table["ours"] - table["published"].astype(float)).abs() - rounding
    both_errors = table["mcse"] * np.sqrt(1 + table["n_fits"] / paper.PAPERS_REPLICATIONS)
    return table.assign(differs=~(beyond_rounding <= THRESHOLD * both_errors))


def _disagreements(name, cells):
    left, lines = cells[cells["differs"]], []
    for query, cause in [*CAUSES.get(name, []), ("differs", UNEXPLAINED)]:
        matched = left.query(query)
        if len(matched):
            tables = [str(number) for number in sorted(set(matched["table"]))]
            where = f"{'Tables' if len(tables) > 1 else 'Table'} {', '.join(tables)}"
            estimators = ", ".join(matched["estimator"].unique())
            lines.append(f"- **{len(matched)} of the figures** ({where}: {estimators}). {cause}")
            left = left.drop(matched.index)
    return "\n".join(lines) or "Every figure agrees."


def summary(docs):
    """The generated parts of the page, from the saved tables."""
    parts, overview = {}, []
    for name in PAPERS:
        paper, cells = import_module(f"replication.{name}"), pd.read_csv(docs / path_of(name))
        fewest, most = cells["n_run"].min(), cells["n_run"].max()
        agreeing = "It prints only a plot"
        if "differs" in cells:
            agreeing = f"{(~cells['differs']).sum()} of {len(cells)}"
            parts[name] = _disagreements(name, cells)
        overview.append(
            {
                "Paper": f"[{paper.TITLE}]({path_of(name)})",
                "Its data sets": paper.PAPERS_REPLICATIONS,
                "Ours": most if fewest == most else f"{fewest} to {most}",
                "Figures that agree": agreeing,
            }
        )
    return {"overview": pages.markdown(overview), **parts}


def update_page(docs):
    pages.update(docs / "replication.md", summary(docs))
