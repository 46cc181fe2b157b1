"""The summary of a result, as text, HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary, forg, summary_params
from statsmodels.iolib.table import SimpleTable

from mrformula.report import markup
from mrformula.report.markup import WIDTH
from mrformula.results.estimates import Estimates, PooledEstimates
from mrformula.results.record import Record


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


def summarise(record: Record, estimates: Estimates, alpha: float, title: str | None) -> MRSummary:
    notes = [f"Standard errors: {_standard_errors(record)}.", *record.notes]
    summary = MRSummary(notes)
    summary.add(_facts(record), "lrlr", has_header=False, title=title or record.title)
    cells = _coefficients(record, estimates, alpha)
    summary.add(cells, "l" + "r" * (len(cells[0]) - 1), has_header=True)
    if record.arms is not None:
        summary.add(_arms(record), "lrrrr", has_header=True)
    if len(record.tables.get("candidates", ())):
        cells = _candidates(record.tables["candidates"])
        summary.add(cells, "ll" + "r" * (len(cells[0]) - 3) + "p", has_header=True)
    return summary


def _facts(record: Record) -> list[list[str]]:
    left = [("Dep. Variable:", record.response), ("Method:", record.method)]
    if (
        record.predictor is not None
        and record.spec
        and record.spec.task in ("glm", "cel", "impute")
    ):
        family = record.predictor.family
        left.append(("Family, link:", f"{family.name}, {family.link_name}"))
    if record.quantiles:
        left.append(("Quantile:", ", ".join(f"{q:g}" for q in record.quantiles)))
    if "bandwidth" in record.details:
        left.append(("Bandwidth:", f"{record.details['bandwidth']:.3g}"))
    if "n_imputations" in record.details:
        left.append(("Imputations:", str(record.details["n_imputations"])))
    left.append(("Covariance Type:", record.cov_type))
    if record.n_refits:
        left.append(("Failed refits:", f"{record.n_failed} of {record.n_refits}"))

    right = [("No. Observations:", str(record.nobs))]
    if record.nobs_complete is not None:
        right.append(("Rows observed:", str(record.nobs_complete)))
        right.append(("Rows missing:", str(record.nobs - record.nobs_complete)))
    if record.ess is not None:
        right.append(("Effective sample size:", f"{record.ess:.1f}"))
        right.append(("Largest weight:", f"{record.largest_weight:.3g}"))
    return [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]


def _standard_errors(record: Record) -> str:
    text = record.cov_description
    if record.cov_type == "jackknife" and record.n_refits:
        text += f", {record.n_refits} refitted"
    elif record.cov_type == "jackknife":
        text += ", all from their influence values"
    elif record.cov_type == "bootstrap":
        text += f", {record.n_refits} replicates"
    return text if record.df is None else f"{text}; t distribution with {record.df:g} df"


def _coefficients(record: Record, estimates: Estimates, alpha: float) -> list[list[str]]:
    table = summary_params(estimates, alpha=alpha, use_t=estimates.use_t)
    cells = [[str(cell).strip() for cell in row] for row in table.data]
    if record.spec and record.spec.scale != "difference":
        cells[0][1] = record.spec.scale.replace("-", " ")
    if isinstance(estimates, PooledEstimates):
        pairs = zip(estimates.pooled.df, estimates.pooled.fraction_missing, strict=True)
        extra = [("df", "fmi"), *((f"{df:.4g}", f"{fmi:.3f}") for df, fmi in pairs)]
        cells = [[*row, *more] for row, more in zip(cells, extra, strict=True)]
    return cells


def _arms(record: Record) -> list[list[str]]:
    arms = record.arms
    assert arms is not None
    cells = [["Arm", "rows", "observed", "quantile" if record.quantiles else "mean", "std err"]]
    for position, name in enumerate(record.names):
        code = position % len(arms.levels)
        name += " (reference)" if code == arms.reference else ""
        value, error = record.params[position], record.cov[position, position] ** 0.5
        counts = str(arms.sizes[code]), str(arms.n_complete[code])
        cells.append([name, *counts, forg(value, prec=4).strip(), forg(error).strip()])
    return cells


def _candidates(table: pd.DataFrame) -> list[list[str]]:
    is_mixed = "mixing_weight" in table
    cells = [["Candidate", "Kind", *(["Mixing weight"] if is_mixed else []), "Formula"]]
    for name, fits in table.groupby(["role", "name"], sort=False):
        kind = fits["kind"].iloc[0] + (", redundant" if fits["redundant"].all() else "")
        shares = [" / ".join(f"{share:.2f}" for share in fits["mixing_weight"])] if is_mixed else []
        cells.append([name[1], kind, *shares, fits["formula"].iloc[0]])
    return cells
