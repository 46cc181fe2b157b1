"""Setting our figures beside the published ones, as Markdown."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from replication.causes import CAUSES, UNEXPLAINED

THRESHOLD = 3.5
VALIDATION = """# Bias and coverage

`make validate` runs the designs in `replication/`, whose truth is known, and
writes this page. Coverage is that of the default 95% intervals, in percent; ± is a Monte Carlo
standard error. An estimator named for a right model has only wrong ones beside it. A control
makes no adjustment, and shows how much bias there was to remove. [The limits](limits.md)
discuss what falls short."""


def published(name):
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", dtype={"values": str})


def compared(name, module, ours):
    """The published cells, each with ours, and whether they differ by more than chance."""
    cells = [
        (row.table, row.setting, row.estimator, row.statistic, term, printed)
        for row in published(name).itertuples()
        for term, printed in zip(module.TERMS[row.table], row.values.split(), strict=True)
    ]
    keys = ["table", "setting", "estimator", "statistic", "term"]
    table = pd.DataFrame(cells, columns=[*keys, "printed"]).merge(ours, on=keys, how="left")
    table["digits"] = table["printed"].str.partition(".")[2].str.len()
    beyond_rounding = (table["ours"] - table["printed"].astype(float)).abs() - 0.5 / 10.0 ** table[
        "digits"
    ]
    both_errors = table["mcse"] * np.sqrt(1 + table["n_fits"] / module.PAPERS_REPLICATIONS)
    return table.assign(differs=~(beyond_rounding <= THRESHOLD * both_errors))


def markdown(frame):
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def _cell(row):
    digits = row["digits"] + (row["mcse"] < 0.5 / 10 ** row["digits"])
    text = f"{row['ours']:.{digits}f} ±{row['mcse']:.{digits}f} ({row['printed']})"
    return f"**{text}**" if row["differs"] else text


def _table(number, cells):
    runs = cells.groupby("setting", sort=False)["n_run"].max()
    counts = "; ".join(f"{count} at {setting}" for setting, count in runs.items())
    counts = counts if runs.nunique() > 1 else runs.iloc[0]
    lost = (cells["n_run"] - cells["n_fits"]).max()
    note = f" Up to {lost} fits of an estimator failed and are left out." if lost else ""
    rows, across = ["setting", "estimator", "statistic"], "term"
    if cells["term"].nunique() == 1:
        rows, across = rows[:2], "statistic"
    texts = cells.assign(text=cells.apply(_cell, axis=1)).groupby(rows, sort=False)
    wide = pd.DataFrame(
        [
            {
                **dict(zip(rows, key, strict=True)),
                **dict(zip(part[across], part["text"], strict=True)),
            }
            for key, part in texts
        ]
    )
    summary = f"Table {number}: {(~cells['differs']).sum()} of {len(cells)} figures agree"
    body = f"Replications: {counts}.{note}\n\n{markdown(wide)}"
    return f"<details><summary>{summary}</summary>\n\n{body}\n\n</details>"


def _disagreements(name, cells):
    left, lines = cells[cells["differs"]], []
    for query, cause in [*CAUSES.get(name, []), ("differs", UNEXPLAINED)]:
        matched = left.query(query)
        if len(matched):
            by_table = matched.groupby("table")["estimator"].unique()
            where = "; ".join(
                f"Table {table}: {', '.join(names)}" for table, names in by_table.items()
            )
            lines.append(f"- **{len(matched)} of the figures** ({where}). {cause}")
            left = left.drop(matched.index)
    return "Disagreements:\n\n" + "\n".join(lines) if lines else "There is no disagreement."


def _section(name, saved, docs):
    module, ours = import_module(f"replication.{name}"), pd.read_csv(saved / f"{name}.csv")
    parts = [f"## {module.TITLE}", module.ABOUT]
    if hasattr(module, "draw"):
        (docs / "images").mkdir(parents=True, exist_ok=True)
        module.draw(ours, docs / "images" / f"{name}.png")
        parts.append(f"![Box plots of the four estimators in each scenario](images/{name}.png)")
        return [*parts, markdown(module.table(ours))]
    cells = compared(name, module, ours)
    tables = [_table(number, part) for number, part in cells.groupby("table")]
    return [*parts, _disagreements(name, cells), *tables]


def write_replication(papers, saved, docs):
    introduction = f"""# The papers reproduced

`make replicate` reruns the papers' simulations through the public interface and writes this
page. Each cell reads *ours ±Monte Carlo error (published)*. A cell is **bold** if the two
differ, beyond rounding, by more than {THRESHOLD} standard errors of their difference. The
papers used 2000 (Han), 4000 (Wang), 1000 (Chen and Haziza), 500 (Han, Wang and Song) and 200
(Li, Gu and Liu) replications; ours are stated with each table. Failed fits are counted there
too."""
    sections = [part for name in papers for part in _section(name, saved, docs)]
    (docs / "replication.md").write_text("\n\n".join([introduction, *sections]) + "\n", "utf-8")


def file_of(title):
    return re.sub(r"\W+", "-", title).strip("-").lower() + ".csv"


def write_validation(titles, saved, docs):
    parts = [VALIDATION]
    for title in titles:
        rows = pd.read_csv(saved / file_of(title))
        table = rows[["estimator", "term"]].assign(
            bias=[f"{row.bias:.3f} ±{row.bias_mcse:.3f}" for row in rows.itertuples()],
            sd=rows["sd"].map("{:.3f}".format),
            rmse=rows["rmse"].map("{:.3f}".format),
            mean_se=rows["mean_se"].map("{:.3f}".format, na_action="ignore"),
            coverage=(100 * rows["coverage"]).map("{:.1f}".format, na_action="ignore"),
            failed=rows["n_failed"],
        )
        count = (rows["n_fits"] + rows["n_failed"]).max()
        error = 100 * np.sqrt(0.95 * 0.05 / count)
        about = f"{count} data sets" + (
            f"; coverage ±{error:.1f}." if rows["coverage"].notna().any() else "."
        )
        parts += [f"## {title}", about, markdown(table.dropna(axis=1, how="all").fillna(""))]
    (docs / "validation.md").write_text("\n\n".join(parts) + "\n", "utf-8")
