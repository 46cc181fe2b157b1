"""Eight subgroups against the fit that they repeat: python -m benchmarks subgroups."""

from functools import partial

from benchmarks.timing import plain, seconds
from mrformula import datasets, mr_ate, mr_glm, mr_survival

GAPS = {"missing_propensity": "~ cd420 + offtrt", "missing_outcome": "~ cd40 + cd420"}
CALLS = {
    "mr_glm": partial(
        mr_glm, "cd496 ~ trt + cd40 + age", propensity="~ . + cd420", outcome="~ . + cd420"
    ),
    "mr_ate": partial(mr_ate, "cd496 ~ trt", outcome="~ cd40 + age", **GAPS),
    "mr_survival": partial(mr_survival, "Surv(days, cens) ~ trt", horizon=900, outcome="~ cd40"),
}


def main():
    trial = datasets.load_simulated_trial().assign(region=lambda data: data.index % 8)
    for name, call in CALLS.items():
        fit = partial(call, trial, progress=False)
        whole, parts = seconds(fit, partial(fit().subgroups, "region"), rounds=7)
        plain(f"Eight subgroups of {name}, over the fit", parts / whole, "x", 16)
