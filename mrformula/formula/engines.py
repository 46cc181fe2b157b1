"""The job left to patsy or formulaic: coding terms as columns.

Expressions reach them already evaluated and checked, so neither can drop a row or guess a type.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import patsy
import statsmodels.formula
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from mrformula.errors import FormulaError, listing
from mrformula.formula.functions.factors import Factor, levels_named
from mrformula.numerics.arrays import Array

ENGINES = ("patsy", "formulaic")


def _r_contrast(contrast: Any, base: Any = None) -> Any:
    if base is not None and not isinstance(base, str):
        raise ValueError(
            "in R, a contrast's numbers count levels rather than name them; leave the number out, "
            'and choose the reference with relevel(x, ref="...")'
        )
    return contrast() if base is None else contrast(base)


CONTRASTS: dict[str, Any] = {
    **{name: getattr(patsy, name) for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
    "contr": SimpleNamespace(
        treatment=partial(_r_contrast, patsy.Treatment),
        sum=partial(_r_contrast, patsy.Sum),
        helmert=patsy.Helmert,
        poly=patsy.Poly,
        diff=patsy.Diff,
    ),
}


@dataclass(frozen=True)
class Levels:
    """A categorical expression's values."""

    codes: Array
    levels: list[Any]
    contrast: Any = None
    factor: Factor | None = None  # as it was declared, with its order and any unused levels

    def as_categorical(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, pd.Index(self.levels, dtype=object))

    def absent_from(self, rows: Array) -> Array:
        """For each level, whether none of `rows` takes it."""
        return np.bincount(self.codes[rows], minlength=len(self.levels)) == 0


@dataclass(frozen=True)
class Coded:
    columns: Array  # (k, n)
    names: list[str]
    widths: list[int]  # columns of each term


def default_engine() -> str:
    options = getattr(statsmodels.formula, "options", None)
    return getattr(options, "formula_engine", "patsy")


def code(
    terms: Sequence[Sequence[str]], values: Mapping[str, Array | Levels], length: int, engine: str
) -> Coded:
    """The columns of `terms`, which name entries of `values`."""
    if all(isinstance(each, np.ndarray) and each.ndim == 1 for each in values.values()):
        return _products(terms, values, length)
    # The engines scale and name contrasts differently, and the engine must not change a table.
    has_contrast = any(getattr(each, "contrast", None) is not None for each in values.values())
    coder = _code_with_patsy if engine == "patsy" or has_contrast else _code_with_formulaic
    return coder(terms, values, length)


def _products(terms: Sequence[Sequence[str]], values: Mapping[str, Any], length: int) -> Coded:
    """Plain numbers leave nothing to code, and an engine would take longer than the fit."""
    columns = np.empty((len(terms), length))
    for column, term in zip(columns, terms, strict=True):
        column[:] = values[term[0]] if term else 1.0
        for name in term[1:]:
            column *= values[name]
    return Coded(columns, [":".join(term) or "Intercept" for term in terms], [1] * len(terms))


def _code_with_patsy(
    terms: Sequence[Sequence[str]], values: Mapping[str, Array | Levels], length: int
) -> Coded:
    data = {name: _for_patsy(each) for name, each in values.items()}
    termlist = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    matrix = patsy.dmatrix(
        patsy.ModelDesc([], termlist), data, NA_action=patsy.NAAction("raise", NA_types=[])
    )
    spans = [matrix.design_info.term_slices[term] for term in termlist]
    return Coded(
        np.ascontiguousarray(np.asarray(matrix).T),
        list(matrix.design_info.column_names),
        [span.stop - span.start for span in spans],
    )


def _for_patsy(values: Array | Levels) -> Any:
    if not isinstance(values, Levels):
        return values
    categorical = values.as_categorical()  # C() would box it, and patsy then loops over its values
    contrast = values.contrast
    if isinstance(contrast, patsy.Treatment) and isinstance(contrast.reference, str):
        contrast = patsy.Treatment(*levels_named([contrast.reference], values.levels))
    elif isinstance(contrast, patsy.Sum) and isinstance(contrast.omit, str):
        contrast = patsy.Sum(*levels_named([contrast.omit], values.levels))
    return categorical if contrast is None else patsy.builtins.C(categorical, contrast)


def _code_with_formulaic(
    terms: Sequence[Sequence[str]], values: Mapping[str, Array | Levels], length: int
) -> Coded:
    context = {name: _for_formulaic(each) for name, each in values.items()}
    intercept = [FormulaicFactor("1", eval_method="literal")]
    termlist = [
        Term([FormulaicFactor(name, eval_method="lookup") for name in term] or intercept)
        for term in terms
    ]
    matrix = formulaic.Formula(termlist, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(length)), context=context, na_action="ignore", output="numpy"
    )
    return Coded(
        np.ascontiguousarray(np.asarray(matrix, dtype=float).T),
        list(matrix.model_spec.column_names),
        [len(matrix.model_spec.term_indices[term]) for term in termlist],
    )


def _for_formulaic(values: Array | Levels) -> Any:
    if not isinstance(values, Levels):
        return values if values.ndim == 1 else dict(enumerate(values.T))
    return TRANSFORMS["C"](pd.Series(values.as_categorical()), levels=values.levels)


def linear_constraints(constraints: Any, names: list[str]) -> tuple[Array, Array]:
    """R and q of R b = q, from any form that statsmodels' tests accept."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise FormulaError(
            f"Cannot read the hypothesis {constraints!r} ({getattr(error, 'message', error)}). "
            f"Write it with the names in params: {listing(names, 12)}."
        ) from error
    return parsed.coefs, parsed.constants.ravel()
