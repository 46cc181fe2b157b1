"""Running the designs whose truth is known, and summing them up in docs/validation.md.

A topic is a module here. Its `studies()` gives, by title, a generator of data, the estimators, the
truth and the number of replications. Its `tests()` gives, by title, a function from a random
generator to a p-value under a true null, and the number of replications. Either may be absent.
"""

import re
from importlib import import_module

import pandas as pd

from replication import pages

TOPICS = {
    "validation": "Regressions, quantiles and treatment effects",
    "robustness": "Extreme covariates, small samples and ties",
    "estimates": "Skewed counts, rare events and small trials",
    "covariates": "Gaps in the main formula's covariates",
    "indicators": "Gaps in the candidates' covariates",
    "dropout": "Dropout",
    "surveys": "Surveys",
    "margins": "Margins and reference-based analyses",
    "trials": "Stratified randomisation, intercurrent events and rates",
    "survival": "Time to event",
    "factors": "Ordinal and multinomial outcomes",
    "joint_tests": "Joint tests",
    "subgroups": "Subgroups and contrasts",
}
COVERAGE, SIZE = (93, 97), (3, 7)  # the targets, in percent


def declared(topic, kind):
    """A topic's "studies" or "tests", by title."""
    return getattr(import_module(f"replication.{topic}"), kind, dict)()


def path_of(topic, kind):
    """Where in docs/ a topic's "studies" or "tests" are saved."""
    folder = {"studies": "coverage", "tests": "sizes"}[kind]
    return f"tables/{folder}/{topic}.csv"


def run(topic, options, docs):
    """Run the designs that `options.only` picks. Each replaces its own saved rows as it ends."""
    for kind, simulate in {"studies": _study, "tests": _test}.items():
        designs = declared(topic, kind)
        for title, design in designs.items():
            if re.search(options.only, title):
                rows = simulate(title, design, options)
                print(rows.round(3).to_string(index=False), flush=True)
                if docs is not None:
                    rows.insert(0, "design", title)
                    replace_rows(docs / path_of(topic, kind), rows, titles=list(designs))


def _study(title, design, options):
    return options.study(title, *design).summary_frame().drop(columns="rmse_mcse").reset_index()


def _test(title, design, options):
    _, n_tests, percent = options.size(title, *design)
    return pd.DataFrame({"n_tests": [n_tests], "rejected": [percent / 100]})


def replace_rows(path, rows, titles):
    """Save one design's rows among the others', in the order of `titles`."""
    saved = dict(list(pd.read_csv(path).groupby("design"))) if path.exists() else {}
    saved[rows["design"].iloc[0]] = rows
    pages.save(pd.concat([saved[title] for title in titles if title in saved]), path)


def _saved(docs, kind):
    paths = {topic: docs / path_of(topic, kind) for topic in TOPICS}
    return {topic: pd.read_csv(path) for topic, path in paths.items() if path.exists()}


def _percent(shares):
    return (100 * shares.dropna()).round(1)


def _span(values, digits=1):
    if values.empty:
        return ""
    low, high = (f"{value:.{digits}f}" for value in values.agg(["min", "max"]))
    return low if low == high else f"{low} to {high}"


def _count(percentages, target):
    return f"{percentages.between(*target).sum()} of {len(percentages)}"


def summary(docs):
    """The generated parts of the page, from the saved tables. Controls are left out."""
    coverage, sizes, misses = [], [], []
    for topic, rows in _saved(docs, "studies").items():
        rows = rows[~rows["estimator"].str.startswith("control")]
        covered = _percent(rows["coverage"])
        coverage.append(
            {
                "Topic": f"[{TOPICS[topic]}]({path_of(topic, 'studies')})",
                "Designs": rows["design"].nunique(),
                "Coverage, %": _span(covered),
                "On target": _count(covered, COVERAGE),
            }
        )
        for title, design in rows.groupby("design", sort=False):
            covered = _percent(design["coverage"])
            if not covered.between(*COVERAGE).all():
                n_run = (design["n_fits"] + design["n_failed"]).max()
                misses.append({"Design": title, "Data sets": n_run, "Measured, %": _span(covered)})
    for topic, rows in _saved(docs, "tests").items():
        rejected = _percent(rows["rejected"])
        sizes.append(
            {
                "Topic": f"[{TOPICS[topic]}]({path_of(topic, 'tests')})",
                "Rejected, %": _span(rejected),
                "On target": _count(rejected, SIZE),
            }
        )
        for row in rows[~rejected.between(*SIZE)].itertuples():
            measured = f"{100 * row.rejected:.1f} rejected"
            misses.append({"Design": row.design, "Data sets": row.n_tests, "Measured, %": measured})
    tables = {"coverage": coverage, "sizes": sizes, "misses": misses}
    return {name: pages.markdown(rows) if rows else "None." for name, rows in tables.items()}


def update_page(docs):
    pages.update(docs / "validation.md", summary(docs))
