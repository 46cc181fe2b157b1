"""Setting our figures beside the published ones, as Markdown."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from replication.causes import CAUSES, UNEXPLAINED

THRESHOLD = 3.5
TARGET, SIZES = (93, 97), (3, 7)
VALIDATION = f"""# Bias and coverage

`make validate` simulates designs whose truth is known, and writes this page. The first table sums
up each design over its estimators and terms, leaving out the controls. Coverage is that of the
default 95% intervals, and is **bold** where any lies outside {TARGET[0]} to {TARGET[1]}%. With 500 data sets, chance
alone moves a coverage by about one point. [The limits](limits.md) discuss what falls short."""
LABELS = """## The labels

| Label | Meaning |
| --- | --- |
| propensity right, outcome right | That kind of candidate is right, and all the others are wrong |
| control | A method that is known to fail in this design. It shows how much there was to correct |
| mr, ensemble, entropy, aipw | The `method` or `calibration` of the call |
| MR-1001 | Han's estimator. The digits say whether it has the right propensity model, the wrong one, the right outcome model and the wrong one |
| bias | The mean error, ± its Monte Carlo standard error. The first table gives the largest, as a share of the spread; with 10 data sets that is mostly chance |
| sd, rmse | The spread of the estimates, and their root mean squared error |
| mean_se | The mean standard error, which should be near `sd` |
| failed, warned | The data sets that gave an error, which are left out, and those that gave a warning |"""
JOINT_TESTS = f"""## Joint tests

How often `wald_test_terms()` rejects a true null at 5%. It is **bold** outside {SIZES[0]} to {SIZES[1]}%."""
PAPER_LABELS = """The tables keep the papers' names. IPW is inverse probability weighting, OR outcome regression,
AIPW their doubly robust combination, MR a multiply robust estimator and CEL conditional empirical
likelihood. Digits after a name say which candidates it has, as each section explains. `rmse` is
the root mean squared error, `mae` the median absolute error, `sd` the spread of the estimates,
`mean_se` their mean standard error, and `length` and `coverage` are those of 95% intervals."""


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


def overview_of_papers(sections):
    """Counted from the page's own tables."""
    rows = []
    for section in re.split(r"^## ", sections, flags=re.M)[1:]:
        counts = np.array(re.findall(r"(\d+) of (\d+) figures agree", section), dtype=int)
        title = section.partition("\n")[0]
        agree = "{} of {}".format(*counts.sum(axis=0)) if len(counts) else "It prints only a plot"
        rows.append((_link(title), len(counts) or "", agree))
    return markdown(pd.DataFrame(rows, columns=["Paper", "Tables", "Figures that agree"]))


def replication_page(sections):
    introduction = """# The papers reproduced

`make replicate` reruns the papers' simulations through the public interface and writes this page."""
    reading = f"""Each cell below reads *ours ±Monte Carlo error (published)*. The two agree unless they differ, beyond
rounding, by more than {THRESHOLD} standard errors of their difference; such a cell is **bold**, and its
section gives the cause. The papers used 2000 (Han), 4000 (Wang), 1000 (Chen and Haziza), 500 (Han,
Wang and Song) and 200 (Li, Gu and Liu) replications. Ours are stated with each table, as are
failed fits."""
    parts = introduction, overview_of_papers(sections), reading, PAPER_LABELS, sections
    return "\n\n".join(parts) + "\n"


def write_replication(papers, saved, docs):
    sections = "\n\n".join(part for name in papers for part in _section(name, saved, docs))
    (docs / "replication.md").write_text(replication_page(sections), "utf-8")


def _link(title):
    anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
    return f"[{title}](#{anchor})"


def file_of(title):
    return re.sub(r"\W+", "-", title).strip("-").lower() + ".csv"


def _judged(percentages, target):
    if percentages.isna().all():
        return ""
    low, high = percentages.round(1).agg(["min", "max"])
    text = f"{low:.1f}" if low == high else f"{low:.1f} to {high:.1f}"
    return text if target[0] <= low and high <= target[1] else f"**{text}**"


def _overview(title, rows):
    own = rows[~rows["estimator"].str.startswith("control") & rows["bias"].notna()]
    return {
        "Design": _link(title),
        "Data sets": (rows["n_fits"] + rows["n_failed"]).max(),
        "Largest bias / sd": f"{(own['bias'].abs() / own['sd']).max():.2f}",
        "Coverage, %": _judged(100 * own["coverage"], TARGET),
    }


def _study(title, rows):
    table = rows[["estimator", "term"]].assign(
        bias=[f"{row.bias:.3f} ±{row.bias_mcse:.3f}" for row in rows.itertuples()],
        sd=rows["sd"].map("{:.3f}".format),
        rmse=rows["rmse"].map("{:.3f}".format),
        mean_se=rows["mean_se"].map("{:.3f}".format, na_action="ignore"),
        coverage=(100 * rows["coverage"]).map("{:.1f}".format, na_action="ignore"),
        failed=rows["n_failed"],
        warned=rows["n_warned"],
    )
    count = (rows["n_fits"] + rows["n_failed"]).max()
    error = 100 * np.sqrt(0.95 * 0.05 / count)
    about = f"; coverage ±{error:.1f}." if rows["coverage"].notna().any() else "."
    shown = markdown(table.dropna(axis=1, how="all").fillna(""))
    return f"## {title}\n\n{count} data sets{about}\n\n{shown}"


def write_validation(titles, saved, docs):
    studies = {title: pd.read_csv(saved / file_of(title)) for title in titles}
    overview = pd.DataFrame([_overview(title, rows) for title, rows in studies.items()])
    sizes = pd.read_csv(saved / file_of("joint_tests"))
    sizes["Rejected, %"] = [_judged(pd.Series([x]), SIZES) for x in sizes["Rejected, %"]]
    parts = [VALIDATION, markdown(overview), LABELS, JOINT_TESTS, markdown(sizes)]
    parts += [_study(title, rows) for title, rows in studies.items()]
    (docs / "validation.md").write_text("\n\n".join(parts) + "\n", "utf-8")
