"""Calls that several benchmarks share."""

import sys
from functools import partial

from mrformula import Candidate, DataError, datasets, mr_ate

MAIN = "trt + cd40 + age + wtkg + race + gender + str2 + offtrt"
CANDIDATE = f"{MAIN} + cd420 + cd80 + cd820"
TABLE_6 = {"propensity": CANDIDATE, "outcome": CANDIDATE, "progress": False}
FOUR = {
    "propensity": ["~ cd420 + cd80", "~ . + cd420 + offtrt"],
    "outcome": ["~ . + cd420", "~ cd420 + cd820"],
    "rng": 1,
    "progress": False,
}
NEAR_DUPLICATES = {
    "propensity": ["~ . + s", "~ s"],
    "outcome": ["~ . + s", "~ x + s"],
    "progress": False,
}
WANG = "x1 + x2 + x3 + x4"


def load_trial():
    try:
        return datasets.load_actg175(download=False)
    except DataError:
        print("ACTG 175 is not at hand, so the simulated trial stands in.", file=sys.stderr)
        return datasets.load_simulated_trial()


def on_wang(data):
    propensity = [WANG, Candidate(WANG, link="cloglog")]
    outcome = [WANG, "exp(x1) + exp(x2) + exp(x3) + exp(x4)"]
    return partial(mr_ate, "y ~ t", data, propensity=propensity, outcome=outcome)
