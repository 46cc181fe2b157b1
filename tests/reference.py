"""Values on ACTG 175 from other software, in the order of each formula's terms.

REGRESSIONS and EFFECT come from a separate implementation on statsmodels, good to 1e-5 of a
standard error (standard errors to 0.5%). MULTIROBUST is the output of R's MultiRobust 1.0.5, good
to about 1e-3.
"""

from mrformula import Candidate

TABLE6 = "cd496 ~ trt + cd40 + age + wtkg + race + gender + str2 + offtrt"
ALL = "~ trt + cd40 + age + wtkg + race + gender + str2 + offtrt + cd420 + cd80 + cd820"

# name: (formula, arguments, coefficients, effective sample size)
REGRESSIONS = {
    "han_table6": (
        TABLE6,
        {"propensity": [ALL], "outcome": [ALL], "family": "gaussian"},
        [
            65.5272712,
            52.7150515,
            0.726999247,
            0.141275323,
            0.266004012,
            -18.296665,
            -16.5388166,
            -41.4537337,
            -86.8727846,
        ],
        1125.214,
    ),
    "two_of_each": (
        "cd496 ~ trt + cd40 + age",
        {
            "propensity": ["~ cd420 + cd80", "~ trt + cd40 + age + offtrt"],
            "outcome": ["~ trt + cd40 + age + cd420", "~ cd420 + cd820 + offtrt"],
            "family": "gaussian",
        },
        [-22.6381574, 56.670884, 0.799295435, 0.291238767],
        1143.903,
    ),
    "propensity_only": (
        TABLE6,
        {"propensity": [ALL], "outcome": [], "family": "gaussian"},
        [
            60.5864225,
            52.4001798,
            0.727786984,
            3.86112497e-05,
            0.323339023,
            -19.9997022,
            -10.8639815,
            -40.9308984,
            -81.9503528,
        ],
        1129.735,
    ),
    "outcome_only": (
        "cd496 ~ trt + cd40 + age",
        {
            "propensity": [],
            "outcome": ["~ trt + cd40 + age + cd420", "~ cd420 + cd820 + offtrt"],
            "family": "gaussian",
        },
        [-32.9070928, 62.2726334, 0.815065726, 0.388996795],
        1235.295,
    ),
    "three_links": (
        "cd496 ~ trt + cd40 + age",
        {
            "propensity": [Candidate(ALL, link=link) for link in ("logit", "probit", "cloglog")],
            "outcome": ["~ trt + cd40 + age + cd420"],
            "family": "gaussian",
        },
        [-16.2564011, 53.9709549, 0.791866035, 0.241513502],
        1121.428,
    ),
    "logistic": (
        "high ~ trt + cd40 + age",
        {
            "propensity": ["~ cd420 + cd80", "~ trt + cd40 + age + offtrt"],
            "outcome": ["~ trt + cd40 + age + cd420", "~ cd420 + cd820 + offtrt"],
            "family": "binomial",
        },
        [-4.23471394, 0.543675269, 0.00957403555, -0.00326583274],
        1141.614,
    ),
    "poisson": (
        "cd496 ~ trt + cd40 + age",
        {
            "propensity": ["~ cd420 + cd80", "~ trt + cd40 + age + offtrt"],
            "outcome": ["~ trt + cd40 + age + cd420", "~ cd420 + cd820 + offtrt"],
            "family": "poisson",
        },
        [4.71461255, 0.179439842, 0.0023064865, 0.00112190682],
        1144.17,
    ),
    "mean": (
        "cd496 ~ 1",
        {"propensity": [ALL], "outcome": [ALL], "family": "gaussian"},
        [310.121482],
        1129.614,
    ),
}
TABLE6_ERRORS = {
    "jackknife": [
        34.61357,
        10.63744,
        0.04591,
        0.56591,
        0.33946,
        9.84446,
        11.81258,
        8.69988,
        10.32863,
    ],
    "sandwich": [33.27681, 10.24621, 0.04427, 0.54238, 0.32588, 9.48071, 11.3827, 8.41445, 9.91751],
}
EFFECT = 50.1275085
MULTIROBUST = {
    "regression": [
        60.58622212,
        52.40024692,
        0.7277871152,
        3.867148062e-05,
        0.323340391,
        -19.9997084,
        -10.86397872,
        -40.93090405,
        -81.95034798,
    ],
    "mean": 310.1219089,
    "quartiles": [194, 304, 420],
    "median_regression": [9.3729357798, 53.8403669725, 0.7880733945, -0.5610091743],
}
