"""Standard errors, each written once for every estimator."""
