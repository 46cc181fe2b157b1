"""Small data sets for the table of remedies, and answers from statsmodels."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight

from tests.support import make_study
from tests.tasks.survival.cohorts import make_cohort

STUDY = make_study()  # y has gaps, and `full` is y without them
HOLES = STUDY.assign(x=STUDY["x"].where(STUDY.index >= 20))
COHORT = make_cohort(200, ticks=4)
CC = {"method": "cc", "cov_type": "sandwich"}
QUICK = {"cov_type": "none"}


def least_squares(formula, data=STUDY, *, fitted=False):
    fit = smf.ols(formula, data).fit()
    return fit.predict(data) if fitted else fit.params


def regression_mean(formula, data=STUDY):
    """The mean of a regression's predictions for everyone."""
    return least_squares(formula, data, fitted=True).mean()


def glm(formula, family, data=STUDY, **options):
    return smf.glm(formula, data, family=getattr(sm.families, family)(), **options).fit().params


def risk_difference(times, events, arms, horizon):
    """By Kaplan and Meier: the second arm's risk less the first's."""

    def survival(rows):
        with np.errstate(all="ignore"):
            fit = SurvfuncRight(times[rows], events[rows])
        return np.append(1, fit.surv_prob)[np.searchsorted(fit.surv_times, horizon, "right")]

    return survival(arms == 0) - survival(arms == 1)
