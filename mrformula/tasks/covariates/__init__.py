"""Regressions whose covariates have gaps: missing="model"."""
