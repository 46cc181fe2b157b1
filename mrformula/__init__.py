"""Multiply robust estimation with missing outcomes, from R-style formulas."""

from mrformula import datasets
from mrformula.api.cel import cel_glm
from mrformula.api.comparison import compare
from mrformula.api.dropout import mr_gee
from mrformula.api.imputation import mr_impute
from mrformula.api.missingness import missingness
from mrformula.api.pooling import pool
from mrformula.api.quantile import mr_quantreg
from mrformula.api.regression import mr_glm, mr_mean
from mrformula.api.simulation import simulate
from mrformula.api.survival import mr_survival
from mrformula.api.treatment import mr_ate
from mrformula.errors import (
    CalibrationError,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    MRFormulaError,
    MRFormulaWarning,
    WeightWarning,
)
from mrformula.problem.candidates import Candidate, Known
from mrformula.results.mr_results import MRResults

__version__ = "0.4.0"

__all__ = [
    "CalibrationError",
    "Candidate",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InferenceWarning",
    "Known",
    "MRFormulaError",
    "MRFormulaWarning",
    "MRResults",
    "WeightWarning",
    "cel_glm",
    "compare",
    "datasets",
    "missingness",
    "mr_ate",
    "mr_gee",
    "mr_glm",
    "mr_impute",
    "mr_mean",
    "mr_quantreg",
    "mr_survival",
    "pool",
    "simulate",
]
