"""What the summary of a result says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import forg, summary_params

from mrformula.analysis.estimates.reported import by_arm, labelling_of
from mrformula.analysis.estimates.wald import WaldResults, has_logit
from mrformula.analysis.record import Record
from mrformula.errors import FormulaError, listing
from mrformula.inference.multiplicity import Hypotheses
from mrformula.inference.scales import SCALES
from mrformula.report.numbers import snapped
from mrformula.report.summary import MRSummary, MRSummary2, MRTable
from mrformula.tasks.findings import Arms

Names = Sequence[str] | None

_REFITS = {"jackknife": "leave-one-out", "replicates": "replicate"}


def summarise(
    record: Record,
    estimates: WaldResults,
    yname: str | None,
    xname: Names,
    title: str | None,
    alpha: float,
) -> MRSummary:
    facts = _facts(record, yname)
    cells = _coefficients(record, estimates, _names(estimates, xname), alpha)
    tables = [
        MRTable(facts, "lrlr", has_header=False, title=title or record.title),
        MRTable(cells, "l", has_header=True),
    ]
    if arms := labelling_of(record).arms:
        tables.append(MRTable(_arms(record, arms), "l", has_header=True))
    if len(record.tables.get("candidates", ())):
        cells = _candidates(record.tables["candidates"])
        tables.append(MRTable(cells, "ll" + "r" * (len(cells[0]) - 3) + "p", has_header=True))
    return MRSummary(tables, _notes(record, estimates))


def summarise_in_frames(
    record: Record,
    estimates: WaldResults,
    yname: str | None,
    xname: Names,
    title: str | None,
    alpha: float,
    float_format: str,
) -> MRSummary2:
    summary = MRSummary2()
    table = summary2.summary_params(estimates, alpha=alpha, use_t=estimates.use_t)
    summary.add_array(np.array(_facts(record, yname)), align="l")
    summary.add_df(table.set_axis(_names(estimates, xname)), float_format=float_format)
    summary.add_title(title or record.title)
    for note in _notes(record, estimates):
        summary.add_text(note)
    return summary


def _names(estimates: WaldResults, xname: Names) -> list[str]:
    terms = estimates.model.exog_names
    names = terms if xname is None else [xname] if isinstance(xname, str) else list(map(str, xname))
    if len(names) != len(terms):
        raise FormulaError(
            f"xname has {len(names)} names for {len(terms)} terms. Give one for each of "
            f"{listing(terms)}."
        )
    return names


def _facts(record: Record, yname: str | None) -> list[list[str]]:
    left = [("Dep. Variable:", yname or record.response), ("Method:", record.method)]
    if record.predictor and record.task and record.task.has_link:
        family = record.predictor.family
        left.append(("Family, link:", f"{family.name}, {family.link_name}"))
    if record.quantiles:
        left.append(("Quantile:", ", ".join(f"{q:g}" for q in record.quantiles)))
    left += record.findings.facts() if record.findings else []
    if record.pooled:
        left.append(("Imputations:", str(record.pooled.n_imputations)))
    left.append(("Covariance Type:", record.cov_type))

    right = [("No. Observations:", str(record.nobs))]
    task = (record.source or record).task
    if record.nobs_complete is not None and not (task and task.is_censored):
        right.append(("Rows observed:", str(record.nobs_complete)))
        right.append(("Rows missing:", str(record.nobs - record.nobs_complete)))
    if record.ess is not None:
        right.append(("Effective sample size:", f"{record.ess:.1f}"))
        right.append(("Largest weight:", f"{record.largest_weight:.3g}"))
    return [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]


def _notes(record: Record, estimates: WaldResults) -> Iterator[str]:
    yield _standard_errors(record)
    names = np.array(estimates.model.exog_names, dtype=object)
    if len(fixed := names[estimates.bse == 0]):
        yield (
            f"The standard error of {listing(fixed)} is zero, so there is no test, and the "
            "interval does not show the real uncertainty."
        )
    if estimates.estimates.are_proportions and record.cov_type != "none":
        yield "A proportion's interval is formed on the logit scale, so it stays between 0 and 1."
        if len(outside := names[~has_logit(estimates.params) & (estimates.bse > 0)]):
            yield f"That cannot be done for {listing(outside)}, whose estimate is outside it."
    if record.pooled:
        yield "fmi, the fraction of missing information, is the share of precision lost to gaps."
    candidates = record.tables.get("candidates", ())
    if len(candidates) and candidates.groupby(["role", "name"])["redundant"].all().any():
        yield "A redundant candidate adds nothing to the others. It does no harm."
    if record.assumption:
        yield record.assumption.in_words()
    yield from record.notes
    scale = SCALES[labelling_of(record).scale]
    if scale.compares_ranks:
        yield (
            "The win probability is the chance that a subject of one arm is at a higher level than "
            "one of the reference arm, counting a tie as half. The win odds are its odds."
        )
    if scale.is_probability:
        yield "Intervals and tests are formed on the logit scale. No effect is 0.5."
    elif scale.is_ratio:
        yield "Intervals and tests are formed on the log scale, where no effect is a ratio of 1."


def _standard_errors(record: Record) -> str:
    resamples = "" if record.replicates is None else f", with {record.n_refits} resamples"
    text = f"Standard errors: {record.cov_description}{resamples}."
    if record.n_failed:
        kind = _REFITS.get(record.cov_type, record.cov_type)
        text += f" {record.n_failed} of {record.n_refits} {kind} fits failed."
    if record.df is not None:
        text += f" Tests and intervals use the t distribution with {record.df:g} df."
    return text


def _coefficients(
    record: Record, estimates: WaldResults, names: list[str], alpha: float
) -> list[list[str]]:
    table = summary_params(estimates, xname=names, alpha=alpha, use_t=estimates.use_t)
    cells = [[str(cell).strip() for cell in row] for row in table.data]
    labelling = labelling_of(record)
    if labelling.heading or SCALES[labelling.scale].is_ratio:
        cells[0][1] = labelling.heading or estimates.estimates.units
    if labelling.hypotheses != Hypotheses():  # statsmodels' headings would not be true
        cells[0][4:] = "p-value", f"{100 * (1 - alpha):g}% lower", "upper"
        limits = snapped(estimates.conf_int(alpha), estimates.bse[:, None])
        for row, pair in zip(cells[1:], limits, strict=True):
            row[5:] = (forg(limit).strip() for limit in pair)
    if record.pooled:
        pairs = zip(record.pooled.df, record.pooled.fraction_missing, strict=True)
        extra = [("df", "fmi"), *((f"{df:.4g}", f"{fmi:.3f}") for df, fmi in pairs)]
        cells = [[*row, *more] for row, more in zip(cells, extra, strict=True)]
    return cells


def _arms(record: Record, arms: Arms) -> list[list[str]]:
    is_of_levels = record.predictor is not None and record.predictor.levels
    means = by_arm(record)
    quantity = "rate" if means.units == "rate" else "mean"
    quantity = "quantile" if record.quantiles else "share" if is_of_levels else quantity
    sizes = {"rows": list(map(str, arms.sizes)), "observed": list(map(str, arms.n_complete))}
    if record.ess_by_step:
        sizes["effective size"] = [f"{ess:.1f}" for ess in record.ess_by_step]
    cells = [["Arm", *sizes, quantity, "std err"]]
    for label, value, error in zip(means.labels, means.values, means.errors, strict=True):
        code = arms.levels.index(label.level)
        name = f"{label.name} (reference)" if code == arms.reference else label.name
        counts = [column[code] for column in sizes.values()]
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
