"""What the summary of a result says."""

from __future__ import annotations

from itertools import zip_longest

import pandas as pd
from statsmodels.iolib.summary import forg, summary_params

from mrformula.analysis.record import Record
from mrformula.report.summary import MRSummary
from mrformula.results.estimates import Estimates, PooledEstimates
from mrformula.results.presentation import arms_of, scale_of
from mrformula.tasks.treatment.problem import Arms


def summarise(record: Record, estimates: Estimates, alpha: float, title: str | None) -> MRSummary:
    notes = [f"Standard errors: {_standard_errors(record)}.", *record.notes]
    summary = MRSummary(notes)
    summary.add(_facts(record), "lrlr", has_header=False, title=title or record.title)
    cells = _coefficients(record, estimates, alpha)
    summary.add(cells, "l" + "r" * (len(cells[0]) - 1), has_header=True)
    if arms := arms_of(record):
        summary.add(_arms(record, arms), "lrrrr", has_header=True)
    if len(record.tables.get("candidates", ())):
        cells = _candidates(record.tables["candidates"])
        summary.add(cells, "ll" + "r" * (len(cells[0]) - 3) + "p", has_header=True)
    return summary


def _facts(record: Record) -> list[list[str]]:
    left = [("Dep. Variable:", record.response), ("Method:", record.method)]
    if record.predictor and record.task and record.task.has_link:
        family = record.predictor.family
        left.append(("Family, link:", f"{family.name}, {family.link_name}"))
    if record.quantiles:
        left.append(("Quantile:", ", ".join(f"{q:g}" for q in record.quantiles)))
    left += record.findings.facts() if record.findings else []
    if record.pooled:
        left.append(("Imputations:", str(record.pooled.n_imputations)))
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
    if scale_of(record) != "difference":
        cells[0][1] = scale_of(record).replace("-", " ")
    if isinstance(estimates, PooledEstimates):
        pairs = zip(estimates.pooled.df, estimates.pooled.fraction_missing, strict=True)
        extra = [("df", "fmi"), *((f"{df:.4g}", f"{fmi:.3f}") for df, fmi in pairs)]
        cells = [[*row, *more] for row, more in zip(cells, extra, strict=True)]
    return cells


def _arms(record: Record, arms: Arms) -> list[list[str]]:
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
