"""From what was estimated to what is reported: coefficients as they are, or contrasts of arms."""

from typing import cast

import numpy as np
import pandas as pd
from scipy.special import logit

from mrformula.analysis.estimates.wald import Estimates, MRModel, PooledEstimates, RatioEstimates
from mrformula.analysis.record import Averages, Borrowed, Record, with_quantiles
from mrformula.errors import DataError
from mrformula.numerics.arrays import Array
from mrformula.tasks.treatment.arms import Arms, Scale


def arms_of(record: Record) -> Arms | None:
    return record.findings if isinstance(record.findings, Arms) else None


def scale_of(record: Record) -> Scale:
    """How what is reported compares two means. Coefficients count as differences."""
    found = record.findings
    return cast(Scale, found.scale) if isinstance(found, Arms | Averages) else "difference"


def null_value(record: Record) -> float:
    return 0.0 if scale_of(record) == "difference" else 1.0


def present(record: Record, model: MRModel | None = None) -> Estimates:
    """`model` is that of a like record, which spares a grid of them the time to build one."""
    df_resid = record.nobs - len(record.params) // max(len(record.quantiles), 1)
    if arms := arms_of(record):
        linked = _contrasts(record, arms, df_resid, model)
    else:
        model = model or MRModel(record.response, record.names, _spans(record))
        if record.pooled is not None:
            linked = PooledEstimates(model, record.pooled, proportions=record.proportions)
        else:
            estimates = record.params, record.cov, df_resid, record.df
            linked = Estimates(model, *estimates, proportions=record.proportions)
    return linked if scale_of(record) == "difference" else RatioEstimates(linked)


def _contrasts(record: Record, arms: Arms, df_resid: int, model: MRModel | None) -> Estimates:
    _check_scale(record)
    names = _contrast_names(arms)
    spans = _repeated({arms.treatment: slice(0, len(names))}, record)
    model = model or MRModel(record.response, with_quantiles(names, record.quantiles), spans)
    jacobian = contrast_jacobian(record)
    params = _linked(record, record.params) @ _differences(record).T
    return Estimates(model, params, jacobian @ record.cov @ jacobian.T, df_resid, record.df)


def reported_values(record: Record, params: Array) -> Array:
    """What `params` (..., p) of another fit to the same problem would be reported as."""
    with np.errstate(all="ignore"):
        if arms_of(record):
            params = _linked(record, params) @ _differences(record).T
        return params if scale_of(record) == "difference" else np.exp(params)


def contrast_jacobian(record: Record) -> Array:
    """The derivative of the differences, or log ratios, in the arms' means."""
    means, scale = record.params, scale_of(record)
    if scale == "difference":
        return _differences(record)
    return _differences(record) / (means * (1 - means) if scale == "odds-ratio" else means)


def tidy_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    columns = estimates.params, estimates.bse, estimates.tvalues, estimates.pvalues
    return pd.DataFrame(
        np.column_stack([*columns, estimates.conf_int(alpha)]),
        pd.Index(estimates.model.exog_names, name="term"),
        ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"],
    )


def _linked(record: Record, means: Array) -> Array:
    scale = scale_of(record)
    return means if scale == "difference" else (logit if scale == "odds-ratio" else np.log)(means)


def _differences(record: Record) -> Array:
    return record.found(Arms).contrasts(len(record.quantiles))


def _check_scale(record: Record) -> None:
    scale = scale_of(record)
    upper, rule = (1, "between 0 and 1") if scale == "odds-ratio" else (np.inf, "above zero")
    for name, value in zip(record.names, record.params, strict=True):
        if scale != "difference" and not 1e-12 < value < upper - 1e-12:
            raise DataError(
                f"scale={scale!r} needs every arm's estimate {rule}, but that of {name} is "
                f'{value:.4g}. Use scale="difference".'
            )


def _contrast_names(arms: Arms) -> list[str]:
    """As statsmodels would name the same coefficients in a regression."""
    if arms.is_indicator and arms.reference == 0:
        return [arms.treatment]
    others = [level for code, level in enumerate(arms.levels) if code != arms.reference]
    return [f"{arms.treatment}[T.{level}]" for level in others]


def _spans(record: Record) -> dict[str, slice] | None:
    if isinstance(found := record.findings, Borrowed):
        return {term: slice(*span) for term, span in found.terms.items()} or None
    if record.predictor is None or record.names == ["mean"]:
        return None
    return _repeated(record.predictor.encoding.spans, record)


def _repeated(spans: dict[str, slice], record: Record) -> dict[str, slice]:
    width, count = max(span.stop for span in spans.values()), max(len(record.quantiles), 1)
    shifted = [
        slice(s.start + k * width, s.stop + k * width) for k in range(count) for s in spans.values()
    ]
    return dict(zip(with_quantiles(list(spans), record.quantiles), shifted, strict=True))
