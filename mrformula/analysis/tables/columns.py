"""What one result gives a table: its numbers, its arms, and the facts that go under it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mrformula.analysis.estimates.foreign import labelling_of_any, record_of, row_count
from mrformula.analysis.estimates.reported import null_value
from mrformula.analysis.estimates.units import EXPONENTIALS, exponentiated
from mrformula.analysis.subgroups.heterogeneity import heterogeneity_table
from mrformula.inference.labels import NUISANCE, Label, level_title, units_of, written


def numbers_of(result: Any, alpha: float, exponentiate: bool) -> tuple[pd.DataFrame, str]:
    """A row for each parameter, and their units."""
    columns = [result.params, result.bse, result.pvalues, np.asarray(result.conf_int(alpha))]
    statistics = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
    table = pd.DataFrame(np.column_stack(columns), columns=statistics)
    labels = labelling_of_any(result).labels
    if exponentiate and units_of(labels) in EXPONENTIALS:
        return exponentiated(table, labels), EXPONENTIALS[units_of(labels)]
    return table, units_of(labels)


def arms_of(result: Any) -> pd.DataFrame:
    """For each parameter, the two arms that it compares, and any test across its subgroups."""
    labels, record = labelling_of_any(result).labels, record_of(result)
    variables = pd.Series([label.variable if label.overall else None for label in labels])
    tests = heterogeneity_table(record)["p_value"] if record and labels[0].overall else {}
    table = pd.DataFrame(list(map(_sides, labels)))
    return table.assign(variable=variables, heterogeneity=variables.map(tests).astype(float))


def _sides(label: Label) -> dict[str, Any]:
    row: dict[str, Any] = {}
    contrast = label.overall or label
    levels = {"arm": contrast.level, "reference": contrast.reference}
    for place, (side, level) in enumerate(levels.items()):
        arm = label.arms[place] if label.arms else None
        count = arm.count if arm else None
        row[side] = level_title(contrast.variable, level) if arm else None
        row[f"{side}_count"] = np.nan if count is None else float(count)
        row[f"{side}_estimate"] = arm.estimate if arm else np.nan
    if not label.arms and contrast.reference is None and label.count is not None:
        row["arm_count"] = float(label.count)  # it is an arm's, or a subgroup's, own estimate
    return row


def facts_of(result: Any, *, exponentiate: bool) -> dict[str, str]:
    """An empty one is not printed."""
    record, labelling = record_of(result), labelling_of_any(result)
    observed, events = record and record.nobs_complete, ""
    if record and "events" in record.tables.get("arms", ()):
        observed, events = None, str(record.tables["arms"]["events"].sum())
    hypotheses = labelling.hypotheses
    arms = [label for label in labelling.labels if label.term and label.count and not label.cell]
    nuisances = [label.name for label in labelling.labels if label.units == NUISANCE]
    is_exponentiated = exponentiate and units_of(labelling.labels) in EXPONENTIALS
    return {
        "Not exponentiated": ", ".join(nuisances) if is_exponentiated else "",
        "Adjustment": "" if hypotheses.adjust == "none" else hypotheses.adjust,
        "Alternative": "" if hypotheses.alternative == "two-sided" else hypotheses.alternative,
        "Tested against": written(null_value(record)) if record and hypotheses.null else "",
        "Horizon": written(labelling.settings.get("horizon", "")),
        "Rows": str(row_count(result) or ""),
        **{f"Rows, {label.name}": str(label.count) for label in arms},
        "Events": events,
        "Observed": str(observed or ""),
        "Effective sample size": f"{record.ess:.0f}" if record and record.ess else "",
        "Imputations": str(record.pooled.n_imputations) if record and record.pooled else "",
        "Covariance": str(getattr(result, "cov_type", "")),
    }
