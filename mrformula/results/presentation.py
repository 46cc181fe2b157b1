"""From what was estimated to what is reported: coefficients as they are, or contrasts of arms."""

import numpy as np
import pandas as pd
from scipy.special import logit

from mrformula.analysis.record import Record, with_quantiles
from mrformula.errors import DataError, FormulaError
from mrformula.numerics.arrays import Array
from mrformula.results.estimates import Estimates, MRModel, PooledEstimates, RatioEstimates
from mrformula.tasks.treatment.problem import Arms


def arms_of(record: Record) -> Arms | None:
    return record.findings if isinstance(record.findings, Arms) else None


def scale_of(record: Record) -> str:
    return arms.scale if (arms := arms_of(record)) else "difference"


def null_value(record: Record) -> float:
    return 0.0 if scale_of(record) == "difference" else 1.0


def check_logarithmic(record: Record) -> None:
    """Refuse to exponentiate what would only look like a ratio, such as a risk difference."""
    if scale_of(record) != "difference":
        raise FormulaError("These estimates are ratios already. Leave exponentiate out.")
    if record.spec is None:  # pooled from fits that do not say
        return
    link = record.predictor.family.link_name if record.predictor else "identity"
    is_of_logarithm = link == "identity" and "log" in record.response.lower()
    if link not in ("log", "logit", "cloglog") and not is_of_logarithm:
        raise FormulaError(
            f"These estimates are on the {link} scale of {record.response!r}, so their "
            "exponentials are not ratios. Use a log or logit link, log(y) as the response, or "
            'mr_ate\'s scale="ratio" or "odds-ratio".'
        )


def present(record: Record) -> Estimates:
    if record.pooled is not None:
        model = MRModel(record.response, record.names, _spans(record))
        return PooledEstimates(model, record.pooled)
    df_resid = record.nobs - len(record.params) // max(len(record.quantiles), 1)
    if (arms := arms_of(record)) is None:
        model = MRModel(record.response, record.names, _spans(record))
        return Estimates(model, record.params, record.cov, df_resid, record.df)

    _check_scale(record)
    names = _contrast_names(arms)
    spans = _repeated({arms.treatment: slice(0, len(names))}, record)
    model = MRModel(record.response, with_quantiles(names, record.quantiles), spans)
    jacobian = contrast_jacobian(record)
    params = _linked(record, record.params) @ _differences(record).T
    linked = Estimates(model, params, jacobian @ record.cov @ jacobian.T, df_resid, record.df)
    return linked if scale_of(record) == "difference" else RatioEstimates(linked)


def reported_values(record: Record, params: Array) -> Array:
    """What `params` (..., p) of another fit to the same problem would be reported as."""
    if arms_of(record) is None:
        return params
    with np.errstate(all="ignore"):
        contrasts = _linked(record, params) @ _differences(record).T
        return contrasts if scale_of(record) == "difference" else np.exp(contrasts)


def contrast_jacobian(record: Record) -> Array:
    """The derivative of the differences, or log ratios, in the arms' means."""
    means, scale = record.params, scale_of(record)
    if scale == "difference":
        return _differences(record)
    return _differences(record) / (means if scale == "ratio" else means * (1 - means))


def tidy_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    columns = estimates.params, estimates.bse, estimates.tvalues, estimates.pvalues
    return pd.DataFrame(
        np.column_stack([*columns, estimates.conf_int(alpha)]),
        pd.Index(estimates.model.exog_names, name="term"),
        ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"],
    )


def _linked(record: Record, means: Array) -> Array:
    scale = scale_of(record)
    return means if scale == "difference" else np.log(means) if scale == "ratio" else logit(means)


def _differences(record: Record) -> Array:
    arms = arms_of(record)
    assert arms is not None
    identity, reference = np.eye(len(arms.levels)), arms.reference
    contrasts = np.delete(identity, reference, axis=0) - identity[reference]
    return np.kron(np.eye(max(len(record.quantiles), 1)), contrasts)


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
    if record.predictor is None or record.names == ["mean"]:
        return None
    return _repeated(record.predictor.encoding.spans, record)


def _repeated(spans: dict[str, slice], record: Record) -> dict[str, slice]:
    width, count = max(span.stop for span in spans.values()), max(len(record.quantiles), 1)
    shifted = [
        slice(s.start + k * width, s.stop + k * width) for k in range(count) for s in spans.values()
    ]
    return dict(zip(with_quantiles(list(spans), record.quantiles), shifted, strict=True))
